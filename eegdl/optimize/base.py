"""The interface that all optimisers share."""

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
        self.low, self.high = np.broadcast_arrays(np.atleast_1d(np.asarray(low, float)), np.asarray(high, float))
        if members < 2 or not np.all(self.low < self.high):
            raise EegdlError("An optimiser needs at least 2 members, and each low bound under its high bound.")
        self.rng = np.random.default_rng(seed)
        self._points = self.rng.random((members, len(self.low)))
        self._own_best = self._points.copy()
        self._own_values = np.full(members, np.inf)

    def ask(self) -> np.ndarray:
        """Return this generation's points.

        Returns
        -------
        ndarray, shape (members, n_dimensions)
            They stay the same until `tell` is called.
        """
        return self.low + self._points * (self.high - self.low)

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
        told = np.nan_to_num(np.asarray(values, float), nan=np.inf, posinf=np.inf)
        if told.shape != self._own_values.shape:
            raise EegdlError(f"Expected {len(self._own_values)} values, one for each member, found {told.shape}.")
        better = told <= self._own_values
        self._own_best[better] = self._points[better]
        self._own_values[better] = told[better]
        self._points = np.clip(self._advance(told), 0, 1)

    @property
    def best(self) -> tuple[np.ndarray, float]:
        """The best point so far, and its value."""
        member = self._own_values.argmin()
        return self.low + self._own_best[member] * (self.high - self.low), float(self._own_values[member])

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
        """Return the next generation."""
