"""Holds the flags that `train`, `evaluate` or `tune` was given."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class FittingFlags:
    """Each is named as its option is, whose help explains it. One that a command lacks keeps its default."""

    data: list[str] | None
    self_paced: bool
    false_per_minute: float | None

    # `options.READING`
    events: str | None
    classes: str | None
    window: tuple[float, float] | None
    channels: str | None
    sfreq: float | None
    unit: str | None
    labels: str | None
    axes: str | None
    names: str | None

    # `options.FITTING`
    pool: list[str] | None
    unlabelled: list[str] | None
    pretrained: str | None
    out: Path | None
    resume: bool
    overwrite: bool
    config: Path | None
    settings: list[str] | None  # --set
    seed: int | None
    align: str | None
    device: str | None
    devices: int | None
    trust: bool

    test: list[str] | None = None
    fill_missing: bool = False

    # Of `train`
    init: str | None = None

    # Of `evaluate`
    protocol: str | None = None
    folds: int | None = None
    repeats: int | None = None
    test_sessions: str | None = None
    shots: str | None = None
    seeds: int | None = None
    vary: list[str] | None = None

    # Of `tune`
    trials: int | None = None
    sampler: str | None = None
    space: Path | None = None
    storage: str | None = None
    study: str | None = None
    timeout: float | None = None
    inner_folds: int | None = None  # its --folds
    single: bool = False
