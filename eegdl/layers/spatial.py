"""Solve for spatial filters from labelled trials, and apply them as a layer that can be trained."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.functional.covariance import covariance
from eegdl.functional.csp import ClassSums, select_csp


class RegularisedCSP(nn.Module):
    """Solve for common spatial patterns (CSP), with their regularisation chosen by mutual information.

    A class's covariance is C = ((1 - beta) S + beta S') / ((1 - beta) n + beta n'). S and n are the sum and the number
    of its trials' trace-normalised covariances, and S' and n' those of a pool. C is then shrunk to (1 - gamma) C +
    gamma m I, with m as its mean variance. Each class stands against the rest. For each band and class, the pair of
    beta and gamma is kept whose log-variances have the most mutual information with the label. Gradients pass through
    the solve.

    Parameters
    ----------
    n_classes : int
        Two or more.
    n_filters : int
        For each class, taken from both ends of the spectrum in turn. Two classes share theirs.
    betas : list of float
        The pool's weights to try, from 0 to 1. Without a pool, beta is 0.
    gammas : list of float
        The shrinkages to try, from 0 to 1.

    References
    ----------
    Koles, Lazar and Zhou (1990). Spatial patterns underlying population differences in the background EEG. Brain
    Topography 2, 275-284. The source of CSP.

    Lu, Eng, Guan, Plataniotis and Venetsanopoulos (2010). Regularized common spatial pattern with aggregation for EEG
    classification in small-sample setting. IEEE Transactions on Biomedical Engineering 57, 2936-2946. The source of
    beta and gamma.

    An, Lam and Ling (2023). Multi-classification for EEG motor imagery signals using data evaluation-based
    auto-selected regularized FBCSP and convolutional neural network. Neural Computing and Applications 35,
    12001-12027. The source of their choice.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import RegularisedCSP
    >>> x = torch.randn(16, 2, 22, 250)
    >>> RegularisedCSP(n_classes=4, n_filters=2)(x, torch.arange(16) % 4).shape
    torch.Size([2, 8, 22])
    """

    def __init__(
        self, n_classes: int, n_filters: int = 4, betas: Sequence[float] = (0.0,), gammas: Sequence[float] = (0.1,)
    ) -> None:
        super().__init__()
        self.n_classes = n_classes
        self.n_filters = n_filters
        self.betas = betas
        self.gammas = gammas

    def solve(self, covariances: Tensor, targets: Tensor, pool: ClassSums | None = None) -> tuple[Tensor, Tensor]:
        """Return the filters, and the information of each pair of beta and gamma.

        covariances: (trials, bands, channels, channels). The results are shaped as those of `select_csp`.
        """
        betas = self.betas if pool is not None else (0.0,)
        return select_csp(
            covariances, targets, self.n_classes, pool=pool, betas=betas, gammas=self.gammas, n_filters=self.n_filters
        )

    def forward(self, x: Tensor, targets: Tensor, pool: ClassSums | None = None) -> Tensor:
        """Solve for the filters.

        Parameters
        ----------
        x : Tensor, shape (n_trials, n_bands, n_channels, n_samples)
            Band-passed signals, in any unit.
        targets : Tensor, shape (n_trials,)
            Each trial's class, from 0.
        pool : ClassSums, optional
            Other people's covariances, from `eegdl.functional.csp.class_sums`.

        Returns
        -------
        Tensor, shape (n_bands, n_rows, n_channels)
            Filters for `SpatialFilter`. There are `n_filters` rows for two classes, and else that many for each class.
        """
        filters, _ = self.solve(covariance(x), targets, pool)
        return filters


class SpatialFilter(nn.Module):
    """Mix channels into rows, with other weights in each band.

    Parameters
    ----------
    filters : Tensor, shape (n_bands, n_rows, n_channels)
        The weights to start from. They are copied.
    learnable : bool
        Let gradients change them.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import SpatialFilter
    >>> difference = SpatialFilter(torch.tensor([[[1.0, -1.0]]]))
    >>> difference(torch.tensor([[[[5.0, 7.0], [1.0, 2.0]]]])).tolist()
    [[[[4.0, 5.0]]]]
    """

    def __init__(self, filters: Tensor, *, learnable: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(filters.detach().clone(), requires_grad=learnable)

    def forward(self, x: Tensor) -> Tensor:
        """Apply the filters.

        Parameters
        ----------
        x : Tensor, shape (n_trials, n_bands, n_channels, n_samples)
            Band-passed signals, in any unit.

        Returns
        -------
        Tensor, shape (n_trials, n_bands, n_rows, n_samples)
            The filtered signals.
        """
        return torch.matmul(self.weight, x)
