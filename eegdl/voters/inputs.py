"""The shape of what a voter takes, and the part of it that the voter sees."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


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

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one trial."""
        return len(self.bands), len(self.channels), self.n_samples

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


def take_bands(x: Tensor, bands: list[int]) -> Tensor:
    """Take some bands (axis 1), without a copy where they are neighbours."""
    if bands == list(range(int(x.shape[1]))):
        return x
    if bands == list(range(bands[0], bands[-1] + 1)):
        return x[:, bands[0] : bands[-1] + 1]
    return torch.stack([x[:, band] for band in bands], 1)
