"""Voters, each with its own spatial filters, as one network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.functional.filters import filter_each_band
from eegdl.layers import FilterBank, SpatialFilter


class Rows(nn.Module):
    """Spatial filters, then optional learnable bands.

    Maps (trials, bands, channels, samples) to (trials, voters, bands * rows, samples). The bands act after the
    spatial filters, with which they commute, because fewer rows are left there.
    """

    def __init__(self, spatial: SpatialFilter, voters: int, bands: FilterBank | None = None) -> None:
        super().__init__()
        self.spatial, self.voters, self.bands = spatial, voters, bands

    def forward(self, x: Tensor) -> Tensor:
        x = self.spatial(x)
        if self.bands is not None:
            x = filter_each_band(x, self.bands.kernels())
        return x.unflatten(2, (self.voters, -1)).transpose(1, 2).flatten(2, 3)


class Separate(nn.Module):
    """Run networks that cannot be grouped, one for each voter, on that voter's rows or on rows they all share."""

    def __init__(self, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([network(x[:, i % x.shape[1]]) for i, network in enumerate(self.networks)], 1)


class Unfiltered(nn.Module):
    """Hand every band of every channel on as a row, for networks with spatial filters of their own."""

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1, 2)[:, None]
