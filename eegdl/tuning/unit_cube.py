"""Maps Optuna's parameters to the unit cube and back, for samplers that search there."""

import math
import zlib
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.search_space import intersection_search_space
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from eegdl.errors import EegdlError

Distributions = dict[str, BaseDistribution]

_ATTEMPTS_AT_A_NEW_POINT = 50
_NUDGE_PER_ATTEMPT = 0.1  # by which the standard deviation of a nudge grows


def _searched_range(distribution: Any) -> tuple[float, float]:
    """Return the range on the scale that is searched, widened so that every step gets an equal share."""
    half_step = (distribution.step or 0) / 2
    low = distribution.low - half_step
    high = distribution.high + half_step
    if distribution.log:
        return math.log(low), math.log(high)
    return low, high


def to_unit(distribution: Any, value: Any) -> float:
    """Return a value's position from 0 to 1.

    Choice k of n, counted from 0, lies at (k + 0.5) / n. A number x lies at (x - low) / (high - low), where all three
    are logarithms if the distribution is logarithmic.
    """
    if isinstance(distribution, CategoricalDistribution):
        return (distribution.to_internal_repr(value) + 0.5) / len(distribution.choices)
    low, high = _searched_range(distribution)
    if distribution.log:
        value = math.log(value)
    return float(np.clip((value - low) / (high - low), 0, 1))


def from_unit(distribution: Any, position: float) -> Any:
    """Return the legal value that is nearest to a position from 0 to 1. It undoes `to_unit`."""
    if isinstance(distribution, CategoricalDistribution):
        n_choices = len(distribution.choices)
        return distribution.choices[min(int(position * n_choices), n_choices - 1)]
    low, high = _searched_range(distribution)
    value = low + position * (high - low)
    if distribution.log:
        value = math.exp(value)
    if distribution.step:
        n_steps = round((value - distribution.low) / distribution.step)
        value = distribution.low + n_steps * distribution.step
    value = float(f"{value:.12g}")  # without rounding errors, as in 0.30000000000000004
    value = min(max(value, distribution.low), distribution.high)
    if isinstance(distribution, IntDistribution):
        return int(value)
    return float(value)


class Cost(NamedTuple):
    """How bad a finished trial is. Costs can only be compared: by `tier`, and within one by `loss`.

    tier: -inf for a complete trial, minus its last step for a pruned one, and inf for one that has no value.
    loss: its last value, negated if the study maximises.
    """

    tier: float
    loss: float


class Observation(NamedTuple):
    """A finished trial. point: its parameters in the unit cube, (n_parameters,)."""

    cost: Cost
    point: np.ndarray


def _cost(trial: FrozenTrial, direction: StudyDirection) -> Cost:
    sign = -1 if direction == StudyDirection.MAXIMIZE else 1
    if trial.state == TrialState.COMPLETE and trial.value is not None:
        return Cost(-math.inf, sign * trial.value)
    if trial.state == TrialState.PRUNED and trial.last_step is not None:
        loss = sign * trial.intermediate_values[trial.last_step]
        return Cost(-trial.last_step, float(np.nan_to_num(loss, nan=math.inf)))
    return Cost(math.inf, 0.0)


def _history(study: Study, space: Distributions) -> list[Observation]:
    """Return the finished trials that have all the parameters of `space`, in their order."""
    direction = study.direction
    history = []
    for trial in study.get_trials(deepcopy=False):
        if not trial.state.is_finished():
            continue
        if all(trial.distributions.get(name) == distribution for name, distribution in space.items()):
            point = [to_unit(distribution, trial.params[name]) for name, distribution in space.items()]
            history.append(Observation(_cost(trial, direction), np.array(point)))
    return history


def _parameters_at(point: np.ndarray, space: Distributions) -> dict[str, Any]:
    return {name: from_unit(space[name], position) for name, position in zip(space, point, strict=True)}


class UnitSampler(BaseSampler):
    """Proposes points of the unit cube from the study's finished trials.

    All state is read from those, so a resumed study and parallel workers need nothing else. Pruned trials rank
    below complete ones, by how far they came and their last value; failed ones come last. A point that was tried is
    not proposed again while others remain.
    """

    def __init__(self, *, seed: int | None = None) -> None:
        if seed is None:
            seed = int(np.random.default_rng().integers(1 << 62))
        self._seed = seed

    @abstractmethod
    def propose(self, history: list[Observation], space: Distributions, rng: np.random.Generator) -> np.ndarray:
        """Return the next point to try, (n_parameters,)."""

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        if len(study.directions) > 1:
            raise EegdlError(f"{type(self).__name__} optimises one objective, but this study has several.")
        space = intersection_search_space(study.get_trials(deepcopy=False), include_pruned=True)
        return {name: distribution for name, distribution in space.items() if not distribution.single()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        return from_unit(param_distribution, rng.random())

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Distributions) -> dict[str, Any]:
        if not search_space:
            return {}
        rng = np.random.default_rng([self._seed, trial.number])
        point = self.propose(_history(study, search_space), search_space, rng)

        tried = set()
        for other in study.get_trials(deepcopy=False):
            tried.add(tuple(other.params.get(name) for name in search_space))
        for attempt in range(_ATTEMPTS_AT_A_NEW_POINT):
            parameters = _parameters_at(point, search_space)
            if tuple(parameters.values()) not in tried:
                break
            axis = rng.integers(len(point))
            nudge = rng.normal(0, _NUDGE_PER_ATTEMPT * (attempt + 1))
            point[axis] = (point[axis] + nudge) % 1
        return parameters
