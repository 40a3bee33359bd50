"""Provides the samplers that `tune --sampler` names, and starts each Optuna trial with the right seed or values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
from optuna.trial import FrozenTrial

from eegdl.errors import EegdlError, suggestion
from eegdl.tuning.sampler import BGASampler
from eegdl.tuning.unit_cube import Distributions, Observation, UnitSampler

# The populations suit budgets of 30 to 100 trials.
_BGA_MEMBERS = 5
_CMA_POPULATION = 6
_CMA_FIRST_SIGMA = 0.3
_CMA_FEWEST_DIMENSIONS = 2
_SEED_STRIDE = 100_003  # between the seeds of two studies' trials


def _best_first(observations: list[Observation]) -> list[Observation]:
    return sorted(observations, key=lambda observation: observation.cost)


def _replayed_cma(history: list[Observation]) -> Any:
    """Return a CMA-ES that starts at the best point of the first generation, and has seen every later whole one."""
    from cmaes import CMA

    n_dimensions = max(_CMA_FEWEST_DIMENSIONS, len(history[0].point))  # a lone coordinate is repeated
    first_mean = _best_first(history[:_CMA_POPULATION])[0].point
    optimiser = CMA(np.resize(first_mean, n_dimensions), _CMA_FIRST_SIGMA, population_size=_CMA_POPULATION)
    for start in range(_CMA_POPULATION, len(history) - _CMA_POPULATION + 1, _CMA_POPULATION):
        generation = _best_first(history[start : start + _CMA_POPULATION])
        points = [np.resize(observation.point, n_dimensions) for observation in generation]
        optimiser.tell([(point, float(rank)) for rank, point in enumerate(points)])
    return optimiser


class CmaSampler(UnitSampler):
    """CMA-ES that also learns from pruned trials, and takes choices in their order as a range.

    Optuna's own ignores all choices. This one replays the study's trials, so it keeps no state either.
    """

    def propose(self, history: list[Observation], space: Distributions, rng: np.random.Generator) -> np.ndarray:
        if len(history) < _CMA_POPULATION:
            return rng.random(len(space))
        optimiser = _replayed_cma(history)
        optimiser.reseed_rng(int(rng.integers(1 << 31)))
        unbounded = optimiser.ask()[: len(space)]
        return np.asarray(1 - np.abs(1 - unbounded % 2))  # mirrored into the cube at its faces


SAMPLERS: dict[str, Callable[..., optuna.samplers.BaseSampler]] = {
    "bga": lambda seed: BGASampler(members=_BGA_MEMBERS, seed=seed),
    "tpe": optuna.samplers.TPESampler,
    "cmaes": CmaSampler,
    "random": optuna.samplers.RandomSampler,
}


def check_sampler(name: str) -> None:
    if name not in SAMPLERS:
        raise EegdlError(f"Unknown sampler '{name}'. {suggestion(name, SAMPLERS)}")


class PerTrialSampler(optuna.samplers.BaseSampler):
    """Gives a trial the parameters that are preset for its number, or else seeds the named sampler by that number.

    A seeded sampler starts the same sequence in every process, so a resumed or shared study would repeat trials.
    `preset_for` takes a trial's number, and returns all its parameters or none.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name = name
        self.seed = seed
        self.preset_for: Callable[[int], dict[str, Any]] = lambda number: {}
        self._preset: dict[str, Any] = {}
        self._sampler = SAMPLERS[name](seed=seed)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        self._preset = self.preset_for(trial.number)
        if not isinstance(self._sampler, UnitSampler):  # which seeds itself by the trial's number
            trial_seed = (self.seed * _SEED_STRIDE + trial.number) % 2**31
            self._sampler = SAMPLERS[self.name](seed=trial_seed)
        self._sampler.before_trial(study, trial)

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> Distributions:
        if self._preset:
            return {}
        return self._sampler.infer_relative_search_space(study, trial)

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: Distributions) -> dict[str, Any]:
        if not search_space:
            return {}
        return self._sampler.sample_relative(study, trial, search_space)

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        if self._preset:
            return self._preset[param_name]
        return self._sampler.sample_independent(study, trial, param_name, param_distribution)
