"""Runs the one loop over time: chunks of samples go in, and a decision on each window comes out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegdl.data.checks.agreeing import warn_of_bad_channels
from eegdl.data.checks.levels import Levels
from eegdl.data.checks.units import NAMES, likely_scale
from eegdl.data.electrodes.channels import channels_to_fill, lacking, match_channels
from eegdl.data.recording import Recording
from eegdl.data.sliding import window_and_step
from eegdl.errors import EegdlError, warn
from eegdl.online.answers import no_answer_among
from eegdl.online.decision import Decision
from eegdl.online.info import ModelInfo
from eegdl.online.predictor import Predictor
from eegdl.online.session import CHUNK
from eegdl.online.steps import Plan, Window

DEFAULT_STEP = 0.5
Scale = float | Sequence[float | None] | None  # volts per unit, for all channels or for each; None if not stated

_READ_SECONDS = 4  # a replay reads about so much of its file at once
_STALE_SECONDS = 10.0  # a command is not worth giving any later
_LEVEL_QUANTILE = 0.25  # of a window's levels, by which its unit is guessed
# By the sum of these a window's time stamps may be off: clocks drift, and packets bunch.
_SPAN_TOLERANCE_SHARE = 0.05
_SPAN_TOLERANCE_SECONDS = 0.1


@dataclass(frozen=True)
class OnlineOptions:
    """How a stream is decoded.

    step: seconds from one window to the next.
    align: "none" or "online"; by default as the model says.
    smooth: the weight of earlier probabilities in each new one.
    threshold: under this probability, the answer is "none".
    commands: for a self-paced model, guard against artefacts, give commands, and skip no window unless far behind.
    false_per_minute: another budget for those than the model's own.
    fill_missing: fill in the model's channels that the source lacks.
    marked: the channels that the source marks as bad.
    """

    step: float = DEFAULT_STEP
    align: str | None = None
    smooth: float = 0.0
    threshold: float = 0.0
    commands: bool = False
    false_per_minute: float | None = None
    fill_missing: bool = False
    marked: Sequence[str] = ()

    @classmethod
    def for_commands(
        cls,
        info: ModelInfo,
        align: str | None = None,
        fill_missing: bool = False,
        false_per_minute: float | None = None,
    ) -> "OnlineOptions":
        """Return the options under which a self-paced model's threshold holds. Refuse any other model."""
        if info.commands is None:
            raise EegdlError(
                "This model was trained on cued trials, and gives no commands. Train one with --self-paced."
            )
        if false_per_minute is not None:
            info.commands.threshold(false_per_minute)  # only for its errors
        step = info.commands.step
        return cls(step, align, commands=True, false_per_minute=false_per_minute, fill_missing=fill_missing)

    def plan(self, info: ModelInfo, window_samples: int, step_samples: int) -> Plan:
        """Return the plan of a session. For commands, the alignment is updated about once in a window's length."""
        update_every = max(1, window_samples // step_samples) if self.commands else 1
        return Plan((self.align or info.align) != "none", self.commands, update_every, self.false_per_minute)


def _check_options(options: OnlineOptions) -> None:
    if options.align not in (None, "none", "online"):
        raise EegdlError(
            "A live stream is aligned online or not at all: its session has no end yet. Use --align online."
        )
    if not (0 <= options.smooth < 1 and 0 <= options.threshold <= 1):
        raise EegdlError("--smooth must be from 0 to under 1, and --threshold from 0 to 1.")


def _scale_of_rows(scale: Scale, rows: list[int]) -> float | np.ndarray | None:
    """Return the volts per unit of the model's channels, as one number or as (rows, 1); None if none states any.

    Only their own units count. One that states none takes that of the first that does.
    """
    if not isinstance(scale, Sequence):
        return scale
    stated = [scale[row] for row in rows if scale[row]]
    if not stated:
        return None
    return np.array([[scale[row] or stated[0]] for row in rows])


class OnlineDecoder:
    """Takes chunks of any size, and decides on the same windows as `predict --step`. It keeps one window of signal.

    channels, sfreq, scale: the source's. Samples are counted at its rate, from the last gap.
    """

    def __init__(
        self, predictor: Predictor, channels: Sequence[str], sfreq: float, scale: Scale, options: OnlineOptions
    ) -> None:
        _check_options(options)
        self.info = predictor.info
        self.signal = self.info.signal
        self.options = options
        self._start_time = 0.0  # of the first sample since the last gap, in seconds
        self._set_source(channels, sfreq, scale)
        self.steps = predictor.steps(options.plan(self.info, self.window_samples, self.step_samples))
        self._empty_buffer()

    def _set_source(self, channels: Sequence[str], sfreq: float, scale: Scale) -> None:
        """Take on a source's layout. If it does not fit the model, this raises and changes nothing."""
        model_channels = self.signal.channels
        missing = channels_to_fill(model_channels, channels, self.options.fill_missing, self.info.fills)
        present = [name for name in model_channels if name not in missing]
        rows = match_channels(present, channels)
        window_seconds = self.signal.window[1] - self.signal.window[0]
        self.window_samples, self.step_samples = window_and_step(window_seconds, sfreq, self.options.step)
        self.rows = rows
        self.sfreq = sfreq
        self.scale = _scale_of_rows(scale, rows)
        self.is_scale_stated = self.scale is not None
        self.has_been_sound = False
        self.is_present = ~np.isin(model_channels, missing)
        unmarked = lacking(model_channels, [*missing, *self.options.marked])
        self.is_marked = ~np.isin(model_channels, unmarked)

    def _empty_buffer(self) -> None:
        self.buffer = np.zeros((len(self.rows), 0))
        self.stamps = np.zeros(0)
        self.n_received = 0
        self.next_end = self.window_samples  # the count of samples that completes the next window
        self.smoothed: np.ndarray | None = None

    def restart(self, lost_seconds: float = 0.0) -> None:
        """Go on after a gap, which no window may span. The time runs on across it, and the alignment stays.

        The next decision ends at least two steps after the last, which is how the command rule sees a gap.
        """
        shortest_gap = max(0.0, (2 * self.step_samples - self.window_samples) / self.sfreq)
        self._start_time += self.n_received / self.sfreq + max(lost_seconds, shortest_gap)
        self._empty_buffer()

    def change_source(self, channels: Sequence[str], sfreq: float, scale: Scale) -> None:
        """Go on with other channels, another rate or another unit, as after a gap."""
        end_time = self._time_of(self.n_received)  # at the old rate
        self._set_source(channels, sfreq, scale)
        self._start_time = end_time
        self.n_received = 0
        self.restart()

    def push(self, chunk: np.ndarray, newest_only: bool = False, stamps: np.ndarray | None = None) -> list[Decision]:
        """Take in the next samples, and return a decision for each window that they complete.

        chunk: (the source's channels, samples), in its own unit.
        newest_only: catch up, by skipping all windows but the newest; for commands, only those that are stale.
        stamps: (samples,), each one's time in seconds.
        """
        n_samples = chunk.shape[1]
        if stamps is None:
            stamps = np.full(n_samples, np.nan)
        self.stamps = np.concatenate([self.stamps, stamps])
        self.buffer = np.concatenate([self.buffer, chunk[self.rows]], 1)
        self.n_received += n_samples

        ends = range(self.next_end, self.n_received + 1, self.step_samples)
        self.next_end += len(ends) * self.step_samples
        n_skipped = 0
        if newest_only:
            n_skipped = max(0, len(ends) - self._longest_backlog())
        n_steps = 1 if self.options.commands else n_skipped + 1  # from one decoded window to the next
        novelty = min(1.0, n_steps * self.step_samples / self.window_samples)
        decisions = [self._labelled(decision, n_skipped) for decision in self._decide(ends[n_skipped:], novelty)]

        self.buffer = self.buffer[:, -self.window_samples :]
        self.stamps = self.stamps[-self.window_samples :]
        return decisions

    def _longest_backlog(self) -> int:
        """Return how many of the newest windows are decoded while catching up."""
        if self.options.commands:
            return round(_STALE_SECONDS / self.options.step)
        return 1

    def _time_of(self, sample: int) -> float:
        return self._start_time + sample / self.sfreq

    def _guess_scale(self, window: np.ndarray) -> None:
        level = Levels.of([window], self.sfreq).quantile(_LEVEL_QUANTILE)
        if level:
            self.scale = likely_scale(level)

    def _in_volts(self, window: np.ndarray) -> np.ndarray:
        """Return (the model's channels, samples) in volts, with NaN for channels that the source lacks."""
        scale = 1.0 if self.scale is None else self.scale
        volts = np.full((len(self.is_present), self.window_samples), np.nan, np.float32)
        with np.errstate(over="ignore"):
            volts[self.is_present] = window * scale
        return volts

    def _clock_fault(self, stamps: np.ndarray) -> str:
        """Return the fault of a window whose time stamps do not span what its samples should, or ""."""
        span = stamps[-1] - stamps[0]
        expected = (len(stamps) - 1) / self.sfreq
        tolerance = _SPAN_TOLERANCE_SHARE * expected + _SPAN_TOLERANCE_SECONDS
        is_off = abs(span - expected) > tolerance  # never without stamps, as the span is then NaN
        if not is_off:
            return ""
        cause = f"the stream's rate is not the stated {self.sfreq:g} Hz"
        if span > expected:
            cause = f"samples are being lost, or {cause}"
        return f"the window's {len(stamps)} samples span {span:.1f} s, not {expected:.1f} s: {cause}"

    def _warn_of_unit_and_hum(self, window: np.ndarray) -> None:
        if not self.is_scale_stated and isinstance(self.scale, float):
            warn(f"The stream states no unit; by their size, its values are taken as {NAMES[self.scale]} (see --unit).")
        hum = Levels.of([window], self.sfreq).hum()
        if hum and hum.is_strong:
            warn(f"The signal has {hum.describe()}.")

    def _samples_up_to(self, end: int) -> slice:
        """Return the place in the buffer of the window that the `end`-th sample completes."""
        stop = self.buffer.shape[1] - (self.n_received - end)
        return slice(stop - self.window_samples, stop)

    def _window(self, end: int) -> Window:
        samples = self._samples_up_to(end)
        volts = self._in_volts(self.buffer[:, samples])
        return Window(volts, self.sfreq, self.is_marked, self._time_of(end), self._clock_fault(self.stamps[samples]))

    def _smooth(self, latest: np.ndarray) -> np.ndarray:
        """Update and return the smoothed probabilities: p <- smooth p + (1 - smooth) latest."""
        weight = self.options.smooth
        if self.smoothed is None:
            self.smoothed = latest
        else:
            self.smoothed = weight * self.smoothed + (1 - weight) * latest
        return self.smoothed

    def _labelled(self, decision: Decision, n_skipped: int) -> Decision:
        classes = self.signal.classes
        label = no_answer_among(classes)
        if decision.code:
            self.smoothed = None
            return replace(decision, label=label, skipped=n_skipped)
        probabilities = self._smooth(decision.probabilities)
        if probabilities.max() >= self.options.threshold:
            label = classes[probabilities.argmax()]
        return replace(decision, label=label, probabilities=probabilities, skipped=n_skipped)

    def _decide(self, ends: range, novelty: float) -> Iterator[Decision]:
        """Decide on the windows that end at these samples: one by one until one is sound, and then together.

        A unit that is guessed holds only from the first sound window on: an amplifier may still be settling.
        """
        while ends and not self.has_been_sound:
            samples = self.buffer[:, self._samples_up_to(ends[0])]
            if not self.is_scale_stated:
                self._guess_scale(samples)
            (decision,) = self.steps.decide([self._window(ends[0])], novelty)
            if not decision.code:
                self.has_been_sound = True
                self._warn_of_unit_and_hum(samples)
            yield decision
            ends = ends[1:]
        for first in range(0, len(ends), CHUNK):
            yield from self.steps.decide([self._window(end) for end in ends[first : first + CHUNK]], novelty)


def _nearest_slot(recording: Recording, time: float) -> int:
    """Return the slot of the recording's clock at `time` seconds, or the count of slots from its end on."""
    clock = recording.clock
    if time < clock.seconds:
        return round(float(clock.position(time)))
    return clock.n_slots


def _on_recording_clock(decision: Decision, recording: Recording, first_slot: int) -> Decision:
    """Return `decision` with the recording's times. The decoder only counted samples, from `first_slot` on."""
    clock = recording.clock
    start = first_slot + round(decision.onset * clock.sfreq)
    stop = first_slot + round(decision.end * clock.sfreq)
    onset, last_sample_time = clock.time_of(np.array([start, stop - 1])).tolist()
    end = last_sample_time + 1 / clock.sfreq
    command = decision.command and decision.command._replace(time=round(end, 4))
    return replace(decision, onset=onset, end=end, command=command)


def replay(
    predictor: Predictor,
    recording: Recording,
    options: OnlineOptions,
    span: tuple[float, float] = (0.0, np.inf),
    windows_at_once: int = 1,
) -> Iterator[Decision]:
    """Decide on every window of a recording, or of a `span` of its seconds, as fast as the caller takes them."""
    if recording.epoch:
        raise EegdlError(
            f"{recording.name} is cut into trials, and a replay needs a continuous recording. Use predict."
        )
    info = predictor.info
    missing = channels_to_fill(info.signal.channels, recording.names, options.fill_missing, info.fills)
    channels = [name for name in info.signal.channels if name not in missing]
    rows = match_channels(channels, recording.names)
    decoder = OnlineDecoder(predictor, channels, recording.sfreq, 1.0, replace(options, marked=recording.bad_channels))
    if not info.fills:
        warn_of_bad_channels([recording], channels)

    first_slot = _nearest_slot(recording, span[0])
    stop_slot = _nearest_slot(recording, span[1])
    chunk_size = windows_at_once * decoder.step_samples
    chunks_per_read = math.ceil(int(_READ_SECONDS * recording.clock.sfreq) / chunk_size)
    read_size = chunks_per_read * chunk_size
    for read_start in range(first_slot, stop_slot, read_size):
        samples = recording.fetch(read_start, min(read_start + read_size, stop_slot), rows)
        for chunk_start in range(0, samples.shape[1], chunk_size):
            for decision in decoder.push(samples[:, chunk_start : chunk_start + chunk_size]):
                yield _on_recording_clock(decision, recording, first_slot)
