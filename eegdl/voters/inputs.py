"""Describes the shape of what a voter takes, and the part of it that the voter sees."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class InputSpec:
    """The shape of aligned trials, (trials, bands, channels, samples).

    bands: each band's edges, in Hz. sfreq: the rate after decimation, in Hz.
    """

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
        """The shape of one trial: (bands, channels, samples)."""
        return len(self.bands), len(self.channels), self.n_samples

    def band_indices(self, bands: str | list[int]) -> list[int]:
        """Return the indices that a voter's setting `bands` stands for."""
        if isinstance(bands, list):
            return bands
        indices = list(range(len(self.bands)))
        if bands == "all":
            return indices
        if bands == "rest" and len(indices) > 1:  # with one band, that band is also the rest
            return indices[1:]
        return [0]


@dataclass(frozen=True)
class Cut:
    """A part of aligned trials (trials, bands, channels, samples); None keeps a whole axis.

    bands, rows: indices on the axes of bands and channels. samples: (start, stop), as in a slice.
    """

    bands: list[int] | None = None
    rows: list[int] | None = None
    samples: tuple[int, int] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if self.bands:
            x = take_bands(x, self.bands)
        if self.samples:
            start, stop = self.samples
            x = x[..., start:stop]
        if self.rows:
            x = torch.stack([x[:, :, row] for row in self.rows], 2)
        return x

    def output_spec(self, spec: InputSpec) -> InputSpec:
        """Return the shape that this cut leaves of trials of the shape `spec`."""
        if self.bands:
            spec = replace(spec, bands=[spec.bands[band] for band in self.bands])
        if self.rows:
            spec = replace(spec, channels=tuple(spec.channels[row] for row in self.rows))
        if self.samples:
            start, stop = self.samples
            spec = replace(spec, n_samples=stop - start)
        return spec


def take_bands(x: Tensor, bands: list[int]) -> Tensor:
    """Take some bands (axis 1), without a copy where they are neighbours."""
    if bands == list(range(int(x.shape[1]))):
        return x
    if bands == list(range(bands[0], bands[-1] + 1)):
        return x[:, bands[0] : bands[-1] + 1]
    return torch.stack([x[:, band] for band in bands], 1)
