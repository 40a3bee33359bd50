"""Accepts labels as people hold them in Python: a vector, a column or one-hot rows, with or without gaps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError


class TrialLabels(NamedTuple):
    text: np.ndarray  # (trials,), with "" where a label is missing
    values: np.ndarray  # the distinct labels, sorted, in their own type


def _vector(labels: Any, n_trials: int) -> np.ndarray:
    is_sparse = hasattr(labels, "toarray")
    array = np.atleast_1d(labels.toarray() if is_sparse else labels)
    if array.size == n_trials or array.ndim == 1:
        return array.ravel()
    is_table = array.ndim == 2 and len(array) == n_trials and array.dtype.kind in "biuf"
    if is_table and np.isin(array, (0, 1)).all() and np.all(array.sum(1) == 1):
        column_names = np.asarray(getattr(labels, "columns", range(array.shape[1])))
        return column_names[array.argmax(1)]
    raise EegdlError(
        f"Found {n_trials} trials, and labels of shape {array.shape}. Give one label for each trial, or one-hot rows "
        "with a single 1 in each."
    )


def _is_missing(label: Any) -> bool:
    return label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT"))


def _as_text(label: Any) -> str:
    if isinstance(label, np.ndarray) and label.size == 1:  # as MATLAB's cells arrive
        label = label.item()
    if _is_missing(label):
        return ""
    if isinstance(label, bytes):
        return label.decode()
    return str(label)


def _is_text_with_gaps(labels: Any) -> bool:
    if not isinstance(labels, list | tuple):
        return False
    return any(map(_is_missing, labels)) and any(isinstance(label, str) for label in labels)


def as_labels(labels: Any, n_trials: int) -> TrialLabels:
    """Return a label for each trial.

    One-hot rows give their column's number, or its name in a data frame. Truth values give 0 and 1.
    """
    if _is_text_with_gaps(labels):
        labels = np.array(labels, object)  # NumPy would spell NaN out
    vector = _vector(labels, n_trials)
    if vector.dtype.kind == "b":
        vector = vector.astype(int)
    if vector.dtype.kind in "iuf":
        is_known = np.isfinite(vector)
        return TrialLabels(np.where(is_known, vector.astype(str), ""), np.unique(vector[is_known]))
    text = np.array([_as_text(label) for label in vector], str)
    return TrialLabels(text, np.unique(text[text != ""]))


def _spelling_key(name: str) -> str:
    return name.casefold().removesuffix(".0")


def spelled_as(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """Give labels the spelling of the class that they differ from only in letter case, or as 1 from 1.0."""
    class_of_key = {_spelling_key(name): name for name in classes}
    spelled = []
    for label in labels.tolist():
        if label not in classes:
            label = class_of_key.get(_spelling_key(label), label)
        spelled.append(label)
    return np.array(spelled, str)
