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
from eegdl.online.faults import Fault
from eegdl.online.info import ModelInfo
from eegdl.online.predictor import Predictor
from eegdl.online.session import CHUNK
from eegdl.online.steps import Plan, Window

DEFAULT_STEP = 0.5
Scale = float | Sequence[float | None] | None  # volts per unit, for all channels or for each; None if not stated

_READ_SECONDS = 4  # a replay reads about so much of its file at once
_STALE_SECONDS = 10.0  # a command is not worth giving any later
_LEVEL_QUANTILE = 0.25  # of a window's levels, by which its unit is guessed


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

    channels, sfreq, scale: the source's. Samples are counted at its rate, and so are those lost in a gap.
    """

    def __init__(
        self, predictor: Predictor, channels: Sequence[str], sfreq: float, scale: Scale, options: OnlineOptions
    ) -> None:
        _check_options(options)
        self.info = predictor.info
        self.signal = self.info.signal
        self.options = options
        self._start_time = 0.0  # of the source's first sample, in seconds
        self._set_source(channels, sfreq, scale)
        self.steps = predictor.steps(options.plan(self.info, self.window_samples, self.step_samples))
        self.n_received = 0
        self.next_end = self.window_samples  # the count of samples that completes the next window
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
        self.smoothed: np.ndarray | None = None

    @property
    def time(self) -> float:
        """The seconds of signal so far, with its gaps."""
        return self._time_of(self.n_received)

    @property
    def next_time(self) -> float:
        """When the next window to be decided on ends."""
        return self._time_of(self.next_end)

    @property
    def step_seconds(self) -> float:
        return self.step_samples / self.sfreq

    def _wait_for(self, end: int) -> None:
        """Put the next window off by whole steps, until it ends at that sample or later."""
        n_steps = math.ceil((end - self.next_end) / self.step_samples)
        self.next_end += max(0, n_steps) * self.step_samples

    def restart(self, lost_seconds: float = 0.0, at_once: bool = True) -> None:
        """Go on after a gap, which no window may span. The steps run on across it, and the alignment stays.

        At least one step is left out before the next command, which is how the command rule sees a gap.
        at_once: begin a window with the very next sample. For that, the gap counts as up to a step longer.
        """
        if self.options.commands:
            self._wait_for(self.n_received + self.step_samples + 1)
        self.n_received += max(0, round(lost_seconds * self.sfreq))
        self._wait_for(self.n_received + self.window_samples)
        if at_once:
            n_spare = self.next_end - self.window_samples - self.n_received
            self.n_received += n_spare % self.step_samples
        self._empty_buffer()

    def change_source(self, channels: Sequence[str], sfreq: float, scale: Scale) -> None:
        """Go on with other channels, another rate or another unit, as after a gap."""
        time, next_time = self.time, self.next_time  # at the old rate
        self._set_source(channels, sfreq, scale)
        self.n_received = 0
        self.next_end = round((next_time - time) * sfreq)
        self._start_time = next_time - self.next_end / sfreq
        self.restart(at_once=False)

    def pass_over(self, end: float, reason: str) -> Decision:
        """Return the decision for a step without a window. No window that ends by then will be decided on."""
        self._wait_for(round((end - self._start_time) * self.sfreq) + self.step_samples // 2 + 1)
        self.smoothed = None
        classes = self.signal.classes
        n_commands = len(classes) - 1 if self.options.commands else 0
        return Decision(
            onset=max(0.0, end - self.window_samples / self.sfreq),
            end=end,
            probabilities=np.full(len(classes), 1 / len(classes)),
            code=Fault.LOST,
            fault=reason,
            label=no_answer_among(classes),
            states=np.zeros(len(self.signal.channels), np.int8),
            evidence=np.full(n_commands, np.nan),
            threshold=self.steps.threshold if self.options.commands else 0.0,
            is_from_signal=False,
        )

    def push(self, chunk: np.ndarray, newest_only: bool = False, clock_fault: str = "") -> list[Decision]:
        """Take in the next samples, and return a decision for each window that they complete.

        chunk: (the source's channels, samples), in its own unit.
        newest_only: catch up, by skipping all windows but the newest; for commands, only those that are stale.
        clock_fault: what is wrong with the samples' rate, if anything. These windows then get no answer.
        """
        self.buffer = np.concatenate([self.buffer, chunk[self.rows]], 1)
        self.n_received += chunk.shape[1]

        ends = range(self.next_end, self.n_received + 1, self.step_samples)
        self.next_end += len(ends) * self.step_samples
        n_skipped = 0
        if newest_only:
            n_skipped = max(0, len(ends) - self._longest_backlog())
        n_steps = 1 if self.options.commands else n_skipped + 1  # from one decoded window to the next
        novelty = min(1.0, n_steps * self.step_samples / self.window_samples)
        unlabelled = self._decide(ends[n_skipped:], novelty, clock_fault)
        decisions = [self._labelled(decision, n_skipped) for decision in unlabelled]

        self.buffer = self.buffer[:, -self.window_samples :]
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

    def _window(self, end: int, clock_fault: str) -> Window:
        volts = self._in_volts(self.buffer[:, self._samples_up_to(end)])
        return Window(volts, self.sfreq, self.is_marked, self._time_of(end), clock_fault)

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

    def _decide(self, ends: range, novelty: float, clock_fault: str) -> Iterator[Decision]:
        """Decide on the windows that end at these samples: one by one until one is sound, and then together.

        A unit that is guessed holds only from the first sound window on: an amplifier may still be settling.
        """
        while ends and not self.has_been_sound:
            samples = self.buffer[:, self._samples_up_to(ends[0])]
            if not self.is_scale_stated:
                self._guess_scale(samples)
            (decision,) = self.steps.decide([self._window(ends[0], clock_fault)], novelty)
            if not decision.code:
                self.has_been_sound = True
                self._warn_of_unit_and_hum(samples)
            yield decision
            ends = ends[1:]
        for first in range(0, len(ends), CHUNK):
            windows = [self._window(end, clock_fault) for end in ends[first : first + CHUNK]]
            yield from self.steps.decide(windows, novelty)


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
