"""Minimise by the Bond Graph Algorithm (Naebi et al. 2021), in a form that does not depend on where the origin lies."""

import numpy as np
from numpy.typing import ArrayLike

from eegdl.errors import EegdlError
from eegdl.optimize.base import Optimizer

# Each model's formulas (eq. 10-21), with a 1 for each guide that a formula uses:
# the global best, this generation's best, the member nearest the average, and the worst.
_FORMULAS = {
    1: [(1, 1, 1, 1)],
    2: [(1, 1, 1, 0), (1, 1, 0, 1), (1, 0, 1, 1), (0, 1, 1, 1)],
    3: [(1, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1)],
    4: [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)],
}
_REACH = 1.3  # above about 1.5 the steps outgrow the population, and it stops closing in


def _guides(global_best: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the four guides (4, dimensions), in the order of `_FORMULAS`."""
    squared_distances = np.square(points - points.mean(0)).sum(1)
    most_central = points[squared_distances.argmin()]
    return np.stack([global_best, points[values.argmin()], most_central, points[values.argmax()]])


def _within_unit_cube(targets: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the targets, but where one lies beyond a wall, go only halfway from the start to that wall."""
    inside = np.where(targets < 0, starts / 2, targets)
    return np.where(targets > 1, (starts + 1) / 2, inside)


def bond_graph_step(
    personal_best: np.ndarray,
    personal_best_values: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    model: int,
    rng: np.random.Generator,
    share: float = 0.2,
) -> np.ndarray:
    """Move each member from its own best point, by its differences from the guides of one of the model's formulas.

    From its best point p, a member steps by reach / sqrt(k) * sum(u (g - p)) over its formula's k guides g. Each u is
    drawn for each coordinate: from [0, 1) for the global best, so that its pull keeps its sign, and else from [-1, 1).
    A `share` of the coordinates move, and at least one.

    personal_best, points: (members, dimensions), within the unit cube.
    personal_best_values, values: (members,), their values.
    """
    n_members, n_dimensions = points.shape
    guides = _guides(personal_best[personal_best_values.argmin()], points, values)
    formulas = rng.choice(np.array(_FORMULAS[model]), n_members)
    uses_guide = formulas.T[..., None]  # (guides, members, 1)
    guide_weights = uses_guide / np.sqrt(uses_guide.sum(0))
    draws = rng.random((len(guides), n_members, n_dimensions))
    draws[1:] = 2 * draws[1:] - 1
    steps = _REACH * (guide_weights * draws * (guides[:, None] - personal_best)).sum(0)

    is_moved = rng.random((n_members, n_dimensions)) < share
    always_moved = rng.integers(n_dimensions, size=n_members)
    is_moved[np.arange(n_members), always_moved] = True
    return _within_unit_cube(personal_best + is_moved * steps, personal_best)


def check_model(model: int) -> int:
    """Return `model`, or raise if the algorithm has none of that number."""
    if model not in _FORMULAS:
        raise EegdlError(f"The Bond Graph Algorithm has models 1 to 4, not {model}.")
    return model


class BGA(Optimizer):
    """The Bond Graph Algorithm.

    Each member moves from its own best point by its differences from some of four guides: the best point so far, this
    generation's best and worst, and the member nearest the generation's mean.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    model : {1, 2, 3, 4}
        A member moves by four, three, two or one of the guides.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    Raises
    ------
    EegdlError
        If there are fewer than 2 members, or a low bound is not under its high bound, or the model is unknown.

    References
    ----------
    Naebi et al. (2021). Dimension reduction using new bond graph algorithm and deep learning pooling on EEG signals
    for BCI. Applied Sciences 11, 8761.

    Examples
    --------
    >>> from eegdl.optimize import BGA
    >>> point, value = BGA([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, *, model: int = 3, members: int = 40, seed: int | None = None
    ) -> None:
        super().__init__(low, high, members=members, seed=seed)
        self.model = check_model(model)

    def _advance(self, values: np.ndarray) -> np.ndarray:
        return bond_graph_step(
            self._personal_best, self._personal_best_values, self._points, values, self.model, self.rng
        )
