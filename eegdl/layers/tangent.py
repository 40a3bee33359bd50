"""Tangent-space features of covariances."""

import math

import torch
from torch import Tensor, nn

from eegdl.functional.covariance import covariance, inverse_sqrt, log_shrunk, shrink, without_autocast


class TangentSpace(nn.Module):
    """Map (trials, bands, channels, samples) to the logarithms of their covariances, as (trials, features).

    lags: stack this many delayed copies of each channel, so that the covariance also holds the spectrum.
    segments: take one covariance in each of this many equal parts of the trial.
    diagonal: the weight of each channel's own power beside the relations between channels.
    """

    whitener: Tensor
    upper: Tensor
    scale: Tensor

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
        self.lags, self.segments, self.gamma = lags, segments, gamma
        size = n_channels * lags
        rows, columns = torch.triu_indices(size, size)
        self.register_buffer("whitener", torch.eye(size).repeat(n_bands, 1, 1, 1))
        self.register_buffer("upper", rows * size + columns, persistent=False)
        self.register_buffer("scale", torch.where(rows == columns, diagonal, math.sqrt(2)), persistent=False)

    def covariances(self, x: Tensor) -> Tensor:
        """(trials, bands, segments, rows, rows), where the rows are the delayed copies of the channels."""
        length = (int(x.shape[-1]) - self.lags + 1) // self.segments * self.segments
        delayed = torch.cat([x[..., lag : lag + length] for lag in range(self.lags)], -2)
        return covariance(delayed.unflatten(-1, (self.segments, -1)).transpose(-2, -3))

    def centre_on(self, mean: Tensor) -> None:
        """Put the tangent point at the mean of some trials' `covariances`."""
        self.whitener.copy_(inverse_sqrt(shrink(mean.mean(1, keepdim=True), 0.02)))

    def fit(self, x: Tensor) -> None:
        """Put the tangent point at the mean covariance of `x`."""
        sums = [self.covariances(part.to(self.whitener.device)).sum(0) for part in x.split(64)]
        self.centre_on(torch.stack(sums).sum(0) / len(x))

    def forward(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            logs = log_shrunk(self.whitener @ self.covariances(x) @ self.whitener, self.gamma)
        return (logs.flatten(-2).index_select(-1, self.upper) * self.scale).flatten(1)
