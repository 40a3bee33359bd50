"""The covariance voter: ridge classifiers on tangent-space views of a trial."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl.config.voters import Covariance, View
from eegdl.errors import EegdlError
from eegdl.functional.ridge import fit_ridge, fit_temperature
from eegdl.layers import TangentSpace
from eegdl.voters.base import FitReport, InputSpec, TrainingSet, Voter, take_bands

_LARGEST_MATRIX = 128  # fewer lags are taken on many channels
_POOL_TRIALS = 3000  # the decomposition is cubic in this


class _View(nn.Module):
    weight: Tensor
    bias: Tensor

    def __init__(self, view: View, gamma: float, spec: InputSpec) -> None:
        super().__init__()
        self.bands, self.key = spec.choose(view.bands), repr((view, gamma))
        channels, bands = len(spec.channels), len(self.bands)
        lags = max(1, min(view.lags, _LARGEST_MATRIX // channels))
        if spec.n_samples - lags < view.segments:
            raise EegdlError(f"{spec.n_samples} samples cannot be cut into {view.segments} covariance segments.")
        self.tangent = TangentSpace(
            bands, channels, lags=lags, segments=view.segments, gamma=gamma, diagonal=view.diagonal
        )
        self.register_buffer("weight", torch.zeros(bands * view.segments * len(self.tangent.upper), spec.n_classes))
        self.register_buffer("bias", torch.zeros(spec.n_classes))

    def features(self, x: Tensor) -> Tensor:
        features: Tensor = self.tangent(take_bands(x, self.bands))
        return features

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x) @ self.weight + self.bias

    def _learn(self, features: Tensor, data: TrainingSet, trusts: tuple[float, ...]) -> Tensor:
        """Fit what the present weights, trusted by one of `trusts`, leave unexplained. Returns held-out scores."""
        goals, prior = F.one_hot(data.targets, len(self.bias)).to(features), features @ self.weight + self.bias
        fits = [(trust, fit_ridge(features, goals - trust * prior, data.together)) for trust in trusts]
        trust, ridge = min(fits, key=lambda fit: fit[1].error)
        self.weight.mul_(trust).add_(ridge.weight)
        self.bias.mul_(trust).add_(ridge.bias)
        return ridge.held_out + trust * prior

    def fit(self, data: TrainingSet, warm: bool) -> Tensor:
        if not warm:
            self.tangent.fit(take_bands(data.x, self.bands))
        trusts: tuple[float, ...] = (1.0,) if warm else (0.0,)
        if (pool := data.pool) is not None and not warm:
            pool = (
                pool.take(torch.linspace(0, len(pool.x) - 1, _POOL_TRIALS).long())
                if len(pool.x) > _POOL_TRIALS
                else pool
            )
            self._learn(pool.each(self.features), pool, trusts)
            trusts = (0.0, 0.5, 1.0)
        if self.key not in data.features:
            data.features[self.key] = data.each(self.features)
        return self._learn(data.features[self.key], data, trusts)


class CovarianceVoter(Voter):
    temperature: Tensor

    def __init__(self, settings: Covariance, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.members = [_View(view, settings.gamma, spec) for view in settings.views]
        self.views = nn.ModuleList(self.members)
        self.register_buffer("temperature", torch.ones(()))

    def forward(self, x: Tensor) -> Tensor:
        return (self.temperature * torch.stack([view(x) for view in self.views]).mean(0)).softmax(-1)

    @torch.no_grad()
    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        held_out = torch.stack([view.fit(data, warm) for view in self.members]).mean(0)
        self.temperature.copy_(fit_temperature(held_out, data.targets))
        return FitReport()
