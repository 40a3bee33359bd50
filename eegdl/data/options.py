"""How files are to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `eegdl.read`, which documents them."""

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
