"""The covariance voter: ridge classifiers on tangent-space views of a trial."""

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl.config.voters import Covariance, View
from eegdl.errors import EegdlError
from eegdl.functional import large_ridge
from eegdl.functional.covariance import TINY, inverse_sqrt, shrink
from eegdl.functional.ridge import fit_correction, fit_ridge, fit_temperature, fit_weighted_logits, lower_gram
from eegdl.layers import TangentSpace
from eegdl.voters.base import FitReport, Voter
from eegdl.voters.inputs import InputSpec, take_bands
from eegdl.voters.training_set import TrainingSet

_LARGEST_MATRIX = 128  # fewer lags are taken on many channels
_POOL_TRIALS = 3000  # the decomposition is cubic in this
_TRUSTS = (0.0, 0.5, 1.0)  # in weights that were learnt before
_ENOUGH_TO_JUDGE = 30  # trials
_TRIALS_FOR_THE_POINT = 100
_TYPICAL_DISTANCE = 1.5  # times the median session's
_MOST_UPDATES = 400  # trials after which their correction is settled, and another begins


def most_lags(n_channels: int) -> int:
    return max(1, _LARGEST_MATRIX // n_channels)


def _first_typical_sessions(sums: Tensor, sizes: Tensor) -> Tensor:
    """Choose the sessions that give a large study its tangent point, so that most folds share their logarithms.

    Aligned sessions have nearly one mean. One that lies far from it, as with a dead electrode, is passed over.
    sums: (sessions, bands, segments, rows, rows), of the covariances of as many trials as `sizes` says.
    """
    means = shrink(sums.mean(2) / sizes[:, None, None, None], 0.02)
    whitener = inverse_sqrt(means.mean(0))
    values = torch.linalg.eigvalsh(whitener @ means @ whitener)
    distances = values.clamp_min(TINY).log().flatten(1).norm(dim=1)
    typical = torch.nonzero(distances <= _TYPICAL_DISTANCE * distances.median())[:, 0]
    trials_before = sizes[typical].cumsum(0) - sizes[typical]
    return typical[trials_before < _TRIALS_FOR_THE_POINT]


class _Later(NamedTuple):
    """The trials that came after a fit: their features, what it left unexplained in them, and its own weights."""

    features: Tensor
    residuals: Tensor
    weight: Tensor
    bias: Tensor


class _View(nn.Module):
    weight: Tensor
    bias: Tensor

    def __init__(self, view: View, gamma: float, penalty: float | None, spec: InputSpec) -> None:
        super().__init__()
        self.bands = spec.choose(view.bands)
        self.key = repr((view, gamma))
        self.penalty = penalty
        channels = len(spec.channels)
        bands = len(self.bands)
        lags = min(view.lags, most_lags(channels))
        if spec.n_samples - lags < view.segments:
            raise EegdlError(f"{spec.n_samples} samples cannot be cut into {view.segments} covariance segments.")
        self.tangent = TangentSpace(
            bands, channels, lags=lags, segments=view.segments, gamma=gamma, diagonal=view.diagonal
        )
        self.register_buffer("weight", torch.zeros(bands * view.segments * len(self.tangent.upper), spec.n_classes))
        self.register_buffer("bias", torch.zeros(spec.n_classes))
        self.later: _Later | None = None
        self.trust = 0.0  # in the weights from before its last fit

    def features(self, x: Tensor) -> Tensor:
        features: Tensor = self.tangent(take_bands(x, self.bands))
        return features

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x) @ self.weight + self.bias

    def _learn(self, data: TrainingSet, trusts: tuple[float, ...]) -> Tensor:
        """Fit what the present weights, trusted by one of `trusts`, leave unexplained. Returns held-out scores."""
        point = hashlib.blake2b(self.tangent.whitener.cpu().numpy().tobytes()).digest()
        parts = data.of_each_session(self.features, key=(self.key, point))
        features = data.joined(parts)
        fit = fit_ridge
        if large_ridge.is_large(*features.shape):
            gram = data.total(lower_gram, parts, key=self.key)
            fit = partial(large_ridge.fit_large_ridge, gram=gram)
        goals = F.one_hot(data.targets, len(self.bias)).to(features)
        prior = features @ self.weight + self.bias
        fits = [(trust, fit(features, goals - trust * prior, data.together, self.penalty)) for trust in trusts]
        trust, ridge = min(fits, key=lambda fit: fit[1].error)
        self.trust = trust
        self.weight.mul_(trust).add_(ridge.weight)
        self.bias.mul_(trust).add_(ridge.bias)
        return ridge.held_out + trust * prior

    def _centre_on(self, data: TrainingSet) -> None:
        key = repr((self.bands, self.tangent.lags, self.tangent.segments))
        sums = data.session_sums(lambda x: self.tangent.covariances(take_bands(x, self.bands)), key)
        sizes = torch.tensor([len(members) for members in data.members])
        if len(data) >= large_ridge.MANY_TRIALS:
            chosen = _first_typical_sessions(sums.cpu(), sizes)
            sums = sums[chosen]
            sizes = sizes[chosen]
        self.tangent.centre_on(sums.sum(0) / int(sizes.sum()))

    def fit(self, data: TrainingSet, warm: bool) -> Tensor:
        if warm:
            return self._learn(data, _TRUSTS if len(data) >= _ENOUGH_TO_JUDGE else (1.0,))
        self._centre_on(data)
        if (pool := data.pool) is None:
            return self._learn(data, (0.0,))
        if len(pool) > _POOL_TRIALS:
            pool = pool.take(torch.linspace(0, len(pool) - 1, _POOL_TRIALS).long())
        self._learn(pool, (0.0,))
        return self._learn(data, _TRUSTS)

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        features = self.features(x)
        later = self.later
        if later is None or len(later.features) > _MOST_UPDATES:
            later = _Later(features[:0], self.weight[:0], self.weight.clone(), self.bias.clone())
        residuals = F.one_hot(targets, len(self.bias)).to(features) - features @ later.weight - later.bias
        residuals = residuals - residuals.mean(1, keepdim=True)
        self.later = later = later._replace(
            features=torch.cat([later.features, features]), residuals=torch.cat([later.residuals, residuals])
        )
        weight, bias = fit_correction(later.features, later.residuals, n_fitted)
        self.weight.copy_(later.weight + weight)
        self.bias.copy_(later.bias + bias)


class CovarianceVoter(Voter):
    updates = True
    temperature: Tensor

    def __init__(self, settings: Covariance, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.members = [_View(view, settings.gamma, settings.penalty, spec) for view in settings.views]
        self.fixed = settings.temperature
        self.views = nn.ModuleList(self.members)
        self.register_buffer("temperature", torch.tensor(4.0))

    def forward(self, x: Tensor) -> Tensor:
        return (self.temperature * torch.stack([view(x) for view in self.views]).mean(0)).softmax(-1)

    @torch.no_grad()
    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        held_out = torch.stack([view.fit(data, warm) for view in self.members]).mean(0)
        if data.class_weights is None:
            temperature = fit_temperature(held_out, data.targets)
        else:  # a ridge's direction hardly depends on the classes' shares, but its threshold does
            goals = F.one_hot(data.targets, held_out.shape[1]).to(held_out)
            held_out += (goals - goals.mean(0)) / (len(goals) - 1)  # leaving a trial out has also moved the bias
            temperature, offsets = fit_weighted_logits(held_out, data.targets, data.trial_weights())
            for view in self.members:
                view.bias += offsets
        self.temperature.fill_(self.fixed or temperature)
        return FitReport()

    @property
    def has_started_afresh(self) -> bool:
        """Whether its last fit did best without anything that it had learnt before, as from a pool."""
        return not any(view.trust for view in self.members)

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        for view in self.members:
            view.update(x, targets, n_fitted)

    def update_state(self) -> dict[str, Tensor]:
        return {
            f"{k}.{name}": tensor
            for k, view in enumerate(self.members)
            if view.later is not None
            for name, tensor in view.later._asdict().items()
        }

    def load_update_state(self, state: Mapping[str, Tensor]) -> None:
        for k, view in enumerate(self.members):
            if f"{k}.features" in state:
                view.later = _Later(*(state[f"{k}.{name}"].to(view.weight.device) for name in _Later._fields))
