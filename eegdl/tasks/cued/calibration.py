"""The calibration curve: how a person's later trials score after their first few."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eegdl.data.splits import Split
from eegdl.data.trials import Trials

_FEWEST = 5


def first_of_each_class(trials: Trials, index: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.concatenate([index[trials.labels[index] == name][:count] for name in trials.classes]))


def shorter_calibrations(trials: Trials, splits: list[Split]) -> Iterator[tuple[int, list[Split]]]:
    """With 0, 5, 10, 20 ... trials a class, as long as everyone has more. For 0, a few to align to."""
    most = min(np.unique(trials.labels[split.train], return_counts=True)[1].min() for split in splits)
    yield 0, [replace(split, train=split.train[: 2 * _FEWEST]) for split in splits]
    for count in (count for k in range(12) if (count := _FEWEST << k) < 0.8 * most):
        yield count, [replace(split, train=first_of_each_class(trials, split.train, count)) for split in splits]


def trials_per_class(trials: Trials, splits: list[Split]) -> int:
    return round(np.mean([len(split.train) / len(set(trials.labels[split.train].tolist())) for split in splits]))
