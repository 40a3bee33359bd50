"""Scores, and how far to trust them."""

from typing import Any

import numpy as np
from scipy import stats

_Z = 1.959964


def wilson_interval(accuracy: float, n: float) -> list[float]:
    centre, spread = accuracy + _Z**2 / (2 * n), _Z * np.sqrt(accuracy * (1 - accuracy) / n + (_Z / (2 * n)) ** 2)
    return [float(np.clip((centre + sign * spread) / (1 + _Z**2 / n), 0, 1)) for sign in (-1, 1)]


def chance_threshold(chance: float, n: int) -> float:
    """The accuracy that guessing exceeds at most one time in twenty."""
    return float(stats.binom.ppf(0.95, n, chance) / n)


def kappa(confusion: np.ndarray, n: float) -> tuple[float, float]:
    """Cohen's kappa, and its large-sample standard error (Fleiss, Cohen and Everitt) for `n` trials."""
    p = confusion / confusion.sum()
    rows, columns = p.sum(1), p.sum(0)
    expected = rows @ columns
    if expected >= 1:
        return 0.0, 0.0
    value = (np.trace(p) - expected) / (1 - expected)
    terms = np.eye(len(p)) - (columns[:, None] + rows) * (1 - value)
    variance = ((p * terms**2).sum() - (value - expected * (1 - value)) ** 2) / (n * (1 - expected) ** 2)
    return float(value), float(np.sqrt(max(variance, 0)))


def _auc(inside: np.ndarray, scores: np.ndarray) -> float | None:
    positives, negatives = int(inside.sum()), int((~inside).sum())
    if not positives or not negatives:
        return None
    return float((stats.rankdata(scores)[inside].sum() - positives * (positives + 1) / 2) / (positives * negatives))


def score(targets: np.ndarray, probabilities: np.ndarray, classes: tuple[str, ...], independent: int) -> dict[str, Any]:
    """`independent` counts the separate trials or blocks: repeats and windows of one block narrow no interval."""
    confusion = np.zeros((len(classes), len(classes)), int)
    np.add.at(confusion, (targets, probabilities.argmax(1)), 1)
    counts, total, per_class = confusion.sum(1), len(targets), {}
    for k, name in enumerate(classes):
        others, false_alarms = total - counts[k], confusion[:, k].sum() - confusion[k, k]
        per_class[name] = {
            "n_predictions": int(counts[k]),
            "sensitivity": float(confusion[k, k] / counts[k]) if counts[k] else None,
            "specificity": float(1 - false_alarms / others) if others else None,
            "roc_auc": _auc(targets == k, probabilities[:, k]),
        }

    def mean(key: str) -> float | None:
        values = [entry[key] for entry in per_class.values() if entry[key] is not None]
        return float(np.mean(np.array(values, float))) if values else None

    accuracy, chance = float(np.trace(confusion) / total), float(counts.max() / total)
    value, error = kappa(confusion, independent)
    return {
        "accuracy": accuracy,
        "balanced_accuracy": mean("sensitivity"),
        "kappa": value,
        "kappa_se": error,
        "sensitivity": mean("sensitivity"),
        "specificity": mean("specificity"),
        "roc_auc": mean("roc_auc"),
        "n_independent": independent,
        "interval": wilson_interval(accuracy, independent),
        "chance": chance,
        "chance_threshold": chance_threshold(chance, independent),
        "classes": list(classes),
        "confusion": confusion.tolist(),
        "per_class": per_class,
    }


def paired_test(first: np.ndarray, second: np.ndarray, units: np.ndarray, unit: str) -> dict[str, Any]:
    """Compare two models' hits on the same trials, by flipping the sign of each unit's difference.

    With single trials as units this is McNemar's exact test. A paired t-test over the units stands beside it.
    """
    sizes = np.bincount(units)
    differences = (np.bincount(units, first.astype(float) - second) / np.maximum(sizes, 1))[sizes > 0]
    moved, p, p_t = differences[np.abs(differences) > 1e-12], 1.0, None
    if len(moved) and np.ptp(np.abs(moved)) < 1e-12:
        p = stats.binomtest(int(np.sum(moved > 0)), len(moved)).pvalue
    elif len(moved):
        exact = len(moved) <= 14
        bits = (np.arange(2 ** len(moved))[:, None] >> np.arange(len(moved))) & 1 if exact else None
        signs = (
            2 * (np.random.default_rng(0).integers(2, size=(9999, len(moved)), dtype=np.int8) if bits is None else bits)
            - 1
        )
        p = (np.sum(np.abs(signs @ moved) >= abs(moved.sum()) - 1e-9) + (not exact)) / (len(signs) + (not exact))
    if np.ptp(differences) > 1e-12:
        p_t = float(stats.ttest_1samp(differences, 0).pvalue)
    difference = float(first.mean() - second.mean())
    return {"difference": difference, "p": float(p), "p_t_test": p_t, "unit": unit, "n": len(differences)}
