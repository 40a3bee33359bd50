"""A recording before it is cut: what every reader returns."""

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
from eegdl.data.memory.large_arrays import release_pages, within_budget
from eegdl.errors import EegdlError

UNKNOWN = "?"  # the name of a cue whose class is not known
MARKED_BAD = "marked bad"
MISSING = "missing"
_AHEAD_VALUES = 1 << 19
Source = Callable[[int, int, list[int]], np.ndarray]  # (start, stop, rows) to (rows, samples), in the file's unit


class NotARecording(EegdlError):
    """A file of a readable kind that holds no signal. In a folder, it is passed over."""


class Marker(NamedTuple):
    """onset: on the recording's clock. span: the length of a labelled stretch, which is cut into windows.

    duration: as the file states it. aliases: further names that `--events` may use, such as BIDS's `value`.
    """

    onset: float
    name: str
    span: float = 0.0
    duration: float = 0.0
    aliases: tuple[str, ...] = ()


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
    epoch: tuple[float, int] | None = None  # an epoch's start after its cue in seconds, and its samples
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
    started: float | None = None  # Unix time, if the file gives its date
    known: str = ""  # the public data set that it belongs to
    events: dict[str, str] = field(default_factory=dict)  # that set's markers and classes
    window: tuple[float, float] | None = None  # that set's window, or the span that most of its epochs have
    sources: list[Path] = field(default_factory=list)  # further files that hold its samples
    amplitude: float = 0.0  # volts, without sway and hum
    level: float = 0.0  # volts in 8-30 Hz that three in four seconds and channels reach
    hum: Hum | None = None
    warnings: list[str] = field(default_factory=list)
    _last: tuple[int, list[int], np.ndarray] = field(default=(0, [], np.zeros((0, 0))), repr=False)

    @property
    def sfreq(self) -> float:
        return self.clock.sfreq

    @property
    def n_samples(self) -> int:
        return self.clock.n_samples

    @property
    def name(self) -> str:
        return f"{self.path}#{self.part}" if self.part else str(self.path)

    @property
    def rows(self) -> list[int]:
        return [row for row in range(len(self.names)) if row not in self.left_out]

    @property
    def channels(self) -> list[str]:
        return [self.names[row] for row in self.rows]

    @property
    def bad_channels(self) -> list[str]:
        """Those that it marks as bad, and those that only stand in for a missing one."""
        return [self.names[row] for row, reason in self.left_out.items() if reason in (MARKED_BAD, MISSING)]

    def add_missing(self, names: Sequence[str]) -> None:
        """Give it further channels that hold NaN, for a model to fill in."""
        self.source = _WithMissing(self.source, len(self.names))
        self.left_out |= dict.fromkeys(range(len(self.names), len(self.names) + len(names)), MISSING)
        self.names = [*self.names, *names]

    def counts(self) -> dict[str, int]:
        return dict(sorted(Counter(marker.name for marker in self.markers).items()))

    def _read(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """A window that overlaps the one before is sliding, so the next ones are read with it."""
        first, held_rows, held = self._last
        overlaps = rows == held_rows and first <= start < first + held.shape[1] and not self.epoch
        if not (overlaps and stop <= first + held.shape[1]):
            ahead = min(self.n_samples, start + _AHEAD_VALUES // len(rows)) if overlaps else stop
            self._last = first, held_rows, held = start, list(rows), self.source(start, max(stop, ahead), rows)
        return held[:, start - first : stop - first]

    def stored(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """Return (rows, samples) in volts, as they follow each other in the file."""
        try:
            piece = self._read(start, stop, rows)
        except Exception as error:
            raise EegdlError(f"{self.name} is damaged near {start / self.sfreq:.1f} s: {error!r}.") from error
        with np.errstate(all="ignore"):
            return np.asarray(piece, float) * (self.scale or 1.0)

    def put_aside(self) -> None:
        """Hold as little in memory as it can, since a study may have thousands of recordings."""
        self._last = 0, [], np.zeros((0, 0))
        if isinstance(self.source, _HeldSignal):
            self.source.data = within_budget(self.source.data)
            release_pages()

    def in_memory(self, channels: Sequence[str]) -> "Recording":
        """The same recording of only these channels, for a process that may not see its file."""
        rows = match_channels(channels, self.names)
        volts = self.stored(0, self.n_samples, rows)
        return replace(
            self,
            names=[self.names[row] for row in rows],
            source=_HeldSignal(within_budget(volts)),
            scale=1.0,
            left_out={k: self.left_out[row] for k, row in enumerate(rows) if row in self.left_out},
            _last=(0, [], np.zeros((0, 0))),
        )

    def fetch(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """Return (rows, slots) in volts. A straight line bridges a short loss, and a gap is NaN."""
        if not len(self.clock.resumes):
            return self.stored(start, stop, rows)
        samples = self.clock.samples_at(start, stop)
        piece = np.full((len(rows), stop - start), np.nan)
        if (known := np.isfinite(samples)).any():
            before = np.floor(samples[known]).astype(int)
            after = np.ceil(samples[known]).astype(int)
            held = self.stored(before[0], after[-1] + 1, rows)
            share = samples[known] - before
            with np.errstate(all="ignore"):
                piece[:, known] = (1 - share) * held[:, before - before[0]] + share * held[:, after - before[0]]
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
        is_there = np.array(rows) < self.n_rows
        piece = np.full((len(rows), stop - start), np.nan)
        if is_there.any():
            piece[is_there] = self.source(start, stop, [row for row in rows if row < self.n_rows])
        return piece


def marker_name(value: Any) -> str:
    """One spelling for a marker: `2.000` and `2,0` are `2`, and spaces are single."""
    text = " ".join(unicodedata.normalize("NFC", str(value)).split())
    whole = re.fullmatch(r"([+-]?\d{1,15})[.,]0*", text)
    return str(int(whole[1])) if whole else text


def from_continuous(path: Path, data: np.ndarray, clock: Clock | float, names: list[str], **rest: Any) -> Recording:
    """data: (channels, samples). clock: or just the rate, if nothing was lost."""
    clock = clock if isinstance(clock, Clock) else Clock.even(clock, data.shape[1])
    dated: dict[str, Any] = {"started": clock.zero} if 1e9 < clock.zero < 1e10 else {}
    return Recording(path, clock, names, _HeldSignal(data), **(dated | rest))


def from_epochs(
    path: Path, data: np.ndarray, sfreq: float, names: list[str], labels: Iterable[Any], tmin: float = 0.0, **rest: Any
) -> Recording:
    """data: (trials, channels, samples). A label that is empty or NaN is unknown."""
    length = data.shape[2]
    text = [marker_name(label) for label in labels]
    markers = [Marker(i * length / sfreq - tmin, UNKNOWN if n in ("nan", "") else n) for i, n in enumerate(text)]
    clock = Clock.even(sfreq, len(data) * length)
    return Recording(path, clock, names, _HeldSignal(data), markers, labelled=True, epoch=(tmin, length), **rest)


def from_timed_epochs(
    path: Path,
    epochs: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    sfreq: float,
    names: list[str],
    labels: Iterable[Any],
    **rest: Any,
) -> Recording:
    """Epochs (channels, samples), each with its samples' seconds after its own cue. What one lacks is NaN."""
    tmin = min(float(epoch_times.min()) for epoch_times in times)
    tmax = max(float(epoch_times.max()) for epoch_times in times)
    length = round((tmax - tmin) * sfreq) + 1
    if len(epochs) * length > 20 * sum(map(len, times)):
        raise EegdlError(f"{path}: its trials' times run from {tmin:g} to {tmax:g} s, so they do not count from a cue.")
    data = np.full((len(epochs), len(names), length), np.nan, np.float32)
    for trial, epoch, epoch_times in zip(data, epochs, times, strict=True):
        first = round((epoch_times[0] - tmin) * sfreq)
        clock = Clock.of_stretches(sfreq, len(epoch_times), *_stretches(epoch_times, sfreq))
        count = min(clock.n_slots, length - first)
        trial[:, first : first + count] = from_continuous(path, epoch, clock, names).fetch(
            0, count, list(range(len(names)))
        )
    recording = from_epochs(path, data, sfreq, names, labels, tmin, **rest)
    starts, stops = (np.array([epoch_times[end] for epoch_times in times]) for end in (0, -1))
    if max(np.ptp(starts), np.ptp(stops)) > 0.5 / sfreq:
        start = np.quantile(starts, 0.9, method="lower")
        stop = np.quantile(stops, 0.1, method="higher") + 1 / sfreq
        recording.window = (0.0 if start < 0 and stop >= 1 else float(start), float(stop))
        recording.warnings.append(f"its trials differ in length; nine in ten span {start:g} to {stop:g} s")
    return recording


def _stretches(times: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    firsts = np.flatnonzero(np.r_[True, np.diff(times) > 1.6 / sfreq + 5e-4])  # times may be rounded to milliseconds
    return firsts, times[firsts]
