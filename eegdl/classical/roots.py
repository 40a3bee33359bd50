"""Classify by where polynomials have roots (Naebi and Feng 2023, section 2.4.2)."""

import numpy as np

from eegdl.classical.base import ScoringClassifier, Stateless


def root_intervals(coefficients: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Mark the intervals of `grid` across which Chebyshev series (..., coefficients) change sign."""
    degree = coefficients.shape[-1] - 1
    values = coefficients @ np.polynomial.chebyshev.chebvander(grid, degree).T
    return np.diff(values > 0, axis=-1)


class RootIntervals(Stateless):
    """Mark with 1 each interval of `step` samples in which a window's polynomial changes sign, and the others with 0.

    Maps (trials, rows, coefficients, windows) to (trials, rows * windows * intervals).
    """

    def __init__(self, step: float = 0.5) -> None:
        self.step = step

    def transform(self, x: np.ndarray) -> np.ndarray:
        if x.ndim != 4:
            raise ValueError("root intervals need `features: formula`")
        n_intervals = round((x.shape[2] - 1) / self.step)  # a window has as many samples as coefficients
        has_root = root_intervals(x.swapaxes(2, 3), np.linspace(-1, 1, n_intervals + 1))
        return has_root.reshape(len(x), -1).astype(float)


class SharedIntervals(ScoringClassifier):
    """A class is the intervals that its trials share most, as many as a trial has roots; the nearest class wins.

    A class's score is the number of its intervals in which the trial has a root, over the square root of their number.
    """

    def _learn(self, x: np.ndarray, targets: np.ndarray) -> None:
        shares = np.stack([x[targets == target].mean(0) for target in range(len(self.classes_))])
        most_shared_first = (-shares).argsort(1, kind="stable")
        ranks = most_shared_first.argsort(1)
        roots_per_trial = max(1, x.sum(1).mean())
        self.intervals_ = (ranks < roots_per_trial).astype(float)

    def _scores(self, x: np.ndarray) -> np.ndarray:
        intervals_per_class = self.intervals_[0].sum()
        return x @ self.intervals_.T / np.sqrt(intervals_per_class)
