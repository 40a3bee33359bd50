"""Classifying by where polynomials have roots (Naebi and Feng 2023, section 2.4.2)."""

import numpy as np

from eegdl.classical.base import ScoringClassifier, Stateless


def root_intervals(coefficients: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Mark the intervals of `grid` across which Chebyshev series (..., coefficients) change sign."""
    values = coefficients @ np.polynomial.chebyshev.chebvander(grid, coefficients.shape[-1] - 1).T
    return np.diff(values > 0, axis=-1)


class RootIntervals(Stateless):
    """(trials, rows, coefficients, windows) to 0 or 1 for each interval of `step` samples in each window."""

    def __init__(self, step: float = 0.5) -> None:
        self.step = step

    def transform(self, x: np.ndarray) -> np.ndarray:
        if x.ndim != 4:
            raise ValueError("root intervals need `features: formula`")
        grid = np.linspace(-1, 1, round((x.shape[2] - 1) / self.step) + 1)
        return root_intervals(x.swapaxes(2, 3), grid).reshape(len(x), -1).astype(float)


class SharedIntervals(ScoringClassifier):
    """A class is the intervals that its trials share most, as many as a trial has roots; the nearest class wins."""

    def _learn(self, x: np.ndarray, targets: np.ndarray) -> None:
        shares = np.stack([x[targets == k].mean(0) for k in range(len(self.classes_))])
        ranks = (-shares).argsort(1, kind="stable").argsort(1)
        self.intervals_ = (ranks < max(1, x.sum(1).mean())).astype(float)

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return x @ self.intervals_.T / np.sqrt(self.intervals_[0].sum())
