"""Labels as people hold them in Python: a vector, a column or one-hot rows, with or without gaps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError


class GivenLabels(NamedTuple):
    """text: (trials,), with "" where a label is missing. values: the distinct labels, sorted, in their own type."""

    text: np.ndarray
    values: np.ndarray


def _vector(labels: Any, n_trials: int) -> np.ndarray:
    array = np.atleast_1d(labels.toarray() if hasattr(labels, "toarray") else labels)
    if array.size == n_trials or array.ndim == 1:
        return array.ravel()
    is_table = array.ndim == 2 and len(array) == n_trials and array.dtype.kind in "biuf"
    if is_table and np.isin(array, (0, 1)).all() and np.all(array.sum(1) == 1):
        return np.asarray(getattr(labels, "columns", range(array.shape[1])))[array.argmax(1)]
    raise EegdlError(
        f"Found {n_trials} trials, and labels of shape {array.shape}. Give one label for each trial, or one-hot rows "
        "with a single 1 in each."
    )


def _is_missing(label: Any) -> bool:
    return label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT"))


def _as_text(label: Any) -> str:
    """MATLAB's cells arrive as arrays of one item."""
    label = label.item() if isinstance(label, np.ndarray) and label.size == 1 else label
    if _is_missing(label):
        return ""
    return label.decode() if isinstance(label, bytes) else str(label)


def as_labels(labels: Any, n_trials: int) -> GivenLabels:
    """One-hot rows give their column's number, or its name in a data frame. Truth values give 0 and 1."""
    if isinstance(labels, list | tuple) and any(map(_is_missing, labels)) and any(isinstance(x, str) for x in labels):
        labels = np.array(labels, object)  # NumPy would spell NaN out
    vector = _vector(labels, n_trials)
    if vector.dtype.kind == "b":
        vector = vector.astype(int)
    if vector.dtype.kind in "iuf":
        is_known = np.isfinite(vector)
        return GivenLabels(np.where(is_known, vector.astype(str), ""), np.unique(vector[is_known]))
    text = np.array([_as_text(label) for label in vector], str)
    return GivenLabels(text, np.unique(text[text != ""]))


def _plain(name: str) -> str:
    return name.casefold().removesuffix(".0")


def spelled_as(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """Give labels the spelling of the class that they differ from only in letter case, or as 1 from 1.0."""
    spelling = {_plain(name): name for name in classes}
    return np.array([name if name in classes else spelling.get(_plain(name), name) for name in labels.tolist()], str)
