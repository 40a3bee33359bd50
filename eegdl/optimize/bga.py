"""The Bond Graph Algorithm (Naebi et al. 2021), in a form that does not depend on where the origin lies."""

import numpy as np
from numpy.typing import ArrayLike

from eegdl.errors import EegdlError
from eegdl.optimize.base import Optimizer

# Each model's formulas (eq. 10-21), as the guides that each uses:
# the global best, this generation's best, the member nearest the average, and the worst.
_FORMULAS = {
    1: [(1, 1, 1, 1)],
    2: [(1, 1, 1, 0), (1, 1, 0, 1), (1, 0, 1, 1), (0, 1, 1, 1)],
    3: [(1, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1)],
    4: [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)],
}
_REACH = 1.3  # above about 1.5 the steps outgrow the population, and it stops closing in


def bond_graph_step(
    own_best: np.ndarray,
    own_values: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    model: int,
    rng: np.random.Generator,
    share: float = 0.2,
) -> np.ndarray:
    """Move each member from its own best point, by its differences from the guides of one of the model's formulas.

    The pull to the global best keeps its sign; the other terms take a random one. A `share` of the coordinates move.
    All arrays are (members, dimensions) or (members,), within the unit cube.
    """
    members, dimensions = points.shape
    central = np.square(points - points.mean(0)).sum(1).argmin()
    guides = np.stack(
        [own_best[own_values.argmin()], points[values.argmin()], points[central], points[values.argmax()]]
    )
    used = rng.choice(np.array(_FORMULAS[model]), members).T[..., None]
    draws = rng.random((4, members, dimensions))
    draws[1:] = 2 * draws[1:] - 1
    step = _REACH * (used / np.sqrt(used.sum(0)) * draws * (guides[:, None] - own_best)).sum(0)
    moved = rng.random((members, dimensions)) < share
    moved[np.arange(members), rng.integers(dimensions, size=members)] = True
    target = own_best + moved * step
    return np.where(target < 0, own_best / 2, np.where(target > 1, (own_best + 1) / 2, target))


def check_model(model: int) -> int:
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
        return bond_graph_step(self._own_best, self._own_values, self._points, values, self.model, self.rng)
