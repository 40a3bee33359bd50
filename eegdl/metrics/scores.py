"""Computes the scores of predictions, and how far to trust them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdl.metrics.chance import balanced_chance_level, chance_level, is_imbalanced
from eegdl.online.answers import predicted_classes

_Z = 1.959964  # the normal distribution's 97.5% quantile, for 95% intervals
_TINY = 1e-12  # a smaller difference is rounding
_MOST_UNITS_TO_ENUMERATE = 14  # with more, the sign-flip test draws its signs at random
_N_RANDOM_FLIPS = 9999


@dataclass(frozen=True)
class Scores:
    """The scores of a set of test predictions. Accuracies and shares are from 0 to 1.

    Attributes
    ----------
    accuracy : float
        The share of correct predictions.
    balanced_accuracy, sensitivity : float or None
        Both are the mean of each class's accuracy.
    kappa, kappa_se : float
        Cohen's kappa, and its large-sample standard error.
    specificity, roc_auc : float or None
        Means over the classes, each against the others that its model could choose.
    n_independent : int
        The separate trials or blocks, on which the interval and the thresholds rest.
    interval : list of float
        The lower and upper bound of Wilson's 95% interval for the accuracy.
    chance, chance_threshold : float
        The accuracy of always predicting the largest class, and that which guessing exceeds with p ≤ 0.05.
    lopsided : bool
        Whether the classes are imbalanced. Balanced accuracy then decides whether the score beats chance.
    balanced_chance, balanced_chance_threshold : float
        As `chance` and `chance_threshold`, for balanced accuracy.
    classes : list of str
        In the order of `confusion`.
    confusion : list of list of int, shape (n_classes, n_classes)
        Counts, with a row for each true class and a column for each predicted one.
    per_class : dict of dict
        Each class's `n_predictions`, `sensitivity`, `specificity` and `roc_auc`.
    n_unanswered : int
        The trials with the answer `none`. They count as wrong, and are not in `confusion`.
    """

    accuracy: float
    balanced_accuracy: float | None
    kappa: float
    kappa_se: float
    sensitivity: float | None
    specificity: float | None
    roc_auc: float | None
    n_independent: int
    interval: list[float]
    chance: float
    chance_threshold: float
    lopsided: bool
    balanced_chance: float
    balanced_chance_threshold: float
    classes: list[str]
    confusion: list[list[int]]
    per_class: dict[str, dict[str, Any]]
    n_unanswered: int = 0


def wilson_interval(accuracy: float, n: float) -> list[float]:
    """Return Wilson's 95% interval for an accuracy p on n independent trials.

    bounds = (p + z²/2n ∓ z √(p (1 - p) / n + (z / 2n)²)) / (1 + z²/n), with z = 1.96.
    """
    centre = accuracy + _Z**2 / (2 * n)
    half_width = _Z * np.sqrt(accuracy * (1 - accuracy) / n + (_Z / (2 * n)) ** 2)
    denominator = 1 + _Z**2 / n
    bounds = (centre - half_width, centre + half_width)
    return [float(np.clip(bound / denominator, 0, 1)) for bound in bounds]


def interval_of_the_mean(shares: Sequence[float]) -> list[float] | None:
    """Return Student's 95% interval for the mean of n people's scores, within 0 to 1; None for fewer than two.

    bounds = mean ∓ t s / √n, with their standard deviation s, and the 97.5% quantile t at n - 1 degrees of freedom.
    """
    if len(shares) < 2:
        return None
    from scipy.special import stdtrit

    half_width = stdtrit(len(shares) - 1, 0.975) * np.std(shares, ddof=1) / np.sqrt(len(shares))
    return [float(np.clip(np.mean(shares) + sign * half_width, 0, 1)) for sign in (-1, 1)]


def kappa(confusion: np.ndarray, n: float) -> tuple[float, float]:
    """Return Cohen's kappa, and its large-sample standard error (Fleiss, Cohen and Everitt) for `n` trials.

    The agreement expected by chance is taken within each stratum s, which holds the share w_s of the trials. With p_ij
    the shares of the cells of its table, r_i those of its rows and c_j those of its columns:

        observed = Σ_s w_s Σ_i p_ii        expected = Σ_s w_s Σ_i r_i c_i
        κ = (observed - expected) / (1 - expected)
        t_ij = [i = j] - (c_i + r_j) (1 - κ)
        error = √(Σ_s w_s (Σ_ij p_ij t_ij² - (Σ_ij p_ij t_ij)²) / n) / (1 - expected)

    Both are 0 where chance alone agrees on every trial.

    confusion: ([strata,] true classes, predicted classes), of counts.
    """
    tables = confusion.reshape(-1, *confusion.shape[-2:])
    stratum_shares = tables.sum((1, 2)) / tables.sum()
    cells = tables / tables.sum((1, 2), keepdims=True)
    rows = cells.sum(2)
    columns = cells.sum(1)
    expected = stratum_shares @ (rows * columns).sum(1)
    if expected >= 1 - _TINY:
        return 0.0, 0.0
    observed = stratum_shares @ cells.trace(axis1=1, axis2=2)
    value = (observed - expected) / (1 - expected)

    terms = np.eye(cells.shape[1]) - (columns[:, :, None] + rows[:, None]) * (1 - value)
    stratum_variances = (cells * terms**2).sum((1, 2)) - (cells * terms).sum((1, 2)) ** 2
    variance = max(stratum_shares @ stratum_variances, 0)
    return float(value), float(np.sqrt(variance / n) / (1 - expected))


def _roc_auc(is_positive: np.ndarray, scores: np.ndarray) -> float | None:
    """Return the area under the ROC curve; None unless there are both positives and negatives.

    area = (R - P (P + 1) / 2) / (P N), for P positives whose ranks sum to R, and N negatives. Ties share their mean
    rank.
    """
    n_positive = int(is_positive.sum())
    n_negative = int((~is_positive).sum())
    if not n_positive or not n_negative:
        return None
    if np.isnan(scores).any():
        return float("nan")
    ordered = np.sort(scores)
    ranks = (ordered.searchsorted(scores, "left") + ordered.searchsorted(scores, "right") + 1) / 2
    rank_sum = ranks[is_positive].sum()
    return float((rank_sum - n_positive * (n_positive + 1) / 2) / (n_positive * n_negative))


def _mean_or_none(values: np.ndarray) -> float | None:
    if not len(values):
        return None
    return float(np.mean(values))


def _per_class_scores(
    targets: np.ndarray, probabilities: np.ndarray, classes: tuple[str, ...], offered: np.ndarray
) -> dict[str, dict[str, Any]]:
    """Score each class against those trials of the others whose model could have chosen it."""
    predicted = predicted_classes(probabilities)
    per_class = {}
    for k, name in enumerate(classes):
        is_positive = targets == k
        is_negative = (targets != k) & offered[:, k]
        is_counted = is_positive | is_negative
        per_class[name] = {
            "n_predictions": int(is_positive.sum()),
            "sensitivity": _mean_or_none(predicted[is_positive] == k),
            "specificity": _mean_or_none(predicted[is_negative] != k),
            "roc_auc": _roc_auc(is_positive[is_counted], probabilities[is_counted, k]),
        }
    return per_class


def _mean_over_classes(per_class: dict[str, dict[str, Any]], key: str) -> float | None:
    values = [scores[key] for scores in per_class.values() if scores[key] is not None]
    return _mean_or_none(np.array(values, float))


def score(
    targets: np.ndarray,
    probabilities: np.ndarray,
    classes: tuple[str, ...],
    n_independent: int,
    offered: np.ndarray | None = None,
    seen_subjects: np.ndarray | None = None,
) -> Scores:
    """Score `probabilities` (trials, classes) against `targets` (trials,), which are indices into `classes`.

    n_independent: the separate trials or blocks. Repeats and windows of one block narrow no interval.
    offered: (trials, classes), True for those that each trial's model could choose.
    seen_subjects: (trials,), a number for each subject whom that model knew, and one for all others. Together with
    `offered` it makes the strata within which chance is taken.
    """
    if offered is None:
        offered = np.ones(probabilities.shape, bool)
    if seen_subjects is None:
        seen_subjects = np.zeros(len(targets), int)
    stratum_keys = np.c_[offered, seen_subjects]
    _, first_of_stratum, strata = np.unique(stratum_keys, axis=0, return_index=True, return_inverse=True)

    # A confusion table for each stratum. Its last class is "no answer", which is predicted as -1.
    predicted = predicted_classes(probabilities)
    tables = np.zeros((len(first_of_stratum), len(classes) + 1, len(classes) + 1), int)
    np.add.at(tables, (strata.ravel(), targets, predicted), 1)
    confusion = tables.sum(0)[:-1, :-1]
    class_counts = tables.sum(2)[:, :-1]

    per_class = _per_class_scores(targets, probabilities, classes, offered)
    sensitivity = _mean_over_classes(per_class, "sensitivity")
    accuracy = float(np.mean(predicted == targets))
    chance, threshold = chance_level(class_counts, n_independent)
    balanced_chance, balanced_threshold = balanced_chance_level(class_counts, n_independent)
    kappa_value, kappa_error = kappa(tables, n_independent)
    return Scores(
        accuracy=accuracy,
        balanced_accuracy=sensitivity,
        kappa=kappa_value,
        kappa_se=kappa_error,
        sensitivity=sensitivity,
        specificity=_mean_over_classes(per_class, "specificity"),
        roc_auc=_mean_over_classes(per_class, "roc_auc"),
        n_independent=n_independent,
        interval=wilson_interval(accuracy, n_independent),
        chance=chance,
        chance_threshold=threshold,
        lopsided=is_imbalanced(class_counts, offered[first_of_stratum]),
        balanced_chance=balanced_chance,
        balanced_chance_threshold=balanced_threshold,
        classes=list(classes),
        confusion=confusion.tolist(),
        per_class=per_class,
        n_unanswered=int(np.sum(predicted < 0)),
    )


def _count_as_extreme(flips: np.ndarray, differences: np.ndarray) -> int:
    """Count the rows of `flips` (patterns, units), where 0 flips a sign, whose sum is as far from 0 as the true one."""
    signs = 2 * flips - 1
    return int(np.sum(np.abs(signs @ differences) >= abs(differences.sum()) - 1e-9))


def _sign_flip_p(differences: np.ndarray) -> float:
    """Return the two-sided p = P(|Σ_u s_u d_u| >= |Σ_u d_u|), for the units' differences d_u and random signs s_u."""
    from scipy import stats

    differences = differences[np.abs(differences) > _TINY]
    n_units = len(differences)
    if not n_units:
        return 1.0
    if np.ptp(np.abs(differences)) < _TINY:  # all are of one size, so only the count of each sign matters
        return float(stats.binomtest(int(np.sum(differences > 0)), n_units).pvalue)
    if n_units <= _MOST_UNITS_TO_ENUMERATE:
        every_flip = (np.arange(2**n_units)[:, None] >> np.arange(n_units)) & 1  # the binary digits of each number
        return _count_as_extreme(every_flip, differences) / len(every_flip)
    random_flips = np.random.default_rng(0).integers(2, size=(_N_RANDOM_FLIPS, n_units), dtype=np.int8)
    return (_count_as_extreme(random_flips, differences) + 1) / (_N_RANDOM_FLIPS + 1)  # the true signs count too


def paired_test(first: np.ndarray, second: np.ndarray, units: np.ndarray, unit: str) -> dict[str, Any]:
    """Compare two models' hits on the same trials, by flipping the sign of each unit's difference in accuracy.

    With single trials as units this is McNemar's exact test. A paired t-test over the units stands beside it.

    first, second: (trials,), whether each model was right.
    units: (trials,), the number of each trial's subject or block. unit: what those are called in the result.
    """
    from scipy import stats

    unit_sizes = np.bincount(units)
    extra_hits = np.bincount(units, first.astype(float) - second)
    has_trials = unit_sizes > 0
    differences = extra_hits[has_trials] / unit_sizes[has_trials]
    p_t_test = None
    if np.ptp(differences) > _TINY:
        p_t_test = float(stats.ttest_1samp(differences, 0).pvalue)
    return {
        "difference": float(first.mean() - second.mean()),
        "p": _sign_flip_p(differences),
        "p_t_test": p_t_test,
        "unit": unit,
        "n": len(differences),
    }
