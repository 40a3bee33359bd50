"""Turn aligned trials into the rows that a network voter takes, and run its copies where they cannot be grouped."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.functional.filters import filter_each_band
from eegdl.layers import FilterBank, SpatialFilter
from eegdl.models.logits import place_of_logits, tensors_in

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

    n_classes, logits_place: by which the logits are found in a tuple or a dict. The place is that in eval mode.
    protects_input: whether each network gets a copy of its rows, which other voters and later epochs use too.
    building_warnings: what the networks' code warned of while it was imported and built.
    """

    def __init__(
        self,
        networks: Sequence[nn.Module],
        n_classes: int = 0,
        logits_place: str = "",
        protects_input: bool = False,
        building_warnings: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.n_classes = n_classes
        self.logits_place = logits_place
        self.protects_input = protects_input
        self.building_warnings = building_warnings

    def logits_of(self, network: nn.Module, x: Tensor) -> Tensor:
        """Map (trials, rows, samples) to the logits (trials, classes) of one of the networks."""
        output = network(x.clone() if self.protects_input else x)
        place = self.logits_place
        if isinstance(output, Tensor):
            place = ""
        elif network.training:
            place = place_of_logits(output, x.shape[0], self.n_classes, usual_place=place)
        logits = tensors_in(output)[place]
        if logits.dim() in (1, 2) and logits.shape[-1] == self.n_classes:
            # A bare `squeeze()` drops the axis of a single trial, also in a graph that was exported with several.
            return logits.reshape(-1, self.n_classes)
        return logits

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([self.logits_of(network, x[:, copy]) for copy, network in enumerate(self.networks)], 1)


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
