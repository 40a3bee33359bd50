"""Give all optimisers one interface, and keep each member's best point."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from eegdl.errors import EegdlError


class Optimizer(ABC):
    """A minimiser over a box, which works in generations: `ask` gives points, and `tell` takes their values.

    A subclass defines `_advance`, which returns the next generation within the unit cube.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    Raises
    ------
    EegdlError
        If there are fewer than 2 members, or a low bound is not under its high bound.

    Examples
    --------
    >>> from eegdl.optimize import BGA
    >>> optimizer = BGA([-5, -5], [5, 5], seed=0)
    >>> for generation in range(50):
    ...     points = optimizer.ask()
    ...     optimizer.tell((points**2).sum(1))
    >>> optimizer.best[1] < 1e-3
    True
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, *, members: int = 40, seed: int | None = None) -> None:
        low = np.atleast_1d(np.asarray(low, float))
        high = np.asarray(high, float)
        self.low, self.high = np.broadcast_arrays(low, high)
        if members < 2 or not np.all(self.low < self.high):
            raise EegdlError("An optimiser needs at least 2 members, and each low bound under its high bound.")
        self.rng = np.random.default_rng(seed)
        # All points are kept in the unit cube, as (members, n_dimensions).
        self._points = self.rng.random((members, len(self.low)))
        self._personal_best = self._points.copy()
        self._personal_best_values = np.full(members, np.inf)

    def _to_box(self, points: np.ndarray) -> np.ndarray:
        return self.low + points * (self.high - self.low)

    @property
    def _global_best(self) -> np.ndarray:
        """The best point so far, in the unit cube."""
        return self._personal_best[self._personal_best_values.argmin()]

    def ask(self) -> np.ndarray:
        """Return this generation's points.

        Returns
        -------
        ndarray, shape (members, n_dimensions)
            They stay the same until `tell` is called.
        """
        return self._to_box(self._points)

    def tell(self, values: ArrayLike) -> None:
        """Take the values of the points from `ask`, and go on to the next generation.

        Parameters
        ----------
        values : array, shape (members,)
            Lower is better, and NaN counts as worst.

        Raises
        ------
        EegdlError
            If there is not one value for each member.
        """
        values = np.nan_to_num(np.asarray(values, float), nan=np.inf, posinf=np.inf)
        n_members = len(self._personal_best_values)
        if values.shape != (n_members,):
            raise EegdlError(f"Expected {n_members} values, one for each member, found {values.shape}.")
        is_no_worse = values <= self._personal_best_values
        self._personal_best[is_no_worse] = self._points[is_no_worse]
        self._personal_best_values[is_no_worse] = values[is_no_worse]
        self._points = np.clip(self._advance(values), 0, 1)

    @property
    def best(self) -> tuple[np.ndarray, float]:
        """The best point so far, and its value."""
        return self._to_box(self._global_best), float(self._personal_best_values.min())

    def minimize(self, function: Callable[[np.ndarray], ArrayLike], generations: int) -> tuple[np.ndarray, float]:
        """Run `ask` and `tell` in a loop.

        Parameters
        ----------
        function : callable
            From points (members, n_dimensions) to their values (members,).
        generations : int
            How often it is called.

        Returns
        -------
        point : ndarray, shape (n_dimensions,)
            The best that was found.
        value : float
            Its value.
        """
        for _ in range(generations):
            self.tell(function(self.ask()))
        return self.best

    @abstractmethod
    def _advance(self, values: np.ndarray) -> np.ndarray:
        """Return the next generation in the unit cube, from the values (members,) of this one."""
