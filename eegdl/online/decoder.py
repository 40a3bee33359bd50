"""The one loop over time: windows or samples in, decisions out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegdl.cleaning.states import JOLT_FAULT, State
from eegdl.data.checks.agreeing import warn_of_bad_channels
from eegdl.data.checks.levels import Levels
from eegdl.data.checks.units import NAMES, likely_scale
from eegdl.data.electrodes.channels import channels_to_fill, lacking, match_channels
from eegdl.data.recording import Recording
from eegdl.data.sliding import window_and_step
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.answers import NO_ANSWER
from eegdl.online.artefacts import Guard
from eegdl.online.decision import Decision
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import Checked, Monitor
from eegdl.online.predictor import CHUNK, Predictor, Session

DEFAULT_STEP = 0.5
NAN_FAULT = "the window holds NaN samples"
SCALE_FAULT = "the scale is far from the training data's: check --unit and the electrodes"
_READ_SECONDS = 4
_STALE_SECONDS = 10.0  # a command is not worth giving any later
Scale = float | Sequence[float | None] | None  # volts per unit, for all channels or for each; None if not stated
# By so much a window's time stamps may be off: clocks drift, and packets bunch.
_SPAN_SHARE = 0.05
_SPAN_SECONDS = 0.1


@dataclass(frozen=True)
class OnlineOptions:
    """smooth: the weight of earlier probabilities in each new one. threshold: under it, the answer is "none".

    commands: for a self-paced model, guard against artefacts, and skip no window unless far behind.
    fill_missing: fill in the model's channels that the source lacks. marked: those that it marks as bad.
    """

    step: float = DEFAULT_STEP
    align: str | None = None
    smooth: float = 0.0
    threshold: float = 0.0
    commands: bool = False
    fill_missing: bool = False
    marked: Sequence[str] = ()

    @classmethod
    def for_commands(cls, info: ModelInfo, align: str | None = None, fill_missing: bool = False) -> "OnlineOptions":
        assert info.commands
        return cls(info.commands.step, align, commands=True, fill_missing=fill_missing)


def _used_scale(scale: Scale, rows: list[int]) -> float | np.ndarray | None:
    """Only the units of the model's own channels count. One that states none takes that of the first that does."""
    if not isinstance(scale, Sequence):
        return scale
    stated = next((scale[row] for row in rows if scale[row]), None)
    return None if stated is None else np.array([[scale[row] or stated] for row in rows])


class OnlineDecoder:
    """Takes chunks of any size, and decides on the same windows as `predict --step`. It keeps one window of signal."""

    def __init__(
        self, predictor: Predictor, channels: Sequence[str], sfreq: float, scale: Scale, options: OnlineOptions
    ) -> None:
        self.info = predictor.info
        self.signal = predictor.info.signal
        self.options = options
        if options.align not in (None, "none", "online"):
            raise EegdlError(
                "A live stream is aligned online or not at all: its session has no end yet. Use --align online."
            )
        if not (0 <= options.smooth < 1 and 0 <= options.threshold <= 1):
            raise EegdlError("--smooth must be from 0 to under 1, and --threshold from 0 to 1.")
        self._start_time = 0.0  # of the first sample since the last gap, in seconds
        self._set_source(channels, sfreq, scale)
        stored = predictor.info.commands
        self.guard = Guard(stored, self.signal.sfreq) if stored and options.commands else None
        self.monitor = Monitor(predictor.info)
        adapts = (options.align or predictor.info.align) != "none"
        every = max(1, self.length // self.hop) if options.commands else 1
        self.session = Session(predictor, adapts, every=every)
        self._empty_buffer()

    def _set_source(self, channels: Sequence[str], sfreq: float, scale: Scale) -> None:
        """If the source does not fit the model, this raises and changes nothing."""
        missing = channels_to_fill(self.signal.channels, channels, self.options.fill_missing, self.info.fills)
        rows = match_channels([name for name in self.signal.channels if name not in missing], channels)
        window_seconds = self.signal.window[1] - self.signal.window[0]
        self.length, self.hop = window_and_step(window_seconds, sfreq, self.options.step)
        self.rows = rows
        self.sfreq = sfreq
        self.scale = _used_scale(scale, rows)
        self.is_scale_stated = self.scale is not None
        self.has_been_sound = False
        self.is_present = ~np.isin(self.signal.channels, missing)
        self.marked = ~np.isin(self.signal.channels, lacking(self.signal.channels, [*missing, *self.options.marked]))

    def _empty_buffer(self) -> None:
        self.buffer = np.zeros((len(self.rows), 0))
        self.stamps = np.zeros(0)
        self.received = 0  # samples since the last gap
        self.due = self.length
        self.smoothed: np.ndarray | None = None

    def restart(self, lost_seconds: float = 0.0) -> None:
        """After a gap: no window may span it. The time runs on across it, and the alignment stays.

        The next decision ends at least two steps after the last, which is how the command rule sees a gap.
        """
        shortest_gap = max(0.0, (2 * self.hop - self.length) / self.sfreq)
        self._start_time += self.received / self.sfreq + max(lost_seconds, shortest_gap)
        self._empty_buffer()

    def change_source(self, channels: Sequence[str], sfreq: float, scale: Scale) -> None:
        """Go on with other channels, another rate or another unit, as after a gap."""
        end_time = self._start_time + self.received / self.sfreq
        self._set_source(channels, sfreq, scale)
        self._start_time = end_time
        self.received = 0
        self.restart()

    def push(self, chunk: np.ndarray, newest_only: bool = False, stamps: np.ndarray | None = None) -> list[Decision]:
        """chunk: (the source's channels, samples), in its own unit. stamps: each sample's time in seconds."""
        self.stamps = np.concatenate([self.stamps, np.full(chunk.shape[1], np.nan) if stamps is None else stamps])
        self.buffer = np.concatenate([self.buffer, chunk[self.rows]], 1)
        self.received += chunk.shape[1]
        ends = range(self.due, self.received + 1, self.hop)
        self.due += len(ends) * self.hop
        kept = round(_STALE_SECONDS / self.options.step) if self.options.commands else 1
        skipped = max(0, len(ends) - kept) if newest_only else 0
        batches = (ends[start : start + CHUNK] for start in range(skipped, len(ends), CHUNK))
        decisions = [decision for batch in batches for decision in self._decide(batch, skipped)]
        self.buffer = self.buffer[:, -self.length :]
        self.stamps = self.stamps[-self.length :]
        return decisions

    def _in_volts(self, window: np.ndarray) -> np.ndarray:
        """A unit that is guessed holds from the first sound window on: an amplifier may still be settling."""
        if not (self.is_scale_stated or self.has_been_sound) and (
            level := Levels.of([window], self.sfreq).quantile(0.25)
        ):
            self.scale = likely_scale(level)
        volts = np.full((1, len(self.is_present), self.length), np.nan, np.float32)
        with np.errstate(over="ignore"):
            volts[0, self.is_present] = window * (1.0 if self.scale is None else self.scale)
        if self.sfreq == self.signal.sfreq and self.length == self.signal.n_samples:
            return volts
        trials = Trials.from_array(
            volts,
            sfreq=self.sfreq,
            channels=self.signal.channels,
            tmin=self.signal.window[0],
        )
        return self.signal.shape(trials).data

    def _clock_fault(self, stamps: np.ndarray) -> str:
        span = stamps[-1] - stamps[0]
        expected = (len(stamps) - 1) / self.sfreq
        if not abs(span - expected) > _SPAN_SHARE * expected + _SPAN_SECONDS:
            return ""
        cause = "samples are being lost, or the" if span > expected else "the"
        return (
            f"the window's {len(stamps)} samples span {span:.1f} s, not {expected:.1f} s: {cause} stream's rate is "
            f"not the stated {self.sfreq:g} Hz"
        )

    def _check(self, eeg: np.ndarray) -> Checked:
        """eeg: (channels, samples) in the model's form. Only a signal that never fitted has a wrong unit."""
        checked = self.monitor.check(eeg, self.marked)
        if (checked.fault or not self.info.fills) and self.signal.scale_fault(eeg[None]):
            return checked._replace(fault=(checked.fault or JOLT_FAULT) if self.has_been_sound else SCALE_FAULT)
        if checked.fault or self.guard is None:
            return checked
        if (spoilt := self.guard.spoilt(checked.eeg, checked.states == State.NOISY)).any():
            names = listing(np.array(self.signal.channels)[spoilt], 3)
            return checked._replace(fault=f"a blink or a jolt shows at {names}")
        return checked

    def _tell_of_the_source(self, window: np.ndarray) -> None:
        if not self.is_scale_stated and isinstance(self.scale, float):
            warn(f"The stream states no unit; by their size, its values are taken as {NAMES[self.scale]} (see --unit).")
        if (hum := Levels.of([window], self.sfreq).hum()) and hum.is_strong:
            warn(f"The signal has {hum.describe()}.")

    def _window(self, end: int) -> Checked:
        stop = self.buffer.shape[1] - (self.received - end)
        window = self.buffer[:, stop - self.length : stop]
        is_whole = np.isfinite(window).all(1)
        if not (is_whole.any() if self.info.fills else is_whole.all()):
            return Checked(window, np.zeros(len(self.marked), np.int8), NAN_FAULT)
        if fault := self._clock_fault(self.stamps[stop - self.length : stop]):
            return Checked(window, np.zeros(len(self.marked), np.int8), fault)
        checked = self._check(self._in_volts(window)[0])
        if not checked.fault and not self.has_been_sound:
            self.has_been_sound = True
            self._tell_of_the_source(window)
        return checked

    def _decide(self, ends: range, skipped: int) -> Iterator[Decision]:
        windows = [self._window(end) for end in ends]
        classes = self.signal.classes
        keep = self.options.smooth
        sound = [window.eeg for window in windows if not window.fault]
        restarts = [window.restarts for window in windows if not window.fault]
        novelty = min(1.0, (1 if self.options.commands else skipped + 1) * self.hop / self.length)
        decoded = iter(self.session.decode(np.stack(sound), novelty, restarts) if sound else ())
        for end, (_, states, fault, _) in zip(ends, windows, strict=True):
            if fault:
                self.smoothed = None
                label = NO_ANSWER
                shown = np.full(len(classes), 1 / len(classes))
            else:
                latest = next(decoded)
                self.smoothed = shown = latest if self.smoothed is None else keep * self.smoothed + (1 - keep) * latest
                label = classes[shown.argmax()] if shown.max() >= self.options.threshold else NO_ANSWER
            onset = self._start_time + (end - self.length) / self.sfreq
            yield Decision(onset, label, shown, fault, skipped, self._start_time + end / self.sfreq, states)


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
    clock = recording.clock
    missing = channels_to_fill(info.signal.channels, recording.names, options.fill_missing, info.fills)
    channels = [name for name in info.signal.channels if name not in missing]
    rows = match_channels(channels, recording.names)
    decoder = OnlineDecoder(predictor, channels, recording.sfreq, 1.0, replace(options, marked=recording.bad_channels))
    if not info.fills:
        warn_of_bad_channels([recording], channels)
    first, last = (round(float(clock.position(time))) if time < clock.seconds else clock.n_slots for time in span)
    size = windows_at_once * decoder.hop
    for block in range(first, last, ahead := size * -(-int(_READ_SECONDS * clock.sfreq) // size)):
        samples = recording.fetch(block, min(block + ahead, last), rows)
        for decision in (
            made for at in range(0, samples.shape[1], size) for made in decoder.push(samples[:, at : at + size])
        ):
            start, end = (first + round(time * clock.sfreq) for time in (decision.onset, decision.end))
            onset, newest = clock.time_of(np.array([start, end - 1])).tolist()
            yield replace(decision, onset=onset, end=newest + 1 / clock.sfreq)
