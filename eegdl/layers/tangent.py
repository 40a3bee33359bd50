"""Turn covariances into features in the tangent space."""

import math

import torch
from torch import Tensor, nn

from eegdl.functional.covariance import covariance, inverse_sqrt, shrink
from eegdl.functional.logarithm import log_shrunk
from eegdl.functional.precision import without_autocast

_TANGENT_POINT_GAMMA = 0.02  # the shrinkage of the mean covariance
_TRIALS_AT_ONCE = 64


class TangentSpace(nn.Module):
    """Turn each trial's covariances into a vector, in which a linear classifier works well.

    A covariance C becomes the upper triangle of log(M^(-1/2) C M^(-1/2)). M is the tangent point, which is the identity
    until `fit` is called. Entries off the diagonal are weighted by the root of 2, so that distances are kept.

    Parameters
    ----------
    n_bands : int
        Of the input.
    n_channels : int
        Of the input.
    lags : int
        Stack so many copies of each channel, each delayed by one more sample. The covariance then holds the spectrum
        too.
    segments : int
        Take one covariance in each of so many equal parts of the trial.
    gamma : float
        The shrinkage toward a multiple of the identity before the logarithm, from 0 to 1.
    diagonal : float
        The weight of each channel's power, beside the relations between channels.

    References
    ----------
    Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface classification by Riemannian
    geometry. IEEE Transactions on Biomedical Engineering 59, 920-928. Its tangent point is the Riemannian mean; ours is
    the arithmetic mean.

    Lemm, Blankertz, Curio and Müller (2005). Spatio-spectral filters for improving the classification of single trial
    EEG. IEEE Transactions on Biomedical Engineering 52, 1541-1548. It gives CSP delayed copies of the channels.

    Carrara and Papadopoulo (2023). Classification of BCI-EEG based on augmented covariance matrix. arXiv:2302.04508.
    It classifies the covariances of delayed copies, and has the delay as a parameter; ours is one sample.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import TangentSpace
    >>> x = torch.randn(16, 2, 3, 250)
    >>> tangent = TangentSpace(n_bands=2, n_channels=3)
    >>> tangent.fit(x)
    >>> tangent(x).shape
    torch.Size([16, 12])
    """

    whitener: Tensor  # (bands, 1, size, size), M^(-1/2)
    upper: Tensor  # the indices of the upper triangle in a flattened matrix
    scale: Tensor  # the weight of each of those entries

    def __init__(
        self,
        n_bands: int,
        n_channels: int,
        *,
        lags: int = 1,
        segments: int = 1,
        gamma: float = 0.05,
        diagonal: float = 1.0,
    ) -> None:
        super().__init__()
        self.lags = lags
        self.segments = segments
        self.gamma = gamma
        size = n_channels * lags
        rows, columns = torch.triu_indices(size, size)
        self.register_buffer("whitener", torch.eye(size).repeat(n_bands, 1, 1, 1))
        self.register_buffer("upper", rows * size + columns, persistent=False)
        self.register_buffer("scale", torch.where(rows == columns, diagonal, math.sqrt(2)), persistent=False)

    def covariances(self, x: Tensor) -> Tensor:
        """Return (trials, bands, segments, size, size): the covariances of the channels and their delayed copies."""
        n_overlapping = int(x.shape[-1]) - self.lags + 1
        n_used = n_overlapping // self.segments * self.segments
        delayed = torch.cat([x[..., lag : lag + n_used] for lag in range(self.lags)], -2)
        segments = delayed.unflatten(-1, (self.segments, -1)).transpose(-2, -3)
        return covariance(segments)

    def centre_on(self, mean: Tensor) -> None:
        """Put the tangent point at the mean of some trials' `covariances`, (bands, segments, size, size)."""
        mean_of_segments = mean.mean(1, keepdim=True)
        self.whitener.copy_(inverse_sqrt(shrink(mean_of_segments, _TANGENT_POINT_GAMMA)))

    def fit(self, x: Tensor) -> None:
        """Put the tangent point at the mean covariance of some trials.

        Parameters
        ----------
        x : Tensor, shape (n_trials, n_bands, n_channels, n_samples)
            Band-passed signals, in any unit.
        """
        sums = [self.covariances(chunk.to(self.whitener.device)).sum(0) for chunk in x.split(_TRIALS_AT_ONCE)]
        self.centre_on(torch.stack(sums).sum(0) / len(x))

    def forward(self, x: Tensor) -> Tensor:
        """Return the features.

        Parameters
        ----------
        x : Tensor, shape (n_trials, n_bands, n_channels, n_samples)
            Band-passed signals, in any unit.

        Returns
        -------
        Tensor, shape (n_trials, n_bands * segments * size * (size + 1) / 2)
            The size of a covariance is `n_channels * lags`.
        """
        with without_autocast(x.device):
            logs = log_shrunk(self.whitener @ self.covariances(x) @ self.whitener, self.gamma)
        upper_triangles = logs.flatten(-2).index_select(-1, self.upper)
        return (upper_triangles * self.scale).flatten(1)
