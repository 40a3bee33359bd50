"""Scores, and how far to trust them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdl.metrics.chance import balanced_chance_level, chance_level, is_imbalanced
from eegdl.online.answers import predicted_classes

_Z = 1.959964


@dataclass(frozen=True)
class Scores:
    """docs/scores.md explains each."""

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
    centre = accuracy + _Z**2 / (2 * n)
    spread = _Z * np.sqrt(accuracy * (1 - accuracy) / n + (_Z / (2 * n)) ** 2)
    return [float(np.clip((centre + sign * spread) / (1 + _Z**2 / n), 0, 1)) for sign in (-1, 1)]


def kappa(confusion: np.ndarray, n: float) -> tuple[float, float]:
    """Cohen's kappa, and its large-sample standard error (Fleiss, Cohen and Everitt) for `n` trials.

    confusion: ([strata,] classes, classes). The agreement expected by chance is taken within each stratum.
    """
    tables = confusion.reshape(-1, *confusion.shape[-2:])
    weights = tables.sum((1, 2)) / tables.sum()
    p = tables / tables.sum((1, 2), keepdims=True)
    rows = p.sum(2)
    columns = p.sum(1)
    expected = weights @ (rows * columns).sum(1)
    if expected >= 1 - 1e-12:
        return 0.0, 0.0
    value = (weights @ p.trace(axis1=1, axis2=2) - expected) / (1 - expected)
    terms = np.eye(p.shape[1]) - (columns[:, :, None] + rows[:, None]) * (1 - value)
    spread = weights @ ((p * terms**2).sum((1, 2)) - (p * terms).sum((1, 2)) ** 2)
    return float(value), float(np.sqrt(max(spread, 0) / n) / (1 - expected))


def _auc(inside: np.ndarray, scores: np.ndarray) -> float | None:
    positives = int(inside.sum())
    negatives = int((~inside).sum())
    if not positives or not negatives:
        return None
    if np.isnan(scores).any():
        return float("nan")
    ordered = np.sort(scores)
    ranks = (ordered.searchsorted(scores, "left") + ordered.searchsorted(scores, "right") + 1) / 2
    return float((ranks[inside].sum() - positives * (positives + 1) / 2) / (positives * negatives))


def score(
    targets: np.ndarray,
    probabilities: np.ndarray,
    classes: tuple[str, ...],
    independent: int,
    offered: np.ndarray | None = None,
    people: np.ndarray | None = None,
) -> Scores:
    """`independent` counts the separate trials or blocks: repeats and windows of one block narrow no interval.

    offered: (trials, classes), those that each trial's model could choose. people: a number for each person whom
    that model knew. Together they make the strata within which chance is taken.
    """
    offered = np.ones(probabilities.shape, bool) if offered is None else offered
    keys = np.c_[offered, np.zeros(len(targets), int) if people is None else people]
    _, firsts, strata = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    predicted = predicted_classes(probabilities)
    tables = np.zeros((len(firsts), len(classes) + 1, len(classes) + 1), int)  # the last class is "no answer"
    np.add.at(tables, (strata.ravel(), targets, predicted), 1)
    confusion = tables.sum(0)[:-1, :-1]
    per_class = {}
    for k, name in enumerate(classes):
        is_class = targets == k
        others = (targets != k) & offered[:, k]
        per_class[name] = {
            "n_predictions": int(is_class.sum()),
            "sensitivity": float(np.mean(predicted[is_class] == k)) if is_class.any() else None,
            "specificity": float(np.mean(predicted[others] != k)) if others.any() else None,
            "roc_auc": _auc(is_class[is_class | others], probabilities[is_class | others, k]),
        }

    def mean(key: str) -> float | None:
        values = [entry[key] for entry in per_class.values() if entry[key] is not None]
        return float(np.mean(np.array(values, float))) if values else None

    accuracy = float(np.mean(predicted == targets))
    counts = tables.sum(2)[:, :-1]
    chance, threshold = chance_level(counts, independent)
    balanced_chance, balanced_threshold = balanced_chance_level(counts, independent)
    value, error = kappa(tables, independent)
    return Scores(
        accuracy=accuracy,
        balanced_accuracy=mean("sensitivity"),
        kappa=value,
        kappa_se=error,
        sensitivity=mean("sensitivity"),
        specificity=mean("specificity"),
        roc_auc=mean("roc_auc"),
        n_independent=independent,
        interval=wilson_interval(accuracy, independent),
        chance=chance,
        chance_threshold=threshold,
        lopsided=is_imbalanced(counts, offered[firsts]),
        balanced_chance=balanced_chance,
        balanced_chance_threshold=balanced_threshold,
        classes=list(classes),
        confusion=confusion.tolist(),
        per_class=per_class,
        n_unanswered=int(np.sum(predicted < 0)),
    )


def paired_test(first: np.ndarray, second: np.ndarray, units: np.ndarray, unit: str) -> dict[str, Any]:
    """Compare two models' hits on the same trials, by flipping the sign of each unit's difference.

    With single trials as units this is McNemar's exact test. A paired t-test over the units stands beside it.
    """
    from scipy import stats

    sizes = np.bincount(units)
    differences = (np.bincount(units, first.astype(float) - second) / np.maximum(sizes, 1))[sizes > 0]
    moved = differences[np.abs(differences) > 1e-12]
    p = 1.0
    p_t = None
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
