"""What stands between aligned trials and a network, and networks that run one after another."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.functional.filters import filter_each_band
from eegdl.layers import FilterBank, SpatialFilter


class Rows(nn.Module):
    """Optional spatial filters, then optional learnable bands.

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
        x = x if self.spatial is None else self.spatial(x)
        if self.bands is not None:
            x = filter_each_band(x, self.bands.kernels())
        x = x.unflatten(2, (1 if self.spatial is None else self.copies, -1)).unflatten(1, (self.fits, -1))
        x = x.transpose(2, 3).flatten(3, 4)
        return (x.expand(-1, -1, self.copies, -1, -1) if self.spatial is None else x).flatten(1, 2)


class Separate(nn.Module):
    """Run networks that cannot be grouped, one for each copy, on that copy's rows."""

    def __init__(self, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([network(x[:, i]) for i, network in enumerate(self.networks)], 1)


class Standardise(nn.Module):
    """Shift and scale each band's each channel, by what `fit` saw."""

    mean: Tensor
    scale: Tensor

    def __init__(self, n_bands: int, n_channels: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(n_bands, n_channels, 1))
        self.register_buffer("scale", torch.ones(n_bands, n_channels, 1))

    def fit(self, moments: Tensor) -> None:
        """moments: (trials, bands, channels, 2), each row's mean and mean square."""
        mean, square = moments.mean(0).split(1, -1)
        variance = square - mean**2
        self.mean.copy_(mean)
        self.scale.copy_(torch.maximum(variance, 1e-6 * variance.mean()).rsqrt())

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) * self.scale
