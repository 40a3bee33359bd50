"""The samplers of `tune`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from eegdl.errors import EegdlError, suggestion
from eegdl.tuning.sampler import BGASampler, UnitSampler

# For budgets of 30 to 100 trials.
_MEMBERS = 5
_GENERATION = 6


class CmaSampler(UnitSampler):
    """CMA-ES that also learns from pruned trials, and takes choices in their order as a range.

    Optuna's own ignores all choices. This one replays the study's trials, so it keeps no state either.
    """

    def replayed(self, history: list[tuple[Any, np.ndarray]]) -> Any:
        from cmaes import CMA

        size = len(history[0][1])
        first = min(history[:_GENERATION], key=lambda entry: entry[0])
        search = CMA(np.resize(first[1], max(2, size)), 0.3, population_size=_GENERATION)
        for start in range(_GENERATION, len(history) - _GENERATION + 1, _GENERATION):
            ranked = sorted(history[start : start + _GENERATION], key=lambda entry: entry[0])
            search.tell([(np.resize(point, max(2, size)), float(rank)) for rank, (_, point) in enumerate(ranked)])
        return search

    def propose(
        self, history: list[tuple[Any, np.ndarray]], space: dict[str, BaseDistribution], rng: np.random.Generator
    ) -> np.ndarray:
        if len(history) < _GENERATION:
            return rng.random(len(space))
        search = self.replayed(history)
        search.reseed_rng(int(rng.integers(1 << 31)))
        return np.asarray(1 - np.abs(1 - search.ask()[: len(space)] % 2))  # mirrored into the cube


SAMPLERS: dict[str, Callable[..., optuna.samplers.BaseSampler]] = {
    "bga": lambda seed: BGASampler(members=_MEMBERS, seed=seed),
    "tpe": optuna.samplers.TPESampler,
    "cmaes": CmaSampler,
    "random": optuna.samplers.RandomSampler,
}


def check_sampler(name: str) -> None:
    if name not in SAMPLERS:
        raise EegdlError(f"Unknown sampler '{name}'. {suggestion(name, SAMPLERS)}")


class Numbered(optuna.samplers.BaseSampler):
    """Gives a trial the values that `start` has for it, or else seeds the named sampler afresh by its number.

    A seeded sampler starts the same sequence in every process, so a resumed or shared study would repeat trials.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name = name
        self.seed = seed
        self.given = dict[str, Any]()
        self.start: Callable[[int], dict[str, Any]] = lambda number: {}
        self.inner = SAMPLERS[name](seed=seed)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        self.given = self.start(trial.number)
        if not isinstance(self.inner, UnitSampler):  # which is seeded so already
            self.inner = SAMPLERS[self.name](seed=(self.seed * 100_003 + trial.number) % 2**31)
        self.inner.before_trial(study, trial)

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, Any]:
        return {} if self.given else self.inner.infer_relative_search_space(study, trial)

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, Any]) -> dict[str, Any]:
        return self.inner.sample_relative(study, trial, search_space) if search_space else {}

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        if self.given:
            return self.given[param_name]
        return self.inner.sample_independent(study, trial, param_name, param_distribution)
