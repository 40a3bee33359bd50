"""The rivals in Naebi et al. (2021), with the settings of its table 3."""

import numpy as np
from numpy.typing import ArrayLike

from eegdl.optimize.base import Optimizer


class GA(Optimizer):
    """A genetic algorithm, with tournaments and one-point crossover at a rate of 0.8.

    A gene mutates at a rate of 0.01, or more in few dimensions. The best tenth of each generation survives.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    Examples
    --------
    >>> from eegdl.optimize import GA
    >>> point, value = GA([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    def _advance(self, values: np.ndarray) -> np.ndarray:
        members, dimensions = self._points.shape
        drawn = self.rng.integers(members, size=(2, 2, members))
        mother, father = self._points[np.where(values[drawn[0]] <= values[drawn[1]], drawn[0], drawn[1])]
        cut = np.where(self.rng.random(members) < 0.8, self.rng.integers(dimensions, size=members), dimensions)
        children = np.where(np.arange(dimensions) < cut[:, None], mother, father)
        mutated = self.rng.random(children.shape) < max(0.01, 0.35 / dimensions)
        children = np.where(mutated, self.rng.random(children.shape), children)
        elite = values.argsort()[: max(1, members // 10)]
        children[: len(elite)] = self._points[elite]
        return children


class PSO(Optimizer):
    """Particle swarm optimisation, with an inertia of 0.6, and cognitive and social weights of 1.8.

    A particle's speed is limited to a fifth of the box.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    Examples
    --------
    >>> from eegdl.optimize import PSO
    >>> point, value = PSO([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, *, members: int = 40, seed: int | None = None) -> None:
        super().__init__(low, high, members=members, seed=seed)
        self._velocity = np.zeros_like(self._points)

    def _advance(self, values: np.ndarray) -> np.ndarray:
        cognitive, social = 1.8 * self.rng.random((2, *self._points.shape))
        pull = cognitive * (self._own_best - self._points) + social * (
            self._own_best[self._own_values.argmin()] - self._points
        )
        self._velocity = np.clip(0.6 * self._velocity + pull, -0.2, 0.2)
        target = self._points + self._velocity
        self._velocity[(target < 0) | (target > 1)] *= -0.5  # or the swarm sticks to a wall
        return target


class QGA(Optimizer):
    """A quantum genetic algorithm, with 16 qubits for each coordinate, in Gray code.

    Each qubit is rotated toward the best observation so far.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    Examples
    --------
    >>> from eegdl.optimize import QGA
    >>> point, value = QGA([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    _BITS = 16
    _ROTATION = 0.02 * np.pi
    _LEAST = 0.04

    def __init__(self, low: ArrayLike, high: ArrayLike, *, members: int = 40, seed: int | None = None) -> None:
        super().__init__(low, high, members=members, seed=seed)
        self._angles = np.full((*self._points.shape, self._BITS), np.pi / 4)
        self._shifts = np.arange(self._BITS - 1, -1, -1)

    def _encode(self, points: np.ndarray) -> np.ndarray:
        whole = np.round(points * (2**self._BITS - 1)).astype(int)[..., None]
        return ((whole ^ (whole >> 1)) >> self._shifts) & 1

    def _advance(self, values: np.ndarray) -> np.ndarray:
        toward = self._encode(self._own_best[self._own_values.argmin()]) - self._encode(self._points)
        self._angles = np.clip(self._angles + self._ROTATION * toward, self._LEAST, np.pi / 2 - self._LEAST)
        gray = self.rng.random(self._angles.shape) < np.sin(self._angles) ** 2
        return (np.logical_xor.accumulate(gray, -1) @ (1 << self._shifts)) / (2**self._BITS - 1)
