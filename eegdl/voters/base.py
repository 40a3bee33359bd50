"""What all voters are given, and what they must do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.functional.covariance import covariance
from eegdl.training import devices
from eegdl.training.footprint import bytes_made_by


@dataclass(frozen=True)
class InputSpec:
    """The shape of aligned trials, (trials, bands, channels, samples), and their rate after decimation."""

    bands: list[tuple[float, float]]
    channels: tuple[str, ...]
    n_samples: int
    sfreq: float
    classes: tuple[str, ...]

    @property
    def n_classes(self) -> int:
        return len(self.classes)

    def choose(self, bands: str | list[int]) -> list[int]:
        """Resolve a voter's `bands`. With one band, that band is also the rest."""
        every = list(range(len(self.bands)))
        return bands if isinstance(bands, list) else {"all": every, "rest": every[1:] or [0]}.get(bands, [0])


@dataclass(frozen=True)
class Cut:
    """A part of aligned trials (trials, bands, channels, samples); None keeps a whole axis."""

    bands: list[int] | None = None
    rows: list[int] | None = None
    samples: tuple[int, int] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        x = take_bands(x, self.bands) if self.bands else x
        x = x[..., self.samples[0] : self.samples[1]] if self.samples else x
        return torch.stack([x[:, :, row] for row in self.rows], 2) if self.rows else x

    def of(self, spec: InputSpec) -> InputSpec:
        return replace(
            spec,
            bands=[spec.bands[band] for band in self.bands] if self.bands else spec.bands,
            channels=tuple(spec.channels[row] for row in self.rows) if self.rows else spec.channels,
            n_samples=self.samples[1] - self.samples[0] if self.samples else spec.n_samples,
        )


@dataclass(eq=False)
class TrainingSet:
    """Aligned trials to learn from. `x` is on `device` if it fits there; the rest stays on the host.

    targets: -1 where a model takes no labels.
    blocks: trials with one number share samples, and are left out together in any inner fold.
    good: marks those of a pool that passed the quality filter. unfiltered: `x` without the filter bank, if needed.
    """

    x: Tensor
    targets: Tensor
    subjects: Tensor
    blocks: Tensor
    device: torch.device
    unfiltered: Tensor | None = None
    pool: "TrainingSet | None" = None
    good: Tensor | None = None
    features: dict[str, Tensor] = field(default_factory=dict)  # kept while tuning reuses this set

    @torch.no_grad()
    def each(self, function: Callable[[Tensor], Tensor], home: torch.device | None = None) -> Tensor:
        """Apply `function` on the device, a few trials at a time. The result stays there, or goes `home`."""
        parts = self.x.split(chunk_size(self.x[0], self.device, function))
        return torch.cat([function(part.to(self.device)).to(home or self.device) for part in parts])

    @cached_property
    def covariances(self) -> Tensor:
        return self.each(covariance)

    @cached_property
    def together(self) -> list[Tensor]:
        """The indices of each block of several trials."""
        parts = self.blocks.argsort(stable=True).split(self.blocks.unique(return_counts=True)[1].tolist())
        return [part for part in parts if len(part) > 1]

    def take(self, index: Tensor) -> "TrainingSet":
        return TrainingSet(
            self.x[index], self.targets[index], self.subjects[index], self.blocks[index], self.device, pool=self.pool
        )

    def without_filters(self) -> "TrainingSet":
        assert self.unfiltered is not None
        return replace(self, x=self.unfiltered, pool=self.pool and self.pool.without_filters(), features={})

    def part(self, cut: Cut) -> "TrainingSet":
        return (
            self if cut == Cut() else replace(self, x=cut(self.x), pool=self.pool and self.pool.part(cut), features={})
        )


@dataclass(frozen=True)
class FitReport:
    """What a fit found, for the report alone. Its JSON is `findings.json`."""

    history: list[dict[str, float]] | None = None
    information: dict[str, Any] | None = None
    bands: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    selected: dict[str, Any] | None = None
    rank: int | None = None
    n_trials: int | None = None

    def to_json(self) -> dict[str, Any]:
        return {part.name: value for part in fields(self) if (value := getattr(self, part.name)) is not None}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "FitReport":
        return cls(**{part.name: content.get(part.name) for part in fields(cls)})

    def __or__(self, later: "FitReport") -> "FitReport":
        return replace(self, **later.to_json())


class Voter(nn.Module):
    """Maps aligned trials to probabilities (trials, classes)."""

    unfiltered = False  # takes the signal without the filter bank, as one band
    cut = Cut()  # the part of its input that it sees
    updates = False  # has `update`

    def __init__(self, share: float = 1.0) -> None:
        super().__init__()
        self.share = share

    def part_of(self, data: TrainingSet) -> TrainingSet:
        return (data.without_filters() if self.unfiltered else data).part(self.cut)

    def weigh(self, n_trials: int) -> float:
        """Return this voter's weight in the vote, after learning from so many trials."""
        return self.share

    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        """Learn, from the present weights if `warm`."""
        raise NotImplementedError

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        """Take in a few further trials, quickly, after a fit on so many."""

    def update_state(self) -> dict[str, Tensor]:
        """What further updates need to know of those so far, beyond the weights."""
        return {}

    def load_update_state(self, state: Mapping[str, Tensor]) -> None:
        """Go on from what `update_state` gave."""

    def why_not_exportable(self) -> str | None:
        return None


def chunk_size(trial: Tensor, device: torch.device, function: Callable[[Tensor], object] = torch.clone) -> int:
    """Return how many trials like `trial` to give `function` at once.

    Few stay in a CPU's cache. Elsewhere many save launches, as long as all that `function` makes of them fits in a
    quarter of the free memory. That is measured on two trials: a tangent space can take a hundred times their size.
    """
    if device.type == "cpu":
        return 16
    free = devices.free_memory(device)
    working_bytes = bytes_made_by(function, torch.stack([trial, trial]).to(device)) // 2
    by_input = min(64 << 20, free // 32) // (4 * trial.numel())
    by_peak = free // 4 // max(1, working_bytes)
    return max(16, min(by_input, by_peak))


def take_bands(x: Tensor, bands: list[int]) -> Tensor:
    """Take some bands (axis 1), without a copy where they are neighbours."""
    if bands == list(range(int(x.shape[1]))):
        return x
    if bands == list(range(bands[0], bands[-1] + 1)):
        return x[:, bands[0] : bands[-1] + 1]
    return torch.stack([x[:, band] for band in bands], 1)
