"""Turn aligned trials into the rows that a network voter takes, and run its copies where they cannot be grouped."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.functional.filters import filter_each_band
from eegdl.layers import FilterBank, SpatialFilter

_LEAST_VARIANCE = 1e-6  # relative to the mean, so that a flat channel is not scaled without bound


class Rows(nn.Module):
    """Apply optional spatial filters and then optional learnable bands, and give each copy of the network its rows.

    Maps (trials, fits * bands, channels, samples) to (trials, fits * copies, bands * rows, samples). The bands act
    after the spatial filters, with which they commute, because fewer rows are left there.
    """

    def __init__(self, spatial: SpatialFilter | None, copies: int, bands: FilterBank | None, fits: int = 1) -> None:
        super().__init__()
        self.spatial = spatial
        self.copies = copies
        self.bands = bands
        self.fits = fits

    def forward(self, x: Tensor) -> Tensor:
        n_row_sets = 1  # without spatial filters, all copies get the same rows
        if self.spatial is not None:
            x = self.spatial(x)
            n_row_sets = self.copies
        if self.bands is not None:
            x = filter_each_band(x, self.bands.kernels())
        x = x.unflatten(2, (n_row_sets, -1)).unflatten(1, (self.fits, -1))  # (trials, fits, bands, sets, rows, samples)
        x = x.transpose(2, 3).flatten(3, 4)  # (trials, fits, sets, bands * rows, samples)
        if self.spatial is None:
            x = x.expand(-1, -1, self.copies, -1, -1)
        return x.flatten(1, 2)


class Separate(nn.Module):
    """Run networks that cannot be grouped, one for each copy, on that copy's rows.

    Maps (trials, copies, rows, samples) to logits (trials, copies, classes).
    """

    def __init__(self, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([network(x[:, copy]) for copy, network in enumerate(self.networks)], 1)


class Standardise(nn.Module):
    """Give each channel in each band the mean 0 and the variance 1, on the trials that `fit` saw."""

    mean: Tensor
    scale: Tensor

    def __init__(self, n_bands: int, n_channels: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(n_bands, n_channels, 1))
        self.register_buffer("scale", torch.ones(n_bands, n_channels, 1))

    def fit(self, moments: Tensor) -> None:
        """Take the means and variances from `moments` (trials, bands, channels, 2): each mean and mean square."""
        mean, mean_square = moments.mean(0).split(1, -1)
        variance = mean_square - mean**2
        self.mean.copy_(mean)
        self.scale.copy_(torch.maximum(variance, _LEAST_VARIANCE * variance.mean()).rsqrt())

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) * self.scale
