"""Defines `Recording`, the signal and markers before they are cut, which every reader returns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.checks.levels import Hum
from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import match_channels
from eegdl.data.memory.large_arrays import allocate, release_pages, within_budget
from eegdl.errors import EegdlError
from eegdl.shortage import raise_if_shortage

UNKNOWN = "?"  # the name of a cue whose class is not known
MARKED_BAD = "marked bad"
MISSING = "missing"
_READ_AHEAD_VALUES = 1 << 19  # of all rows together
_UNIX_TIMES = (1e9, 1e10)  # seconds: a clock that starts between these gives the date
_MOST_PADDING = 20  # times the samples that epochs of different spans have
_LOSS_STEP = 1.6  # samples: a larger step between two times is a loss
_TIME_ROUNDING = 5e-4  # seconds: times may be rounded to milliseconds
Source = Callable[[int, int, list[int]], np.ndarray]  # (start, stop, rows) to (rows, samples), in the file's unit


class NotARecording(EegdlError):
    """A file of a readable kind that holds no signal. In a folder, it is passed over."""


class Marker(NamedTuple):
    """An event in a recording. All times are in seconds.

    onset: on the recording's clock.
    span: the length of a labelled stretch, which is cut into windows.
    duration: as the file states it.
    aliases: further names that `--events` may use, such as BIDS's `value`.
    """

    onset: float
    name: str
    span: float = 0.0
    duration: float = 0.0
    aliases: tuple[str, ...] = ()


class EpochSpan(NamedTuple):
    """What each epoch of a recording covers. tmin: its start, in seconds after its cue."""

    tmin: float
    n_samples: int


class _Buffer(NamedTuple):
    """The samples that were last read from a source: (rows, samples), from the sample `start` on."""

    start: int
    rows: list[int]
    samples: np.ndarray


_EMPTY_BUFFER = _Buffer(0, [], np.zeros((0, 0)))


@dataclass(eq=False)
class Recording:
    """A signal that is read piece by piece. Epochs are laid end to end, each with one marker at its cue."""

    path: Path
    clock: Clock
    names: list[str]
    source: Source
    markers: list[Marker] = field(default_factory=list)
    labelled: bool = False  # every marker is a class
    relabelled: bool = False  # `--events` chose its cues, and a list gave their classes
    unplaced: str = ""  # why markers that the file has cannot be used
    epoch: EpochSpan | None = None  # None if the signal is continuous
    overlaps: list[tuple[int, int]] = field(default_factory=list)  # epochs that share samples, if the file says
    breaks: list[tuple[float, float]] = field(default_factory=list)  # stretches that no trial may touch
    rejected: list[tuple[float, float]] = field(default_factory=list)  # stretches whose cues its makers rejected
    left_out: dict[int, str] = field(default_factory=dict)  # row to reason
    scale: float | None = None  # volts per unit, as far as the file says
    is_voltage: bool = True
    is_an_object: bool = False  # of MNE's, so its samples may differ from those in any file
    part: str = ""  # where a file holds several recordings
    subject: str = ""
    session: str = ""
    run: str = ""
    epoch_names: dict[str, list[str]] = field(default_factory=dict)  # each epoch's subject, session or run
    bids_names: tuple[str, str, str] | None = None  # subject, session and run under `--names bids`
    started: float | None = None  # Unix time, if the file gives its date
    has_date_order: bool = False  # that date may order its session among the others
    known: str = ""  # the public data set that it belongs to
    events: dict[str, str] = field(default_factory=dict)  # that set's markers and classes
    window: tuple[float, float] | None = None  # that set's window, or the span that most of its epochs have
    sources: list[Path] = field(default_factory=list)  # further files that hold its samples
    amplitude: float = 0.0  # volts, without sway and hum
    level: float = 0.0  # volts in 8-30 Hz that three in four seconds and channels reach
    hum: Hum | None = None
    warnings: list[str] = field(default_factory=list)
    _buffer: _Buffer = field(default=_EMPTY_BUFFER, repr=False)

    @property
    def sfreq(self) -> float:
        return self.clock.sfreq

    @property
    def n_samples(self) -> int:
        return self.clock.n_samples

    @property
    def name(self) -> str:
        if self.part:
            return f"{self.path}#{self.part}"
        return str(self.path)

    @property
    def sessions(self) -> list[tuple[str, str]]:
        """The subject and name of each session in it. Only epochs' metadata can give several."""
        n_epochs = max(map(len, self.epoch_names.values()), default=1)
        subjects = self.epoch_names.get("subject", [self.subject] * n_epochs)
        sessions = self.epoch_names.get("session", [self.session] * n_epochs)
        return list(dict.fromkeys(zip(subjects, sessions, strict=True)))

    @property
    def session_time(self) -> float:
        """The Unix time by which its session is ordered, or NaN."""
        return self.started if self.started and self.has_date_order else np.nan

    @property
    def rows(self) -> list[int]:
        """The rows that are not left out."""
        return [row for row in range(len(self.names)) if row not in self.left_out]

    @property
    def channels(self) -> list[str]:
        """The names of `rows`."""
        return [self.names[row] for row in self.rows]

    @property
    def bad_channels(self) -> list[str]:
        """The channels that it marks as bad, and those that only stand in for a missing one."""
        return [self.names[row] for row, reason in self.left_out.items() if reason in (MARKED_BAD, MISSING)]

    def add_missing(self, names: Sequence[str]) -> None:
        """Give it further channels that hold NaN, for a model to fill in."""
        n_rows = len(self.names)
        self.source = _WithMissing(self.source, n_rows)
        self.left_out |= dict.fromkeys(range(n_rows, n_rows + len(names)), MISSING)
        self.names = [*self.names, *names]

    def counts(self) -> dict[str, int]:
        """Return how often each marker occurs, sorted by name."""
        counts = Counter(marker.name for marker in self.markers)
        return dict(sorted(counts.items()))

    def _read(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """Return (rows, samples) in the file's unit.

        A window that overlaps the one before is sliding, so the next ones are read with it.
        """
        buffer = self._buffer
        buffer_stop = buffer.start + buffer.samples.shape[1]
        is_sliding = rows == buffer.rows and buffer.start <= start < buffer_stop and not self.epoch
        is_buffered = is_sliding and stop <= buffer_stop
        if not is_buffered:
            read_stop = stop
            if is_sliding:
                ahead = min(self.n_samples, start + _READ_AHEAD_VALUES // len(rows))
                read_stop = max(stop, ahead)
            buffer = _Buffer(start, list(rows), self.source(start, read_stop, rows))
            self._buffer = buffer
        return buffer.samples[:, start - buffer.start : stop - buffer.start]

    def stored(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """Return (rows, samples) in volts, as they follow each other in the file."""
        try:
            piece = self._read(start, stop, rows)
        except Exception as error:
            raise_if_shortage(error, f"reading {self.name}")
            raise EegdlError(f"{self.name} is damaged near {start / self.sfreq:.1f} s: {error!r}.") from error
        with np.errstate(all="ignore"):
            return np.asarray(piece, float) * (self.scale or 1.0)

    def put_aside(self) -> None:
        """Hold as little in memory as it can, since a study may have thousands of recordings."""
        self._buffer = _EMPTY_BUFFER
        if isinstance(self.source, _HeldSignal):
            self.source.data = within_budget(self.source.data)
            release_pages()

    def detach(self) -> None:
        """Copy the continuous signal as float32, on disk once it is large, so that what it came from can be freed."""
        all_rows = list(range(len(self.names)))
        data = allocate((len(all_rows), self.n_samples))
        step = max(1, _READ_AHEAD_VALUES // len(all_rows))
        for start in range(0, self.n_samples, step):
            stop = min(start + step, self.n_samples)
            data[:, start:stop] = self.source(start, stop, all_rows)
        self.source = _HeldSignal(data)
        self.put_aside()

    def in_memory(self, channels: Sequence[str]) -> "Recording":
        """Return the same recording with only these channels, read whole, for a process that may not see its file."""
        rows = match_channels(channels, self.names)
        volts = self.stored(0, self.n_samples, rows)
        left_out = {new_row: self.left_out[row] for new_row, row in enumerate(rows) if row in self.left_out}
        return replace(
            self,
            names=[self.names[row] for row in rows],
            source=_HeldSignal(within_budget(volts)),
            scale=1.0,
            left_out=left_out,
            _buffer=_EMPTY_BUFFER,
        )

    def fetch(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """Return (rows, slots) in volts. A straight line bridges a short loss, and a gap is NaN."""
        if not len(self.clock.resumes):
            return self.stored(start, stop, rows)
        samples = self.clock.samples_at(start, stop)
        piece = np.full((len(rows), stop - start), np.nan)
        has_value = np.isfinite(samples)
        if not has_value.any():
            return piece
        before = np.floor(samples[has_value]).astype(int)
        after = np.ceil(samples[has_value]).astype(int)
        fraction = samples[has_value] - before
        first = before[0]
        volts = self.stored(first, after[-1] + 1, rows)
        with np.errstate(all="ignore"):
            piece[:, has_value] = (1 - fraction) * volts[:, before - first] + fraction * volts[:, after - first]
        return piece


@dataclass(eq=False)
class _HeldSignal:
    """The source of a file that was read whole. data: (channels, samples), or epochs (trials, channels, samples)."""

    data: np.ndarray

    def __call__(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        if self.data.ndim == 2:
            return self.data[rows, start:stop]
        epoch, first = divmod(start, self.data.shape[2])
        return np.asarray(self.data[epoch][rows, first : first + stop - start])


@dataclass(eq=False)
class _WithMissing:
    """A source whose rows from `n_rows` on are NaN."""

    source: Source
    n_rows: int

    def __call__(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        is_recorded = np.array(rows) < self.n_rows
        piece = np.full((len(rows), stop - start), np.nan)
        if is_recorded.any():
            piece[is_recorded] = self.source(start, stop, [row for row in rows if row < self.n_rows])
        return piece


def marker_name(value: Any) -> str:
    """Return the one spelling of a marker: `2.000` and `2,0` are `2`, and spaces are single."""
    text = " ".join(unicodedata.normalize("NFC", str(value)).split())
    whole_number = re.fullmatch(r"([+-]?\d{1,15})[.,]0*", text)
    if whole_number:
        return str(int(whole_number[1]))
    return text


def window_within_epochs(start: float, stop: float) -> tuple[float, float]:
    """Return the default window of epochs with this span, in seconds after the cue.

    What comes before the cue is left out, if at least a second follows it.
    """
    if start < 0 and stop >= 1:
        return 0.0, stop
    return start, stop


def _require_a_name_for_each(path: Path, n_channels: int, names: Sequence[str]) -> None:
    if len(names) != n_channels:
        raise EegdlError(f"{path} names {len(names)} channels, but holds the samples of {n_channels}.")


def from_continuous(path: Path, data: np.ndarray, clock: Clock | float, names: list[str], **fields: Any) -> Recording:
    """Return a recording of `data` (channels, samples), with any further `fields` of `Recording`.

    clock: or just the rate in Hz, if nothing was lost.
    """
    _require_a_name_for_each(path, len(data), names)
    if not isinstance(clock, Clock):
        clock = Clock.even(clock, data.shape[1])
    if _UNIX_TIMES[0] < clock.zero < _UNIX_TIMES[1]:
        fields.setdefault("started", clock.zero)
    return Recording(path, clock, names, _HeldSignal(data), **fields)


def from_epochs(
    path: Path,
    data: np.ndarray,
    sfreq: float,
    names: list[str],
    labels: Iterable[Any],
    tmin: float = 0.0,
    **fields: Any,
) -> Recording:
    """Return a recording of `data` (trials, channels, samples), whose trials start `tmin` seconds after their cues.

    A label that is empty or NaN is unknown.
    """
    _require_a_name_for_each(path, data.shape[1], names)
    length = data.shape[2]
    markers = []
    for number, label in enumerate(labels):
        name = marker_name(label)
        if name in ("nan", ""):
            name = UNKNOWN
        markers.append(Marker(number * length / sfreq - tmin, name))
    clock = Clock.even(sfreq, len(data) * length)
    epoch = EpochSpan(tmin, length)
    return Recording(path, clock, names, _HeldSignal(data), markers, labelled=True, epoch=epoch, **fields)


def from_timed_epochs(
    path: Path,
    epochs: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    sfreq: float,
    names: list[str],
    labels: Iterable[Any],
    **fields: Any,
) -> Recording:
    """Return a recording of epochs (channels, samples) that may differ in span. What one lacks is NaN.

    times: for each epoch, its samples' seconds after its own cue.
    """
    tmin = min(float(epoch_times.min()) for epoch_times in times)
    tmax = max(float(epoch_times.max()) for epoch_times in times)
    length = round((tmax - tmin) * sfreq) + 1
    if len(epochs) * length > _MOST_PADDING * sum(map(len, times)):
        raise EegdlError(f"{path}: its trials' times run from {tmin:g} to {tmax:g} s, so they do not count from a cue.")

    data = np.full((len(epochs), len(names), length), np.nan, np.float32)
    all_rows = list(range(len(names)))
    for trial, epoch, epoch_times in zip(data, epochs, times, strict=True):
        first = round((epoch_times[0] - tmin) * sfreq)
        clock = _clock_of_epoch(epoch_times, sfreq)
        n_slots = min(clock.n_slots, length - first)
        trial[:, first : first + n_slots] = from_continuous(path, epoch, clock, names).fetch(0, n_slots, all_rows)
    recording = from_epochs(path, data, sfreq, names, labels, tmin, **fields)

    first_times = np.array([epoch_times[0] for epoch_times in times])
    last_times = np.array([epoch_times[-1] for epoch_times in times])
    if max(np.ptp(first_times), np.ptp(last_times)) > 0.5 / sfreq:
        start = np.quantile(first_times, 0.9, method="lower")
        stop = np.quantile(last_times, 0.1, method="higher") + 1 / sfreq
        recording.window = window_within_epochs(float(start), float(stop))
        recording.warnings.append(f"its trials differ in length; nine in ten span {start:g} to {stop:g} s")
    return recording


def _clock_of_epoch(times: np.ndarray, sfreq: float) -> Clock:
    follows_loss = np.diff(times) > _LOSS_STEP / sfreq + _TIME_ROUNDING
    firsts = np.flatnonzero(np.r_[True, follows_loss])
    return Clock.of_stretches(sfreq, len(times), firsts, times[firsts])
