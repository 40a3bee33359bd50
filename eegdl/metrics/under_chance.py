"""Notices scores so far under chance that labels or electrodes are likely swapped."""

from collections.abc import Mapping
from typing import Any

from eegdl.errors import listing

_FALSE_ALARMS = 0.005  # the share of runs on noise that may get the hint, for each kind of part that is looked at
_LEAST_KAPPA = -0.2  # folds of few trials score a little under chance by themselves, however many they are
_CAUSES = (
    "A model that is wrong so reliably has found something. Check that the labels are not swapped (--events), and "
    "that no electrodes of the left and right are, in some of the files."
)


def is_far_under_chance(accuracy: float, kappa: float, n_independent: int, n_looks: int = 1) -> bool:
    """Return whether guessing would hardly score so low, by a binomial test that allows for `n_looks` such tests.

    Guesses in the model's own shares agree with the labels at the rate (accuracy - kappa) / (1 - kappa).
    """
    if kappa > _LEAST_KAPPA:
        return False
    from scipy.special import bdtr

    by_guessing = (accuracy - kappa) / (1 - kappa)
    return bool(bdtr(round(accuracy * n_independent), n_independent, by_guessing) < _FALSE_ALARMS / n_looks)


def hint(finding: str) -> str:
    return f"{finding}, far under chance. {_CAUSES}"


def under_chance_remark(metrics: Mapping[str, Any]) -> str | None:
    """Return a hint if the whole score in `metrics.json` is far under chance, or else a subject's or a fold's."""
    if metrics["accuracy"] is None:
        return None
    whole = {"": metrics}
    subjects = {f" on subject {name}": scores for name, scores in metrics["per_subject"].items()}
    folds = {f" on {scores['fold']}": scores for scores in metrics["per_fold"]}
    for parts in (whole, subjects, folds):
        findings = [
            f"{scores['accuracy']:.1%}{where}"
            for where, scores in parts.items()
            if is_far_under_chance(scores["accuracy"], scores["kappa"], scores["n_independent"], len(parts))
        ]
        if findings:
            return hint(f"{metrics['model']} scores {listing(findings, 4)}")
    return None
