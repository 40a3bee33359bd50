"""From a source's chunks to volts on one timeline, in memory for a while and in the run's file for good."""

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
from eegdl.live.sources.base import STALL_SECONDS, Chunk, Layout, Source
from eegdl.live.timeline import Piece, Timeline
from eegdl.online.info import ModelInfo

RECENT_SECONDS = 30.0  # that are kept in memory, beside one trial
_SECONDS_FOR_THE_UNIT = 2.0
_FLAT_SECONDS = 0.1
_WRITING_INTERVAL = 0.25  # seconds
_RATE_SECONDS = 10.0
_RATE_TOLERANCE = 0.02


class SameElectrodes:
    """Checks a source's layout: at first against the model to start from, and when it comes back against the first."""

    def __init__(self, start: ModelInfo | None, fill_missing: bool) -> None:
        self._start = start
        self._fill_missing = fill_missing
        self._first: Layout | None = None

    def _check_against(self, start: ModelInfo, layout: Layout) -> None:
        channels = start.signal.channels
        missing = channels_to_fill(channels, layout.channels, self._fill_missing, start.fills)
        if len(missing) > start.fill_share * len(channels):
            raise EegdlError(
                f"The source lacks {len(missing)} of the --init model's {len(channels)} channels, which is more than "
                f"it can fill in: {listing(missing)}."
            )

    def __call__(self, layout: Layout) -> None:
        if self._first is None:
            if self._start:
                self._check_against(self._start, layout)
            self._first = layout
        match_channels(self._first.channels, layout.channels)
        if layout.sfreq != self._first.sfreq:
            raise EegdlError(f"Its rate was {self._first.sfreq:g} Hz, and is now {layout.sfreq:g} Hz.")


class _RateMeter:
    """Measures the samples a second that arrive. A stall or a burst can spoil one stretch, so two must agree."""

    def __init__(self, sfreq: float) -> None:
        self.wrong_rate: float | None = None
        self._sfreq = sfreq
        self._since: float | None = None
        self._count = 0
        self._last_rate = sfreq

    def add(self, chunk: Chunk) -> None:
        if self._since is None:
            self._since = chunk.arrived
            return
        self._count += len(chunk.stamps)
        if chunk.arrived - self._since < _RATE_SECONDS:
            return
        rate = self._count / (chunk.arrived - self._since)
        margin = _RATE_TOLERANCE * self._sfreq
        if abs(rate - self._sfreq) > margin > 2 * abs(rate - self._last_rate):
            self.wrong_rate = self.wrong_rate or rate
        self._since = chunk.arrived
        self._count = 0
        self._last_rate = rate


class Recorder:
    """channels: those of EEG. is_ready: enough signal has come to know its unit. file: the run's, while one lasts."""

    def __init__(
        self, source: Source, session: CuedSession, names: RunNames, clock: LiveClock, background: Executor
    ) -> None:
        layout = source.layout
        self.source = source
        self.sfreq = layout.sfreq
        self._rows = eeg_rows(layout)
        self.channels = [layout.channels[row] for row in self._rows]
        self.timeline = Timeline(len(layout.channels), self.sfreq)
        self.recent = RecentSignal(len(self._rows), round((RECENT_SECONDS + session.window[1]) * self.sfreq))
        self.is_ready = False
        self.file: RunFile | None = None
        self.files: list[RunFile] = []
        self._info = measurement_info(layout, session)
        self._names = names
        self._clock = clock
        self._background = background
        self._rate = _RateMeter(self.sfreq)
        self._layout = layout
        self._order = list(range(len(layout.channels)))  # the present connection's row of each channel
        self._scales = np.ones((len(layout.channels), 1))
        self._is_unit_stated = self._take_units(layout.scales)
        self._unit_remark = ""
        self._newest: Piece | None = None
        self._heard = self._varied = self._written = clock.now()

    def _take_units(self, scales: list[float | None]) -> bool:
        """An electrode that states none takes that of the first that does. Return whether any does."""
        stated = [scale for row in self._rows if (scale := scales[row])]
        if stated:
            self._scales[self._rows, 0] = [scales[row] or stated[0] for row in self._rows]
        return bool(stated)

    def _settle_unit(self) -> None:
        level = Levels.of([self.recent.last(round(_SECONDS_FOR_THE_UNIT * self.sfreq))], self.sfreq).quantile(0.25)
        if not self._is_unit_stated:
            scale = likely_scale(level) if level else 1e-6
            self._scales[self._rows] = scale
            self.recent.rescale(scale)
            self._unit_remark = f"The source states no unit, and its values are taken as {NAMES[scale]} (see --unit)."
        elif not is_plausible(level):
            self._unit_remark = f"A signal of {1e6 * level:.3g} µV is no EEG. Is the source's unit wrong (see --unit)?"
        self._newest = None
        self.is_ready = True

    def _receive(self, chunk: Chunk) -> None:
        if chunk.layout is not self._layout:
            self._layout = chunk.layout
            self._order = match_channels(self.source.layout.channels, chunk.layout.channels)
            self._take_units([chunk.layout.scales[row] for row in self._order])
        self._heard = chunk.arrived
        self._rate.add(chunk)
        self.timeline.add(chunk._replace(samples=chunk.samples[self._order]))

    def _keep(self, pieces: list[Piece]) -> None:
        for first, samples in pieces:
            self._newest = Piece(first, samples * self._scales)
            self.recent.add(Piece(first, self._newest.samples[self._rows]))
            if self.file:
                self.file.add(self._newest)

    def poll(self) -> None:
        """Take in what has arrived, and write it out a few times a second."""
        now = self._clock.now()
        if chunk := self.source.pull():
            self._receive(chunk)
        self._keep(self.timeline.place(now))
        if chunk and not is_dead(self.recent.last(round(_FLAT_SECONDS * self.sfreq) + 2)):
            self._varied = now
        if not self.is_ready and self.recent.end >= _SECONDS_FOR_THE_UNIT * self.sfreq:
            self._settle_unit()
        if self.file and now - self._written >= _WRITING_INTERVAL:
            self.file.write()
            self._written = now

    @property
    def can_start_file(self) -> bool:
        return self.is_ready and self._newest is not None

    def start_file(self) -> RunFile:
        """It begins with the newest samples."""
        assert self._newest is not None
        self.close_file()
        self.file = RunFile(self._names, self._info, self._newest, self._background)
        self.files.append(self.file)
        return self.file

    def close_file(self) -> None:
        if self.file:
            self._keep(self.timeline.place(np.inf))
            self.file.close()
            self.file = None

    @property
    def is_stalled(self) -> bool:
        return self._clock.now() - self._heard > STALL_SECONDS

    def problem(self) -> str:
        """Say why no trial can be recorded now; nothing if one can."""
        if self.file and self.file.failure:
            return f"Cannot write {self.file.path}: {self.file.failure}. Free some room; what was written is safe."
        if not self.is_stalled:
            is_flat = self._clock.now() - self._varied > STALL_SECONDS and self.is_ready
            return "Every electrode is flat. Check the reference and the ground." if is_flat else ""
        if self.source.is_lost:
            return f"The stream '{self.source.name}' was lost. Looking for it again. {self.source.refusal}".strip()
        return f"The stream '{self.source.name}' has stalled. Waiting for it."

    def remarks(self) -> list[str]:
        """What is doubtful about the source."""
        remarks = [self._unit_remark] if self._unit_remark else []
        if self._rate.wrong_rate:
            remarks.append(
                f"About {self._rate.wrong_rate:.0f} samples arrive each second, not {self.sfreq:g}: samples are being "
                "lost, or the stated rate is wrong."
            )
        if self.timeline.is_timed_by_arrival:
            remarks.append(
                "The source's time stamps do not keep time with this computer, so samples are timed by their arrival."
            )
        return remarks

    def losses(self) -> list[str]:
        """What is missing from the signal, in words."""
        counts = {
            "in gaps": self.timeline.n_in_gaps,
            "in short losses, which straight lines bridge": self.timeline.n_bridged,
            "that the disk did not take": sum(file.n_dropped for file in self.files),
        }
        parts = [f"{count / self.sfreq:.3g} s {where}" for where, count in counts.items() if count]
        return [f"Signal is missing: {listing(parts)}."] if parts else []
