"""How files are to be read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from eegdl.errors import EegdlError


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `eegdl.read`, which documents them.

    fills: whether the model that the trials are for fills in failed electrodes; None where there is none yet.
    is_for_decoding: `channels` are that model's, and the trials are not trained on. fill_missing: `--fill-missing`.
    """

    events: Mapping[str, str] | None = None
    classes: Sequence[str] | None = None
    window: tuple[float, float] | None = None
    channels: Sequence[str] | None = None
    sfreq: float | None = None
    unit: str | None = None
    labels: str | None = None
    axes: str | None = None
    keep_rejected: bool = False
    baseline: float = 0.0
    fills: bool | None = None
    is_for_decoding: bool = False
    fill_missing: bool = False

    def for_decoding(self, channels: Sequence[str], fills: bool) -> "ReadOptions":
        return replace(self, channels=channels, fills=fills, is_for_decoding=True)

    def for_other_files(self) -> "ReadOptions":
        """One label file belongs to one recording; a folder of them serves all."""
        return replace(self, labels=None) if self.labels and not Path(self.labels).is_dir() else self


def parse_events(text: str) -> dict[str, str]:
    """`MARKER=CLASS,...`. A marker may hold `=` or commas; where it holds both, a backslash goes before each comma."""
    pairs = []
    marker = ""
    for piece in (piece for piece in re.split(r"(?<!\\),", text) if piece.strip()):
        marker += piece.replace("\\,", ",") + ","
        if "=" in piece:
            pairs.append([part.strip() for part in marker[:-1].rsplit("=", 1)])
            marker = ""
    if marker or not pairs or not all(part for pair in pairs for part in pair):
        raise EegdlError(
            f"--events '{text}' must be MARKER=CLASS pairs, such as T1=left,T2=right. A file goes after --labels."
        )
    events = {marker: name for marker, name in pairs}  # noqa: C416
    if len(events) < len(pairs):
        raise EegdlError(f"--events '{text}' names a marker twice.")
    return events


def write_events(events: Mapping[str, str]) -> str:
    def escaped(marker: str) -> str:
        return marker.replace(",", "\\,") if re.search(r"=|(^|,)\s*(,|$)", marker) else marker

    return ",".join(f"{escaped(marker)}={name}" for marker, name in events.items())
