"""Runs the Bond Graph Algorithm as an Optuna sampler."""

import numpy as np
from optuna.distributions import CategoricalDistribution

from eegdl.errors import EegdlError
from eegdl.optimize.bga import bond_graph_step, check_model
from eegdl.tuning.unit_cube import Distributions, Observation, UnitSampler

_MOVED_SHARE = 0.5  # of the coordinates, in one step
_MUTATIONS_PER_TRIAL = 0.8  # the expected number of coordinates that are drawn anew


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

    def propose(self, history: list[Observation], space: Distributions, rng: np.random.Generator) -> np.ndarray:
        """Return the next point in the unit cube: at random until there are enough members, then by the algorithm."""
        n_parameters = len(space)
        if len(history) < self._members:
            return rng.random(n_parameters)
        points = np.array([observation.point for observation in history])
        best_first = sorted(range(len(history)), key=lambda index: history[index].cost)
        ranks = np.argsort(best_first)

        # The best trials stand for the members' own best points, and the latest for their present ones.
        best = best_first[: self._members]
        latest = slice(-self._members, None)
        member = min(rng.integers(self._members, size=2))  # the better of two
        moved = bond_graph_step(
            points[best], ranks[best], points[latest], ranks[latest], self._model, rng, _MOVED_SHARE
        )
        point = moved[member]

        # Choices have no order, so a step among them takes a random member's choice.
        donors = rng.choice(best, n_parameters)
        donated = points[donors, np.arange(n_parameters)]
        is_choice = np.array([isinstance(distribution, CategoricalDistribution) for distribution in space.values()])
        has_moved = point != points[best[member]]
        point = np.where(is_choice & has_moved, donated, point)

        is_mutated = rng.random(n_parameters) < _MUTATIONS_PER_TRIAL / n_parameters
        return np.where(is_mutated, rng.random(n_parameters), point)
