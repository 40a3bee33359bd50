"""Accepts labels as people hold them in Python: a vector, a column or one-hot rows, with or without gaps."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError, listing

_FEW_CLASSES = 4
_MANY_CLASSES = 10


class TrialLabels(NamedTuple):
    text: np.ndarray  # (trials,), with "" where a label is missing
    values: np.ndarray  # the distinct labels, sorted, in their own type
    has_changed_type: bool = False  # some labels were no text, and could only be kept as text


def _as_array(labels: Any) -> np.ndarray:
    """Return an array. It holds objects where NumPy would turn numbers and NaN into text, or integers into floats."""
    if hasattr(labels, "toarray"):  # a sparse matrix
        return np.asarray(labels.toarray())
    if isinstance(labels, list | tuple) and any(isinstance(label, str) for label in labels):
        return np.array(labels, object)
    if hasattr(getattr(labels, "dtype", None), "na_value"):  # one of pandas's own types
        return np.asarray(labels.astype(object))
    return np.atleast_1d(labels)


def _vector(labels: Any, n_trials: int) -> np.ndarray:
    array = _as_array(labels)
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


def _plain(label: Any) -> Any:
    """Return one label without any wrapping, and bytes as text; None if it is missing."""
    if isinstance(label, np.ndarray) and label.size == 1:  # as MATLAB's cells arrive
        label = label.item()
    if isinstance(label, bytes):
        label = label.decode()
    if isinstance(label, Decimal):  # as databases give numbers
        label = float(label)
    if isinstance(label, str):
        return label or None
    if str(label) in ("nan", "<NA>", "NaT"):
        return None
    return label


def _of_numbers(numbers: np.ndarray) -> TrialLabels:
    is_known = np.isfinite(numbers)
    written = numbers.astype(int) if numbers.dtype.kind == "b" else numbers
    return TrialLabels(np.where(is_known, written.astype(str), ""), np.unique(numbers[is_known]))


def as_labels(labels: Any, n_trials: int) -> TrialLabels:
    """Return a label for each trial. Numbers and truth values keep their type, also in a column of objects.

    One-hot rows give their column's number, or its name in a data frame. As text, truth values are 0 and 1.
    """
    vector = _vector(labels, n_trials)
    if vector.dtype.kind in "biuf":
        return _of_numbers(vector)
    plain_labels = [_plain(label) for label in vector]
    known = [label for label in plain_labels if label is not None]
    if known and all(isinstance(label, Real | np.bool_) for label in known):
        numbers = np.array(known)
        if numbers.dtype.kind in "biuf":  # which integers beyond 64 bits are not
            of_known = _of_numbers(numbers)
            text = np.full(len(vector), "", of_known.text.dtype)
            text[[label is not None for label in plain_labels]] = of_known.text
            return TrialLabels(text, of_known.values)
    text = np.array(["" if label is None else str(label) for label in plain_labels], str)
    has_changed_type = not all(isinstance(label, str) for label in known)
    return TrialLabels(text, np.unique(text[text != ""]), has_changed_type)


def refuse_continuous(labels: np.ndarray) -> None:
    """Raise if labels, as text, are measurements: many different numbers that have fractions, or seldom repeat."""
    known = labels[labels != ""]
    names = np.unique(known)
    try:
        numbers = names.astype(float)
    except ValueError:
        return
    has_fractions = bool(np.any(numbers != numbers.round()))
    seldom_repeat = 2 * len(names) > len(known)
    are_many = len(names) > _MANY_CLASSES and (has_fractions or seldom_repeat)
    if are_many or (len(names) > _FEW_CLASSES and has_fractions and seldom_repeat):
        raise EegdlError(
            f"The labels look continuous: {len(known)} trials have {len(names)} different numbers, such as "
            f"{listing(names[:3])}. eegdl tells classes apart, and does no regression. Group the values into classes."
        )


def in_label_type(classes: Sequence[str], label_type: str) -> np.ndarray:
    """Return a model's classes in the NumPy type of its labels, or as text if they are not all of that type."""
    if label_type == "str":
        return np.array(classes, str)
    spelled = [_spelling_key(name) for name in classes]
    try:
        if label_type == "bool":
            return np.array([("0", "1").index(name) for name in spelled], bool)
        return np.array(spelled, label_type)
    except (ValueError, OverflowError):  # the model that was fine-tuned has further classes
        return np.array(classes, str)


def _spelling_key(name: str) -> str:
    key = name.casefold().removesuffix(".0")
    return {"false": "0", "true": "1"}.get(key, key)


def spelled_as(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """Give labels the spelling of the class that they differ from only in letter case, or as 1, 1.0 and True do."""
    class_of_key = {_spelling_key(name): name for name in classes}
    spelled = []
    for label in labels.tolist():
        if label not in classes:
            label = class_of_key.get(_spelling_key(label), label)
        spelled.append(label)
    return np.array(spelled, str)
