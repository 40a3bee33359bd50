"""What guessing scores.

A model can only choose among the classes that it was trained on, and can favour the usual class of a person whom it
knows. So chance is taken within strata: sets of test trials that share that choice.
"""

from collections.abc import Sequence

import numpy as np

_DRAWS = 20_000


def _binomial(n: int, p: float) -> np.ndarray:
    """The probabilities of 0 to n hits. Importing SciPy's statistics for this would take two seconds."""
    hits = np.arange(n + 1)
    if p in (0, 1):
        return np.asarray(hits == n * p, float)
    log_factorials = np.log(np.maximum(hits, 1)).cumsum()
    log_ways = log_factorials[n] - log_factorials - log_factorials[::-1]
    return np.asarray(np.exp(log_ways + hits * np.log(p) + (n - hits) * np.log1p(-p)))


def chance_threshold(chance: float | Sequence[float], n: int | Sequence[int]) -> float:
    """The accuracy that guessing exceeds at most one time in twenty; one chance and count, or one for each stratum."""
    hits = np.ones(1)
    for p, count in zip(np.atleast_1d(chance), np.atleast_1d(n), strict=True):
        hits = np.convolve(hits, _binomial(count, p))
    return float(np.searchsorted(hits.cumsum(), 0.95 - 1e-12) / (len(hits) - 1))


def _separate(counts: np.ndarray, independent: int) -> np.ndarray:
    return np.where(counts > 0, np.maximum(1, np.rint(counts * independent / counts.sum())), 0).astype(int)


def chance_level(counts: np.ndarray, independent: int) -> tuple[float, float]:
    """The accuracy of always naming a stratum's largest class, and its threshold. counts: (strata, classes)."""
    sizes = counts.sum(1)
    threshold = chance_threshold((counts.max(1) / sizes).tolist(), _separate(sizes, independent).tolist())
    return float(counts.max(1).sum() / sizes.sum()), threshold


def balanced_chance_level(counts: np.ndarray, independent: int) -> tuple[float, float]:
    """The same for balanced accuracy, of a guess among the classes that a stratum's test trials have."""
    counts = _separate(counts[:, counts.any(0)], independent)
    guess = 1 / np.count_nonzero(counts, axis=1)[:, None]
    rng = np.random.default_rng(0)
    hits = sum(rng.binomial(row, p, (_DRAWS, len(row))) for row, p in zip(counts, guess, strict=True))
    scores = (hits / counts.sum(0)).mean(1)
    return float(((counts * guess).sum(0) / counts.sum(0)).mean()), float(np.quantile(scores, 0.95, method="higher"))


def is_imbalanced(counts: np.ndarray, offered: np.ndarray) -> bool:
    """Whether a class on offer has under two thirds of the trials of another, among strata with the same choice."""
    choices = np.unique(offered, axis=0)
    totals = [counts[(offered == choice).all(1)].sum(0)[choice] for choice in choices]
    return any(3 * total.min() < 2 * total.max() for total in totals)
