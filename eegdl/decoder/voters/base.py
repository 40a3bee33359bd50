"""What all voters are given, and what they must do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.functional.covariance import covariance
from eegdl.training.workspace import Workspace


@dataclass(frozen=True)
class Layout:
    """The shape of aligned trials, (trials, bands, channels, samples), and their rate after decimation."""

    bands: list[tuple[float, float]]
    channels: tuple[str, ...]
    n_samples: int
    sfreq: float
    n_classes: int

    def choose(self, bands: str | list[int]) -> list[int]:
        """Resolve a voter's `bands`. With one band, that band is also the rest."""
        every = list(range(len(self.bands)))
        return bands if isinstance(bands, list) else {"all": every, "first": [0], "rest": every[1:] or [0]}[bands]


@dataclass(eq=False)
class Lesson:
    """Aligned trials to learn from. `good` marks those of a pool that passed the quality filter."""

    x: Tensor
    targets: Tensor
    subjects: Tensor
    blocks: Tensor  # trials that share samples are left out together in any inner fold
    pool: "Lesson | None" = None
    good: Tensor | None = None
    features: dict[str, Tensor] = field(default_factory=dict)  # kept while tuning reuses this lesson

    @cached_property
    def covariances(self) -> Tensor:
        return in_chunks(covariance, self.x)


def together(blocks: Tensor) -> list[Tensor]:
    """The indices of each block of several trials."""
    parts = blocks.argsort(stable=True).split(blocks.unique(return_counts=True)[1].tolist())
    return [part for part in parts if len(part) > 1]


class Voter(nn.Module):
    """Maps aligned trials to probabilities (trials, classes)."""

    def __init__(self, share: float = 1.0) -> None:
        super().__init__()
        self.share = share

    def weigh(self, n_trials: int) -> float:
        """Return this voter's weight in the vote, after learning from so many trials."""
        return self.share

    def fit(self, lesson: Lesson, workspace: Workspace, warm: bool) -> dict[str, Any]:
        """Learn, from the present weights if `warm`. Returns what the report may show."""
        raise NotImplementedError

    def why_not_exportable(self) -> str | None:
        return None


@torch.no_grad()
def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, size: int = 16) -> Tensor:
    return torch.cat([function(part) for part in x.split(size)])


def take_bands(x: Tensor, bands: list[int]) -> Tensor:
    """Take some bands (axis 1), without a copy where they are neighbours."""
    if bands == list(range(bands[0], bands[-1] + 1)):
        return x[:, bands[0] : bands[-1] + 1]
    return torch.stack([x[:, band] for band in bands], 1)
