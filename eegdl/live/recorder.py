"""Turns a source's chunks into volts on one timeline, kept in memory for a while and in the run's file for good."""

from concurrent.futures import Executor

import numpy as np

from eegdl.data.checks.amplitudes import is_dead
from eegdl.data.checks.levels import Levels
from eegdl.data.checks.units import NAMES, is_plausible, likely_scale
from eegdl.data.electrodes.channels import channels_to_fill, match_channels
from eegdl.data.readers.cued_session import CuedSession
from eegdl.errors import EegdlError, listing
from eegdl.live.clock import LiveClock
from eegdl.live.recent import RecentSignal
from eegdl.live.run_files import RunFile, RunNames, eeg_rows, measurement_info
from eegdl.live.sources.base import Chunk, Layout, Source
from eegdl.live.timeline import Piece, Timeline
from eegdl.online.info import ModelInfo

RECENT_SECONDS = 30.0  # that are kept in memory, beside one trial
_SECONDS_FOR_THE_UNIT = 2.0  # of signal from which the unit is judged
_FLAT_SECONDS = 0.1  # of the newest signal, in which some electrode must vary
_WRITING_INTERVAL = 0.25  # seconds
_MICROVOLT = 1e-6


class SameElectrodes:
    """Checks a source's layout: at first against the model to start from, and when it comes back against the first."""

    def __init__(self, start_model: ModelInfo | None, fill_missing: bool) -> None:
        self._start_model = start_model
        self._fill_missing = fill_missing
        self._first_layout: Layout | None = None

    def _check_against(self, model: ModelInfo, layout: Layout) -> None:
        channels = model.signal.channels
        missing = channels_to_fill(channels, layout.channels, self._fill_missing, model.fills)
        if len(missing) > model.fill_share * len(channels):
            raise EegdlError(
                f"The source lacks {len(missing)} of the --init model's {len(channels)} channels, which is more than "
                f"it can fill in: {listing(missing)}."
            )

    def __call__(self, layout: Layout) -> None:
        if self._first_layout is None:
            if self._start_model:
                self._check_against(self._start_model, layout)
            self._first_layout = layout
        match_channels(self._first_layout.channels, layout.channels)
        if layout.sfreq != self._first_layout.sfreq:
            raise EegdlError(f"Its rate was {self._first_layout.sfreq:g} Hz, and is now {layout.sfreq:g} Hz.")


class Recorder:
    """Takes in a source's samples at each `poll`, and says what is wrong with them.

    channels: the names of the EEG channels, which `recent` holds. The files hold the others too.
    is_ready: enough signal has come to know its unit.
    file: the run's, while one lasts.
    files: all that were started.
    """

    def __init__(
        self, source: Source, session: CuedSession, names: RunNames, clock: LiveClock, background: Executor
    ) -> None:
        layout = source.layout
        self.source = source
        self.sfreq = layout.sfreq
        self._eeg_rows = eeg_rows(layout)
        self.channels = [layout.channels[row] for row in self._eeg_rows]
        self.timeline = Timeline(len(layout.channels), self.sfreq)
        n_recent_slots = round((RECENT_SECONDS + session.window[1]) * self.sfreq)
        self.recent = RecentSignal(len(self._eeg_rows), n_recent_slots)
        self.is_ready = False
        self.file: RunFile | None = None
        self.files: list[RunFile] = []
        self._info = measurement_info(layout, session)
        self._names = names
        self._clock = clock
        self._background = background
        self._layout = layout  # the present connection's
        self._row_order = list(range(len(layout.channels)))  # the present connection's row of each channel
        self._scales = np.ones((len(layout.channels), 1))  # each channel's volts per unit
        self._is_unit_stated = self._take_stated_units(layout.scales)
        self._unit_remark = ""
        self._newest_piece: Piece | None = None
        now = clock.now()
        self._last_arrival = now
        self._last_variation = now  # when the signal was last seen not to be flat
        self._last_write = now

    def _take_stated_units(self, scales: list[float | None]) -> bool:
        """Set the electrodes' scales, and return whether any states one.

        An electrode that states none takes that of the first that does.
        """
        eeg_scales = [scales[row] for row in self._eeg_rows]
        stated = [scale for scale in eeg_scales if scale]
        if not stated:
            return False
        self._scales[self._eeg_rows, 0] = [scale or stated[0] for scale in eeg_scales]
        return True

    def _settle_unit(self) -> None:
        """Infer the unit from the signal's level if none is stated, or else check that the stated one is plausible."""
        eeg = self.recent.last(round(_SECONDS_FOR_THE_UNIT * self.sfreq))
        level = Levels.of([eeg], self.sfreq).quantile(0.25)
        if not self._is_unit_stated:
            scale = likely_scale(level) if level else _MICROVOLT
            self._scales[self._eeg_rows] = scale
            self.recent.rescale(scale)
            self._unit_remark = f"The source states no unit, and its values are taken as {NAMES[scale]} (see --unit)."
        elif not is_plausible(level):
            self._unit_remark = f"A signal of {1e6 * level:.3g} µV is no EEG. Is the source's unit wrong (see --unit)?"
        self._newest_piece = None  # it may be in another unit, so no file must begin with it
        self.is_ready = True

    def _receive(self, chunk: Chunk) -> None:
        if chunk.layout is not self._layout:  # a new connection
            self._layout = chunk.layout
            self._row_order = match_channels(self.source.layout.channels, chunk.layout.channels)
            self._take_stated_units([chunk.layout.scales[row] for row in self._row_order])
        self._last_arrival = chunk.arrived
        self.timeline.add(chunk._replace(samples=chunk.samples[self._row_order]))

    def _store(self, pieces: list[Piece]) -> None:
        """Scale the pieces to volts, and add them to the recent signal and the file."""
        for piece in pieces:
            volts = piece.samples * self._scales
            self._newest_piece = Piece(piece.first, volts)
            self.recent.add(Piece(piece.first, volts[self._eeg_rows]))
            if self.file:
                self.file.add(self._newest_piece)

    def _is_flat_now(self) -> bool:
        n_slots = round(_FLAT_SECONDS * self.sfreq) + 2  # never fewer than the two that it takes to vary
        return is_dead(self.recent.last(n_slots))

    def poll(self) -> None:
        """Take in what has arrived, and write it out a few times a second."""
        now = self._clock.now()
        chunk = self.source.pull()
        if chunk:
            self._receive(chunk)
        self._store(self.timeline.place(now))
        if chunk and not self._is_flat_now():
            self._last_variation = now
        if not self.is_ready and self.recent.end >= _SECONDS_FOR_THE_UNIT * self.sfreq:
            self._settle_unit()
        if self.file and now - self._last_write >= _WRITING_INTERVAL:
            self.file.write()
            self._last_write = now

    @property
    def can_start_file(self) -> bool:
        return self.is_ready and self._newest_piece is not None

    def start_file(self) -> RunFile:
        """Close the present file, if any, and start one that begins with the newest samples."""
        assert self._newest_piece is not None
        self.close_file()
        self.file = RunFile(self._names, self._info, self._newest_piece, self._background)
        self.files.append(self.file)
        return self.file

    def close_file(self) -> None:
        if self.file:
            self.file.close()
            self.file = None

    @property
    def is_stalled(self) -> bool:
        return self._clock.now() - self._last_arrival > self.timeline.stall_seconds

    def problem(self) -> str:
        """Say why no trial can be recorded now; "" if one can."""
        if self.file and self.file.failure:
            return f"Cannot write {self.file.path}: {self.file.failure}. Free some room; what was written is safe."
        if self.is_stalled:
            if self.source.is_lost:
                return f"The stream '{self.source.name}' was lost. Looking for it again. {self.source.refusal}".strip()
            return f"The stream '{self.source.name}' has stalled. Waiting for it."
        flat_seconds = self._clock.now() - self._last_variation
        if self.is_ready and flat_seconds > self.timeline.stall_seconds:
            return "Every electrode is flat. Check the reference and the ground."
        return ""

    def remarks(self) -> list[str]:
        """Say what is doubtful about the source: its unit, its rate and its time stamps."""
        remarks = []
        if self._unit_remark:
            remarks.append(self._unit_remark)
        wrong_rate = self.timeline.lasting_wrong_rate
        if wrong_rate:
            remarks.append(
                f"About {wrong_rate:.0f} samples arrive each second, not {self.sfreq:g}: samples are being "
                "lost, or the stated rate is wrong."
            )
        if self.timeline.is_timed_by_arrival:
            remarks.append(
                "The source's time stamps do not keep time with this computer, so samples are timed by their arrival."
            )
        return remarks

    def losses(self) -> list[str]:
        """Say how much of the signal is missing: in one line, or in none."""
        counts = {
            "in gaps": self.timeline.n_in_gaps,
            "in short losses, which straight lines bridge": self.timeline.n_bridged,
            "that the disk did not take": sum(file.n_dropped for file in self.files),
        }
        losses = [f"{count / self.sfreq:.3g} s {where}" for where, count in counts.items() if count]
        if not losses:
            return []
        return [f"Signal is missing: {listing(losses)}."]
