"""Spatial filters: solved from labelled trials, or trained."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.functional.covariance import covariance
from eegdl.functional.csp import ClassSums, select_csp


class RegularisedCSP(nn.Module):
    """Solve for CSP filters, choosing beta and gamma by mutual information. Gradients pass through the solve."""

    def __init__(
        self, n_classes: int, n_filters: int = 4, betas: Sequence[float] = (0.0,), gammas: Sequence[float] = (0.1,)
    ) -> None:
        super().__init__()
        self.n_classes, self.n_filters, self.betas, self.gammas = n_classes, n_filters, betas, gammas

    def solve(self, covariances: Tensor, targets: Tensor, pool: ClassSums | None = None) -> tuple[Tensor, Tensor]:
        """From (trials, bands, channels, channels), return the filters and the information of each pair."""
        betas = self.betas if pool is not None else (0.0,)
        return select_csp(
            covariances, targets, self.n_classes, pool=pool, betas=betas, gammas=self.gammas, n_filters=self.n_filters
        )

    def forward(self, x: Tensor, targets: Tensor, pool: ClassSums | None = None) -> Tensor:
        """From (trials, bands, channels, samples) and class indices, return filters (bands, rows, channels)."""
        return self.solve(covariance(x), targets, pool)[0]


class SpatialFilter(nn.Module):
    """Apply filters (bands, rows, channels): (trials, bands, channels, samples) to (trials, bands, rows, samples)."""

    def __init__(self, filters: Tensor, *, learnable: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(filters.detach().clone(), requires_grad=learnable)

    def forward(self, x: Tensor) -> Tensor:
        return torch.matmul(self.weight, x)
