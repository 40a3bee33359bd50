"""The Bond Graph Algorithm as an Optuna sampler."""

import math
import zlib
from abc import abstractmethod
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
_MUTATIONS = 0.8


def _span(distribution: Any) -> tuple[float, float]:
    """The range on the scale that is searched, widened so that every step gets an equal share."""
    half = (distribution.step or 0) / 2
    low = distribution.low - half
    high = distribution.high + half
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
    value = min(max(float(f"{value:.12g}"), distribution.low), distribution.high)
    return int(value) if isinstance(distribution, IntDistribution) else float(value)


class UnitSampler(BaseSampler):
    """Proposes points of the unit cube from the study's finished trials.

    All state is read from those, so a resumed study and parallel workers need nothing else. Pruned trials rank
    below complete ones, by how far they came and their last value; failed ones come last. A point that was tried is
    not proposed again while others remain.
    """

    def __init__(self, *, seed: int | None = None) -> None:
        self._seed = int(np.random.default_rng().integers(1 << 62)) if seed is None else seed

    @abstractmethod
    def propose(
        self, history: list[tuple[Any, np.ndarray]], space: dict[str, BaseDistribution], rng: np.random.Generator
    ) -> np.ndarray:
        """history: each finished trial's cost, which can only be compared, and its point."""

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise EegdlError(f"{type(self).__name__} optimises one objective, but this study has several.")
        space = intersection_search_space(study.get_trials(deepcopy=False), include_pruned=True)
        return {name: distribution for name, distribution in space.items() if not distribution.single()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        return from_unit(param_distribution, rng.random())

    def history(self, study: Study, space: dict[str, BaseDistribution]) -> list[tuple[Any, np.ndarray]]:
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        found = []
        for done in study.get_trials(deepcopy=False):
            if done.state.is_finished() and all(done.distributions.get(name) == d for name, d in space.items()):
                cost = math.inf, 0.0
                if done.state == TrialState.COMPLETE and done.value is not None:
                    cost = -math.inf, sign * done.value
                elif done.state == TrialState.PRUNED and done.last_step is not None:
                    cost = (
                        -done.last_step,
                        float(np.nan_to_num(sign * done.intermediate_values[done.last_step], nan=math.inf)),
                    )
                found.append((cost, np.array([to_unit(d, done.params[name]) for name, d in space.items()])))
        return found

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        rng = np.random.default_rng([self._seed, trial.number])
        point = self.propose(self.history(study, search_space), search_space, rng)
        tried = {tuple(other.params.get(name) for name in search_space) for other in study.get_trials(deepcopy=False)}
        for attempt in range(_ATTEMPTS):
            values = {name: from_unit(d, unit) for (name, d), unit in zip(search_space.items(), point, strict=True)}
            if tuple(values.values()) not in tried:
                break
            changed = rng.integers(len(point))
            point[changed] = (point[changed] + rng.normal(0, 0.1 * (attempt + 1))) % 1
        return values


class BGASampler(UnitSampler):
    """The Bond Graph Algorithm as an Optuna sampler, for any study with one objective.

    The best trials so far are its population, so enqueued trials start it. Each new trial is one member's move. It
    reads all its state from the study, so that can be resumed and shared.

    Parameters
    ----------
    members : int
        The size of the population. So many trials are drawn at random first.
    model : {1, 2, 3, 4}
        A member moves by four, three, two or one of the guides, as in `eegdl.optimize.BGA`.
    seed : int, optional
        The same seed gives the same trials.

    Raises
    ------
    EegdlError
        If there are fewer than 2 members, or the model is unknown.

    References
    ----------
    Naebi et al. (2021). Dimension reduction using new bond graph algorithm and deep learning pooling on EEG signals
    for BCI. Applied Sciences 11, 8761.

    Examples
    --------
    >>> import optuna
    >>> from eegdl.tuning import BGASampler
    >>> study = optuna.create_study(sampler=BGASampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 1) ** 2, n_trials=60)
    >>> round(study.best_params["x"])
    1
    """

    def __init__(self, *, members: int = 8, model: int = 3, seed: int | None = None) -> None:
        if members < 2:
            raise EegdlError(f"The Bond Graph Algorithm needs at least 2 members, not {members}.")
        super().__init__(seed=seed)
        self._members = members
        self._model = check_model(model)

    def propose(
        self, history: list[tuple[Any, np.ndarray]], space: dict[str, BaseDistribution], rng: np.random.Generator
    ) -> np.ndarray:
        if len(history) < self._members:
            return rng.random(len(space))
        order = sorted(range(len(history)), key=lambda k: history[k][0])
        points = np.array([point for _, point in history])
        ranks = np.argsort(order)
        best = order[: self._members]
        latest = slice(-self._members, None)
        member = min(rng.integers(self._members, size=2))
        point = bond_graph_step(points[best], ranks[best], points[latest], ranks[latest], self._model, rng, 0.5)[member]
        # Choices have no order, so a step among them takes another member's. A few coordinates are drawn anew.
        donors = points[rng.choice(best, len(space)), np.arange(len(space))]
        choices = np.array([isinstance(d, CategoricalDistribution) for d in space.values()])
        point = np.where(choices & (point != points[best[member]]), donors, point)
        return np.where(rng.random(len(space)) < _MUTATIONS / len(space), rng.random(len(space)), point)
