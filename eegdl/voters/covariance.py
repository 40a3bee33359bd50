"""The covariance voter averages ridge classifiers, each on one tangent-space view of a trial."""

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

_LARGEST_MATRIX = 128  # rows of a covariance: fewer lags are taken on many channels
_MOST_POOL_TRIALS = 3000  # the decomposition is cubic in this
_MOST_UPDATES = 400  # trials after which their correction stays in the weights, and another begins
_TEMPERATURE_BEFORE_A_FIT = 4.0

# A fit multiplies the weights that were learnt before by a carry-over, and adds its own.
_CARRY_OVERS = (0.0, 0.5, 1.0)
_DISCARD_EARLIER_WEIGHTS = (0.0,)
_KEEP_EARLIER_WEIGHTS = (1.0,)
_TRIALS_TO_CHOOSE_A_CARRY_OVER = 30

# The tangent point of a large study
_TRIALS_FOR_THE_POINT = 100
_TYPICAL_DISTANCE = 1.5  # times the median session's
_SESSION_MEAN_SHRINKAGE = 0.02


def most_lags(n_channels: int) -> int:
    """Return how many delayed copies of each channel a view may take."""
    return max(1, _LARGEST_MATRIX // n_channels)


def _first_typical_sessions(sums: Tensor, sizes: Tensor) -> Tensor:
    """Choose the sessions that give a large study its tangent point, so that most folds share their logarithms.

    Aligned sessions have nearly one mean. One that lies far from it, as with a dead electrode, is passed over.
    A session's distance is sqrt(sum of log(λ)^2), over the eigenvalues λ of M^(-1/2) C M^(-1/2) in all bands, where C
    is its mean covariance and M the mean of all sessions' C.

    sums: (sessions, bands, segments, rows, rows), each session's sum of covariances.
    sizes: (sessions,), their numbers of trials.
    """
    means = shrink(sums.mean(2) / sizes[:, None, None, None], _SESSION_MEAN_SHRINKAGE)
    whitener = inverse_sqrt(means.mean(0))
    eigenvalues = torch.linalg.eigvalsh(whitener @ means @ whitener)
    log_eigenvalues = eigenvalues.clamp_min(TINY).log()
    distances = log_eigenvalues.flatten(1).norm(dim=1)
    typical = torch.nonzero(distances <= _TYPICAL_DISTANCE * distances.median())[:, 0]
    trials_before = sizes[typical].cumsum(0) - sizes[typical]
    return typical[trials_before < _TRIALS_FOR_THE_POINT]


class _LaterTrials(NamedTuple):
    """The trials that came after a fit. Model files store these fields by their names.

    features: (trials, features). residuals: (trials, classes), what the fit left unexplained in them.
    weight, bias: the classifier's before these trials, to which their correction is added.
    """

    features: Tensor
    residuals: Tensor
    weight: Tensor
    bias: Tensor


class _ViewClassifier(nn.Module):
    """A ridge classifier on one view. Its scores (trials, classes) are features @ weight + bias."""

    weight: Tensor
    bias: Tensor

    def __init__(self, view: View, gamma: float, penalty: float | None, spec: InputSpec) -> None:
        super().__init__()
        self.bands = spec.band_indices(view.bands)
        self.cache_key = repr((view, gamma))
        self.penalty = penalty
        n_channels = len(spec.channels)
        n_bands = len(self.bands)
        lags = min(view.lags, most_lags(n_channels))
        if spec.n_samples - lags < view.segments:
            raise EegdlError(f"{spec.n_samples} samples cannot be cut into {view.segments} covariance segments.")
        self.tangent = TangentSpace(
            n_bands, n_channels, lags=lags, segments=view.segments, gamma=gamma, diagonal=view.diagonal
        )
        n_features = n_bands * view.segments * len(self.tangent.upper)
        self.register_buffer("weight", torch.zeros(n_features, spec.n_classes))
        self.register_buffer("bias", torch.zeros(spec.n_classes))
        self.later: _LaterTrials | None = None
        self.carry_over = 0.0  # that its last fit chose

    def features(self, x: Tensor) -> Tensor:
        features: Tensor = self.tangent(take_bands(x, self.bands))
        return features

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x) @ self.weight + self.bias

    def _fit_residuals(self, data: TrainingSet, carry_overs: tuple[float, ...]) -> Tensor:
        """Fit what the present weights leave unexplained, and return the held-out scores (trials, classes).

        For each carry-over c, a ridge is fitted to Y - c S, where Y holds the one-hot labels and S the present scores.
        The c with the least held-out error wins, and the weights W become c W + the ridge's.
        """
        point_digest = hashlib.blake2b(self.tangent.whitener.cpu().numpy().tobytes()).digest()
        session_features = data.each_by_session(self.features, key=(self.cache_key, point_digest))
        features = data.joined(session_features)
        fit = fit_ridge
        if large_ridge.is_large(*features.shape):
            gram = data.sum_over_trials(lower_gram, session_features, key=self.cache_key)
            fit = partial(large_ridge.fit_large_ridge, gram=gram)

        one_hot = F.one_hot(data.targets, len(self.bias)).to(features)
        earlier_scores = features @ self.weight + self.bias
        ridges = {}
        for candidate in carry_overs:
            residuals = one_hot - candidate * earlier_scores
            ridges[candidate] = fit(features, residuals, data.block_indices, self.penalty)
        self.carry_over = min(ridges, key=lambda candidate: ridges[candidate].error)

        ridge = ridges[self.carry_over]
        self.weight.mul_(self.carry_over).add_(ridge.weight)
        self.bias.mul_(self.carry_over).add_(ridge.bias)
        return ridge.held_out + self.carry_over * earlier_scores

    def _fit_tangent_point(self, data: TrainingSet) -> None:
        """Centre the tangent space on the mean covariance: of all trials, or in a large study of a few sessions."""
        key = repr((self.bands, self.tangent.lags, self.tangent.segments))
        sums = data.session_sums(lambda x: self.tangent.covariances(take_bands(x, self.bands)), key)
        sizes = torch.tensor([len(indices) for indices in data.session_indices])
        if len(data) >= large_ridge.MANY_TRIALS:
            chosen = _first_typical_sessions(sums.cpu(), sizes)
            sums = sums[chosen]
            sizes = sizes[chosen]
        self.tangent.centre_on(sums.sum(0) / int(sizes.sum()))

    def fit(self, data: TrainingSet, warm: bool) -> Tensor:
        """Return the held-out scores (trials, classes). Unless `warm`, a pool is learnt first, as the start."""
        if warm:
            if len(data) < _TRIALS_TO_CHOOSE_A_CARRY_OVER:
                return self._fit_residuals(data, _KEEP_EARLIER_WEIGHTS)
            return self._fit_residuals(data, _CARRY_OVERS)

        self._fit_tangent_point(data)
        pool = data.pool
        if pool is None:
            return self._fit_residuals(data, _DISCARD_EARLIER_WEIGHTS)
        if len(pool) > _MOST_POOL_TRIALS:
            evenly_spaced = torch.linspace(0, len(pool) - 1, _MOST_POOL_TRIALS).long()
            pool = pool.take(evenly_spaced)
        self._fit_residuals(pool, _DISCARD_EARLIER_WEIGHTS)
        return self._fit_residuals(data, _CARRY_OVERS)

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        """Add these trials to the later ones, and refit the correction to all of those."""
        features = self.features(x)
        later = self.later
        if later is None or len(later.features) > _MOST_UPDATES:
            later = _LaterTrials(
                features=features[:0], residuals=self.weight[:0], weight=self.weight.clone(), bias=self.bias.clone()
            )
        one_hot = F.one_hot(targets, len(self.bias)).to(features)
        residuals = one_hot - features @ later.weight - later.bias
        residuals = residuals - residuals.mean(1, keepdim=True)
        later = later._replace(
            features=torch.cat([later.features, features]),
            residuals=torch.cat([later.residuals, residuals]),
        )
        self.later = later
        weight_change, bias_change = fit_correction(later.features, later.residuals, n_fitted)
        self.weight.copy_(later.weight + weight_change)
        self.bias.copy_(later.bias + bias_change)


class CovarianceVoter(Voter):
    """Its probabilities are softmax(temperature * the mean of its views' scores)."""

    updates = True
    temperature: Tensor

    def __init__(self, settings: Covariance, spec: InputSpec) -> None:
        super().__init__(settings.weight)
        self.members = [_ViewClassifier(view, settings.gamma, settings.penalty, spec) for view in settings.views]
        self.views = nn.ModuleList(self.members)  # the same modules, for torch; `members` keeps their type
        self.fixed_temperature = settings.temperature
        self.register_buffer("temperature", torch.tensor(_TEMPERATURE_BEFORE_A_FIT))

    def forward(self, x: Tensor) -> Tensor:
        scores = torch.stack([view(x) for view in self.views]).mean(0)
        return (self.temperature * scores).softmax(-1)

    @torch.no_grad()
    def fit(self, data: TrainingSet, warm: bool) -> FitReport:
        """Fit each view, and calibrate the temperature on their mean held-out scores."""
        held_out = torch.stack([view.fit(data, warm) for view in self.members]).mean(0)
        if data.class_weights is None:
            temperature = fit_temperature(held_out, data.targets)
        else:  # a ridge's direction hardly depends on the classes' shares, but its threshold does
            one_hot = F.one_hot(data.targets, held_out.shape[1]).to(held_out)
            # Leaving out a trial with the label y has also moved the bias, by -(y - mean y) / (n_trials - 1).
            held_out += (one_hot - one_hot.mean(0)) / (len(one_hot) - 1)
            temperature, offsets = fit_weighted_logits(held_out, data.targets, data.trial_weights())
            for view in self.members:
                view.bias += offsets
        self.temperature.fill_(self.fixed_temperature or temperature)
        return FitReport()

    @property
    def has_discarded_earlier_weights(self) -> bool:
        """Whether its last fit did best without anything that it had learnt before, as from a pool."""
        return not any(view.carry_over for view in self.members)

    def update(self, x: Tensor, targets: Tensor, n_fitted: int) -> None:
        for view in self.members:
            view.update(x, targets, n_fitted)

    def update_state(self) -> dict[str, Tensor]:
        state = {}
        for index, view in enumerate(self.members):
            if view.later is not None:
                for name, tensor in view.later._asdict().items():
                    state[f"{index}.{name}"] = tensor
        return state

    def load_update_state(self, state: Mapping[str, Tensor]) -> None:
        for index, view in enumerate(self.members):
            if f"{index}.features" in state:
                tensors = [state[f"{index}.{name}"].to(view.weight.device) for name in _LaterTrials._fields]
                view.later = _LaterTrials(*tensors)
