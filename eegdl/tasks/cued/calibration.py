"""Makes the splits of the calibration curve, which shows how a person's later trials score after their first few."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eegdl.data.splits import Split
from eegdl.data.trials import Trials

_FEWEST_PER_CLASS = 5
_N_TRIALS_TO_ALIGN = 10
_MOST_DOUBLINGS = 12
_LARGEST_SHARE = 0.8  # of the smallest class of any whole calibration


def first_of_each_class(trials: Trials, index: np.ndarray, count: int) -> np.ndarray:
    """Return, sorted, the first `count` entries of `index` for each class."""
    by_class = [index[trials.labels[index] == name][:count] for name in trials.classes]
    return np.sort(np.concatenate(by_class))


def _smallest_class_size(labels: np.ndarray) -> int:
    _, sizes = np.unique(labels, return_counts=True)
    return int(sizes.min())


def shorter_calibrations(trials: Trials, splits: list[Split]) -> Iterator[tuple[int, list[Split]]]:
    """Yield 0, 5, 10, 20 ... trials a class, each with the splits that train on so many, while everyone has more.

    The splits for 0 keep a few trials to align to.
    """
    n_available = min(_smallest_class_size(trials.labels[split.train]) for split in splits)
    yield 0, [replace(split, train=split.train[:_N_TRIALS_TO_ALIGN]) for split in splits]
    for doublings in range(_MOST_DOUBLINGS):
        count = _FEWEST_PER_CLASS * 2**doublings
        if count >= _LARGEST_SHARE * n_available:
            return
        yield count, [replace(split, train=first_of_each_class(trials, split.train, count)) for split in splits]


def trials_per_class(trials: Trials, splits: list[Split]) -> int:
    """Return the training trials for each class, averaged over the splits."""
    per_class = []
    for split in splits:
        n_classes = len(set(trials.labels[split.train].tolist()))
        per_class.append(len(split.train) / n_classes)
    return round(np.mean(per_class))
