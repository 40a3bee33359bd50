"""Minimise by the Bond Graph Algorithm's rivals in Naebi et al. (2021), with the settings of its table 3."""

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

    References
    ----------
    Naebi et al. (2021). Dimension reduction using new bond graph algorithm and deep learning pooling on EEG signals
    for BCI. Applied Sciences 11, 8761. It compares the Bond Graph Algorithm with this one.

    Examples
    --------
    >>> from eegdl.optimize import GA
    >>> point, value = GA([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    _CROSSOVER_RATE = 0.8
    _MUTATION_RATE = 0.01
    _LEAST_MUTATIONS = 0.35  # in a child, on average
    _MEMBERS_PER_ELITE = 10

    def _choose_parents(self, values: np.ndarray) -> np.ndarray:
        """Return (2, members, n_dimensions): each child's two parents, each the better of two random members."""
        n_members = len(values)
        first, second = self.rng.integers(n_members, size=(2, 2, n_members))
        winners = np.where(values[first] <= values[second], first, second)
        return self._points[winners]

    def _cross_over(self, mothers: np.ndarray, fathers: np.ndarray) -> np.ndarray:
        """Return children with the mother's genes before a random cut, and the father's from there on."""
        n_members, n_dimensions = mothers.shape
        is_crossed = self.rng.random(n_members) < self._CROSSOVER_RATE
        cuts = np.where(is_crossed, self.rng.integers(n_dimensions, size=n_members), n_dimensions)
        return np.where(np.arange(n_dimensions) < cuts[:, None], mothers, fathers)

    def _mutate(self, children: np.ndarray) -> np.ndarray:
        rate = max(self._MUTATION_RATE, self._LEAST_MUTATIONS / children.shape[1])
        is_mutated = self.rng.random(children.shape) < rate
        return np.where(is_mutated, self.rng.random(children.shape), children)

    def _advance(self, values: np.ndarray) -> np.ndarray:
        mothers, fathers = self._choose_parents(values)
        children = self._mutate(self._cross_over(mothers, fathers))
        n_elite = max(1, len(values) // self._MEMBERS_PER_ELITE)
        children[:n_elite] = self._points[values.argsort()[:n_elite]]
        return children


class PSO(Optimizer):
    """Particle swarm optimisation, with an inertia of 0.6, and cognitive and social weights of 1.8.

    A particle at x gets the velocity 0.6 v + 1.8 r (p - x) + 1.8 s (g - x). Here v is its last velocity, p its own best
    point and g the swarm's, and r and s are drawn from [0, 1). Its speed is limited to a fifth of the box.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    References
    ----------
    Naebi et al. (2021). Dimension reduction using new bond graph algorithm and deep learning pooling on EEG signals
    for BCI. Applied Sciences 11, 8761. It compares the Bond Graph Algorithm with this one.

    Examples
    --------
    >>> from eegdl.optimize import PSO
    >>> point, value = PSO([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    _INERTIA = 0.6
    _ATTRACTION = 1.8
    _TOP_SPEED = 0.2
    _REBOUND = 0.5

    def __init__(self, low: ArrayLike, high: ArrayLike, *, members: int = 40, seed: int | None = None) -> None:
        super().__init__(low, high, members=members, seed=seed)
        self._velocity = np.zeros_like(self._points)

    def _advance(self, values: np.ndarray) -> np.ndarray:
        cognitive, social = self._ATTRACTION * self.rng.random((2, *self._points.shape))
        pull = cognitive * (self._personal_best - self._points) + social * (self._global_best - self._points)
        self._velocity = np.clip(self._INERTIA * self._velocity + pull, -self._TOP_SPEED, self._TOP_SPEED)
        targets = self._points + self._velocity
        hits_wall = (targets < 0) | (targets > 1)
        self._velocity[hits_wall] *= -self._REBOUND  # or the swarm sticks to the wall
        return targets


class QGA(Optimizer):
    """A quantum genetic algorithm, with 16 qubits for each coordinate, in Gray code.

    A qubit at the angle a is observed as 1 with the probability sin(a)^2. Each is rotated toward the best observation
    so far.

    Parameters
    ----------
    low, high : float or array, shape (n_dimensions,)
        The corners of the box that is searched.
    members : int
        The points in each generation.
    seed : int, optional
        The same seed gives the same search.

    References
    ----------
    Naebi et al. (2021). Dimension reduction using new bond graph algorithm and deep learning pooling on EEG signals
    for BCI. Applied Sciences 11, 8761. It compares the Bond Graph Algorithm with this one.

    Examples
    --------
    >>> from eegdl.optimize import QGA
    >>> point, value = QGA([-5, -5], [5, 5], seed=0).minimize(lambda x: ((x - 1) ** 2).sum(1), generations=100)
    >>> point.round().tolist()
    [1.0, 1.0]
    """

    _BITS = 16
    _LARGEST_CODE = 2**_BITS - 1
    _ROTATION = 0.02 * np.pi
    _LEAST_ANGLE = 0.04  # from a certain 0 or 1, so that each bit can still change

    def __init__(self, low: ArrayLike, high: ArrayLike, *, members: int = 40, seed: int | None = None) -> None:
        super().__init__(low, high, members=members, seed=seed)
        self._angles = np.full((*self._points.shape, self._BITS), np.pi / 4)
        self._bit_places = np.arange(self._BITS - 1, -1, -1)  # the most significant bit comes first

    def _to_gray(self, points: np.ndarray) -> np.ndarray:
        """Turn coordinates (...) from 0 to 1 into the bits (..., bits) of their Gray code."""
        codes = np.round(points * self._LARGEST_CODE).astype(int)[..., None]
        gray_codes = codes ^ (codes >> 1)
        return (gray_codes >> self._bit_places) & 1

    def _from_gray(self, gray_bits: np.ndarray) -> np.ndarray:
        binary_bits = np.logical_xor.accumulate(gray_bits, -1)
        return (binary_bits @ (1 << self._bit_places)) / self._LARGEST_CODE

    def _advance(self, values: np.ndarray) -> np.ndarray:
        directions = self._to_gray(self._global_best) - self._to_gray(self._points)
        rotated = self._angles + self._ROTATION * directions
        self._angles = np.clip(rotated, self._LEAST_ANGLE, np.pi / 2 - self._LEAST_ANGLE)
        observed_bits = self.rng.random(self._angles.shape) < np.sin(self._angles) ** 2
        return self._from_gray(observed_bits)
