"""Computes what guessing scores.

A model can only choose among the classes that it was trained on, and can favour the usual class of a person whom it
knows. So chance is taken within strata: sets of test trials that share that choice.
"""

from collections.abc import Sequence

import numpy as np

_CONFIDENCE = 0.95  # guessing exceeds a threshold at most one time in twenty
_N_DRAWS = 20_000  # simulated tests, for the threshold of balanced accuracy


def _binomial_pmf(n: int, p: float) -> np.ndarray:
    """Return P(k hits) = C(n, k) p^k (1 - p)^(n - k) for k = 0 to n, where each of n trials hits with probability p.

    Importing SciPy's statistics for this would take two seconds.
    """
    hits = np.arange(n + 1)
    if p in (0, 1):
        return np.asarray(hits == n * p, float)
    log_factorials = np.log(np.maximum(hits, 1)).cumsum()
    log_coefficients = log_factorials[n] - log_factorials - log_factorials[::-1]
    return np.asarray(np.exp(log_coefficients + hits * np.log(p) + (n - hits) * np.log1p(-p)))


def chance_threshold(chance: float | Sequence[float], n: int | Sequence[int]) -> float:
    """Return the accuracy that guessing exceeds at most one time in twenty.

    It is the 95% quantile of Σ_s Binomial(n_s, chance_s) / Σ_s n_s, over the strata s.

    chance, n: the probability of a hit and the number of trials; one of each, or one for each stratum.
    """
    hits_pmf = np.ones(1)
    for stratum_chance, stratum_size in zip(np.atleast_1d(chance), np.atleast_1d(n), strict=True):
        hits_pmf = np.convolve(hits_pmf, _binomial_pmf(stratum_size, stratum_chance))
    n_trials = len(hits_pmf) - 1
    threshold_hits = np.searchsorted(hits_pmf.cumsum(), _CONFIDENCE - 1e-12)
    return float(threshold_hits / n_trials)


def _independent_counts(counts: np.ndarray, n_independent: int) -> np.ndarray:
    """Scale counts of predictions to a total of about `n_independent`. A count above 0 stays at 1 or more."""
    scaled = np.rint(counts * n_independent / counts.sum())
    return np.where(counts > 0, np.maximum(1, scaled), 0).astype(int)


def chance_level(counts: np.ndarray, n_independent: int) -> tuple[float, float]:
    """Return the accuracy of always naming a stratum's largest class, and the threshold of that guess.

    counts: (strata, classes), the test predictions by their true class.
    n_independent: the separate trials or blocks among them.
    """
    stratum_sizes = counts.sum(1)
    largest_class = counts.max(1)
    stratum_chances = largest_class / stratum_sizes
    independent_sizes = _independent_counts(stratum_sizes, n_independent)
    chance = float(largest_class.sum() / stratum_sizes.sum())
    return chance, chance_threshold(stratum_chances.tolist(), independent_sizes.tolist())


def balanced_chance_level(counts: np.ndarray, n_independent: int) -> tuple[float, float]:
    """Return the balanced accuracy of a guess among the classes that a stratum's test trials have, and its threshold.

    chance = mean over the classes c of (Σ_s n_sc / K_s) / Σ_s n_sc, where stratum s has K_s classes and n_sc
    independent trials of class c. The threshold is the 95% quantile of simulated guesses.

    counts, n_independent: as for `chance_level`.
    """
    is_tested = counts.any(0)
    counts = _independent_counts(counts[:, is_tested], n_independent)
    class_sizes = counts.sum(0)
    hit_probabilities = 1 / np.count_nonzero(counts, axis=1)[:, None]
    chance = ((counts * hit_probabilities).sum(0) / class_sizes).mean()

    rng = np.random.default_rng(0)
    hits = np.zeros((_N_DRAWS, len(class_sizes)), int)
    for stratum_counts, hit_probability in zip(counts, hit_probabilities, strict=True):
        hits += rng.binomial(stratum_counts, hit_probability, hits.shape)
    balanced_accuracies = (hits / class_sizes).mean(1)
    return float(chance), float(np.quantile(balanced_accuracies, _CONFIDENCE, method="higher"))


def is_imbalanced(counts: np.ndarray, offered: np.ndarray) -> bool:
    """Return whether a class on offer has under two thirds of the trials of another, among strata with one choice.

    counts: (strata, classes), of test predictions. offered: (strata, classes), True where the model had that class.
    """
    for choice in np.unique(offered, axis=0):
        has_this_choice = (offered == choice).all(1)
        class_sizes = counts[has_this_choice].sum(0)[choice]
        if 3 * class_sizes.min() < 2 * class_sizes.max():
            return True
    return False
