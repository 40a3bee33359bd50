"""The covariance voter: ridge classifiers on tangent-space views of a trial."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl.decoder.config import Covariance, View
from eegdl.decoder.voters.base import Layout, Lesson, Voter, in_chunks, take_bands, together
from eegdl.errors import EegdlError
from eegdl.functional.ridge import fit_ridge, fit_temperature
from eegdl.layers import TangentSpace
from eegdl.training.workspace import Workspace

_LARGEST_MATRIX = 128  # fewer lags are taken on many channels
_POOL_TRIALS = 3000  # the decomposition is cubic in this


class _View(nn.Module):
    weight: Tensor
    bias: Tensor

    def __init__(self, view: View, gamma: float, layout: Layout) -> None:
        super().__init__()
        self.bands, self.key = layout.choose(view.bands), repr((view, gamma))
        channels, bands = len(layout.channels), len(self.bands)
        lags = max(1, min(view.lags, _LARGEST_MATRIX // channels))
        if layout.n_samples - lags < view.segments:
            raise EegdlError(f"{layout.n_samples} samples cannot be cut into {view.segments} covariance segments.")
        self.tangent = TangentSpace(
            bands, channels, lags=lags, segments=view.segments, gamma=gamma, diagonal=view.diagonal
        )
        self.register_buffer("weight", torch.zeros(bands * view.segments * len(self.tangent.upper), layout.n_classes))
        self.register_buffer("bias", torch.zeros(layout.n_classes))

    def features(self, x: Tensor) -> Tensor:
        features: Tensor = self.tangent(take_bands(x, self.bands))
        return features

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x) @ self.weight + self.bias

    def _learn(self, features: Tensor, targets: Tensor, blocks: Tensor, trusts: tuple[float, ...]) -> Tensor:
        """Fit what the present weights, trusted by one of `trusts`, leave unexplained. Returns held-out scores."""
        goals, prior = F.one_hot(targets, len(self.bias)).float(), features @ self.weight + self.bias
        fits = [(trust, fit_ridge(features, goals - trust * prior, together(blocks))) for trust in trusts]
        trust, ridge = min(fits, key=lambda fit: fit[1].error)
        self.weight.mul_(trust).add_(ridge.weight)
        self.bias.mul_(trust).add_(ridge.bias)
        return ridge.held_out + trust * prior

    def fit(self, lesson: Lesson, warm: bool) -> Tensor:
        if not warm:
            self.tangent.fit(take_bands(lesson.x, self.bands))
        trusts: tuple[float, ...] = (1.0,) if warm else (0.0,)
        if lesson.pool is not None and not warm:
            some = torch.linspace(0, len(lesson.pool.x) - 1, min(len(lesson.pool.x), _POOL_TRIALS)).long()
            pool = lesson.pool
            features = in_chunks(lambda index: self.features(pool.x[index]), some)
            self._learn(features, pool.targets[some], pool.blocks[some], trusts)
            trusts = (0.0, 0.5, 1.0)
        if self.key not in lesson.features:
            lesson.features[self.key] = in_chunks(self.features, lesson.x)
        return self._learn(lesson.features[self.key], lesson.targets, lesson.blocks, trusts)


class CovarianceVoter(Voter):
    temperature: Tensor

    def __init__(self, settings: Covariance, layout: Layout) -> None:
        super().__init__(settings.weight)
        self.members = [_View(view, settings.gamma, layout) for view in settings.views]
        self.views = nn.ModuleList(self.members)
        self.register_buffer("temperature", torch.ones(()))

    def forward(self, x: Tensor) -> Tensor:
        return (self.temperature * torch.stack([view(x) for view in self.views]).mean(0)).softmax(-1)

    @torch.no_grad()
    def fit(self, lesson: Lesson, workspace: Workspace, warm: bool) -> dict[str, Any]:
        held_out = torch.stack([view.fit(lesson, warm) for view in self.members]).mean(0)
        self.temperature.copy_(fit_temperature(held_out, lesson.targets))
        return {}
