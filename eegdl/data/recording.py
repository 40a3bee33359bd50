"""A recording before it is cut: what every reader returns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError

UNKNOWN = "?"  # the name of a cue whose class is not known


class NotARecording(EegdlError):
    """A file of a readable kind that holds no signal. In a folder, it is passed over."""


class Marker(NamedTuple):
    """onset: seconds from the first sample. span: the length of a labelled stretch, which is cut into windows."""

    onset: float
    name: str
    span: float = 0.0


@dataclass(eq=False)
class Recording:
    """A signal that is read piece by piece. Epochs are laid end to end, each with one marker at its cue."""

    path: Path
    sfreq: float
    names: list[str]
    n_samples: int
    source: Callable[[int, int], np.ndarray]  # (start, stop) to (len(names), stop - start), in the file's unit
    markers: list[Marker] = field(default_factory=list)
    labelled: bool = False  # every marker is a class
    epoch: tuple[float, int] | None = None  # an epoch's start after its cue in seconds, and its samples
    overlaps: list[tuple[int, int]] = field(default_factory=list)  # epochs that share samples, if the file says
    breaks: list[tuple[float, float]] = field(default_factory=list)  # stretches that no trial may touch
    left_out: dict[int, str] = field(default_factory=dict)  # row to reason
    scale: float | None = None  # volts per unit, as far as the file says
    is_voltage: bool = True
    part: str = ""  # where a file holds several recordings
    subject: str = ""
    session: str = ""
    run: str = ""
    known: str = ""  # the public data set that it belongs to
    events: dict[str, str] = field(default_factory=dict)  # that set's markers and classes
    window: tuple[float, float] | None = None  # that set's window
    sources: list[Path] = field(default_factory=list)  # further files that hold its samples
    amplitude: float = 0.0  # volts
    mains: float | None = None  # the frequency of strong mains noise
    warnings: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"{self.path}#{self.part}" if self.part else str(self.path)

    @property
    def rows(self) -> list[int]:
        return [row for row in range(len(self.names)) if row not in self.left_out]

    @property
    def channels(self) -> list[str]:
        return [self.names[row] for row in self.rows]

    def counts(self) -> dict[str, int]:
        return dict(sorted(Counter(marker.name for marker in self.markers).items()))

    def fetch(self, start: int, stop: int, rows: list[int]) -> np.ndarray:
        """Return (rows, samples) in volts."""
        try:
            piece = self.source(start, stop)
        except Exception as error:
            raise EegdlError(f"{self.name} is damaged near {start / self.sfreq:.1f} s: {error!r}.") from error
        with np.errstate(all="ignore"):
            return np.asarray(piece[rows], float) * (self.scale or 1.0)


def marker_name(value: Any) -> str:
    """One spelling for a marker: `2.000` and `2,0` are `2`, and spaces are single."""
    text = " ".join(unicodedata.normalize("NFC", str(value)).split())
    whole = re.fullmatch(r"([+-]?\d{1,15})[.,]0*", text)
    return str(int(whole[1])) if whole else text


def from_continuous(path: Path, data: np.ndarray, sfreq: float, names: list[str], **rest: Any) -> Recording:
    """data: (channels, samples)."""
    return Recording(path, sfreq, names, data.shape[1], lambda start, stop: data[:, start:stop], **rest)


def from_epochs(
    path: Path, data: np.ndarray, sfreq: float, names: list[str], labels: Iterable[Any], tmin: float = 0.0, **rest: Any
) -> Recording:
    """data: (trials, channels, samples). A label of NaN is unknown."""
    length = data.shape[2]

    def source(start: int, stop: int) -> np.ndarray:
        return data[start // length, :, start % length : start % length + stop - start]

    text = [marker_name(label) for label in labels]
    markers = [Marker(i * length / sfreq - tmin, UNKNOWN if name == "nan" else name) for i, name in enumerate(text)]
    return Recording(path, sfreq, names, len(data) * length, source, markers, True, (tmin, length), **rest)


def column_markers(values: np.ndarray, sfreq: float, *, holds_labels: bool) -> tuple[list[Marker], bool]:
    """Read one value for each sample as markers, and say whether they are labelled stretches.

    A trigger gives a cue wherever it steps to a value other than 0. Labels held for a second or more are stretches.
    """
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    spans = np.diff(np.r_[starts, len(values)]) / sfreq
    steps = [Marker(s / sfreq, marker_name(values[s]), span) for s, span in zip(starts, spans.tolist(), strict=True)]
    steps = [step for step in steps if step.name.lower() not in ("", "nan", "n/a", "-")]
    cues = [step for step in steps if step.name != "0"]
    if holds_labels and steps and np.median([step.span for step in cues or steps]) >= 1:
        return steps, True
    return [Marker(cue.onset, cue.name) for cue in cues], False
