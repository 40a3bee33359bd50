"""The Bond Graph Algorithm as an Optuna sampler."""

import math
import zlib
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.search_space import intersection_search_space
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from eegdl.errors import EegdlError
from eegdl.optimize.bga import bond_graph_step, check_model

_ATTEMPTS = 50


def _span(distribution: Any) -> tuple[float, float]:
    """The range on the scale that is searched, widened so that every step gets an equal share."""
    half = (distribution.step or 0) / 2
    low, high = distribution.low - half, distribution.high + half
    return (math.log(low), math.log(high)) if distribution.log else (low, high)


def to_unit(distribution: Any, value: Any) -> float:
    if isinstance(distribution, CategoricalDistribution):
        return (distribution.to_internal_repr(value) + 0.5) / len(distribution.choices)
    low, high = _span(distribution)
    return float(np.clip(((math.log(value) if distribution.log else value) - low) / (high - low), 0, 1))


def from_unit(distribution: Any, unit: float) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[min(int(unit * len(distribution.choices)), len(distribution.choices) - 1)]
    low, high = _span(distribution)
    value = math.exp(low + unit * (high - low)) if distribution.log else low + unit * (high - low)
    if distribution.step:
        value = distribution.low + round((value - distribution.low) / distribution.step) * distribution.step
    value = min(max(value, distribution.low), distribution.high)
    return int(value) if isinstance(distribution, IntDistribution) else float(value)


class BGASampler(BaseSampler):
    """Trial n belongs to member n mod `members`, and moves from that member's best trial.

    All state is read from the study's trials, so a resumed study and parallel workers need nothing else. Pruned
    and failed trials rank below every complete one. A point that was tried is not proposed again while others remain.
    """

    def __init__(self, *, members: int = 8, model: int = 3, seed: int | None = None) -> None:
        if members < 2:
            raise EegdlError(f"The Bond Graph Algorithm needs at least 2 members, not {members}.")
        self._members, self._model = members, check_model(model)
        self._seed = int(np.random.default_rng().integers(1 << 62)) if seed is None else seed

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise EegdlError("BGASampler optimises one objective, but this study has several.")
        space = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: distribution for name, distribution in space.items() if not distribution.single()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        return from_unit(param_distribution, rng.random())

    def _population(
        self, study: Study, space: dict[str, BaseDistribution]
    ) -> dict[int, list[tuple[float, list[float]]]]:
        """Each member's finished trials, as (cost, point)."""
        sign, history = -1 if study.direction == StudyDirection.MAXIMIZE else 1, dict[int, Any]()
        for done in study.get_trials(deepcopy=False):
            if done.state.is_finished() and all(done.distributions.get(name) == d for name, d in space.items()):
                cost = sign * done.value if done.state == TrialState.COMPLETE and done.value is not None else math.inf
                point = [to_unit(distribution, done.params[name]) for name, distribution in space.items()]
                history.setdefault(done.number % self._members, []).append((cost, point))
        return history

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        rng, history = np.random.default_rng([self._seed, trial.number]), self._population(study, search_space)
        point, member = rng.random(len(search_space)), trial.number % self._members
        if member in history and len(history) > 1:
            bests = [min(reversed(past), key=lambda entry: entry[0]) for past in history.values()]
            latest = [past[-1] for past in history.values()]
            arrays = [np.array([entry[part] for entry in group]) for group in (bests, latest) for part in (1, 0)]
            moved = bond_graph_step(arrays[0], arrays[1], arrays[2], arrays[3], self._model, rng, share=0.7)
            point = moved[list(history).index(member)]
        tried = {tuple(other.params.get(name) for name in search_space) for other in study.get_trials(deepcopy=False)}
        for attempt in range(_ATTEMPTS):
            values = {name: from_unit(d, unit) for (name, d), unit in zip(search_space.items(), point, strict=True)}
            if tuple(values.values()) not in tried:
                break
            changed = rng.integers(len(point))
            point[changed] = (point[changed] + rng.normal(0, 0.1 * (attempt + 1))) % 1
        return values
