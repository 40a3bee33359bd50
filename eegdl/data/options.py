"""Holds the options for reading files, and converts `--events` to and from text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from eegdl.errors import EegdlError

_UNESCAPED_COMMA = re.compile(r"(?<!\\),")
_NEEDS_ESCAPING = re.compile(r"=|(^|,)\s*(,|$)")  # a marker with `=`, or with nothing on one side of a comma


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `eegdl.read`, which documents them.

    fills: whether the model that the trials are for fills in failed electrodes; None where there is none yet.
    is_for_decoding: `channels` are that model's, and the trials are not trained on.
    fill_missing: as `--fill-missing`.
    are_other_files: those of `--test`, `--pool` or `--unlabelled`, for which the options were not written.
    """

    events: Mapping[str, str] | None = None
    classes: Sequence[str] | None = None
    window: tuple[float, float] | None = None
    channels: Sequence[str] | None = None
    sfreq: float | None = None
    unit: str | None = None
    labels: str | None = None
    axes: str | None = None
    names: str | None = None
    keep_rejected: bool = False
    baseline: float = 0.0
    fills: bool | None = None
    is_for_decoding: bool = False
    fill_missing: bool = False
    are_other_files: bool = False

    def for_decoding(self, channels: Sequence[str], fills: bool) -> "ReadOptions":
        return replace(self, channels=channels, fills=fills, is_for_decoding=True)

    def for_other_files(self) -> "ReadOptions":
        """Return the options without a label file, which belongs to one recording. A folder of them serves all."""
        is_one_file = self.labels and not Path(self.labels).is_dir()
        return replace(self, labels=None if is_one_file else self.labels, are_other_files=True)


def parse_events(text: str) -> dict[str, str]:
    """Return the class of each marker in the text `MARKER=CLASS,...`.

    A marker may hold `=` or commas. Where it holds both, a backslash goes before each comma.
    """
    pairs = []
    pending = []  # the pieces between commas, until one with `=` completes a pair
    for piece in _UNESCAPED_COMMA.split(text):
        if not piece.strip():
            continue
        pending.append(piece.replace("\\,", ","))
        if "=" in piece:
            marker, _, class_name = ",".join(pending).rpartition("=")
            pairs.append((marker.strip(), class_name.strip()))
            pending = []
    has_empty_side = any(not marker or not class_name for marker, class_name in pairs)
    if pending or not pairs or has_empty_side:
        raise EegdlError(
            f"--events '{text}' must be MARKER=CLASS pairs, such as T1=left,T2=right. A file goes after --labels."
        )
    events = dict(pairs)
    if len(events) < len(pairs):
        raise EegdlError(f"--events '{text}' names a marker twice.")
    return events


def write_events(events: Mapping[str, str]) -> str:
    """Return the text from which `parse_events` gives these events."""
    pairs = []
    for marker, class_name in events.items():
        if _NEEDS_ESCAPING.search(marker):
            marker = marker.replace(",", "\\,")
        pairs.append(f"{marker}={class_name}")
    return ",".join(pairs)
