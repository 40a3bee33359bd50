"""Makes the splits of the calibration curve, which shows how a person's later trials score after their first few."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eegdl.data.splits import Split
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError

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


def _usual_counts(n_available: int) -> list[int]:
    """Return 0, 5, 10, 20 ... trials a class, while everyone has clearly more."""
    doubled = [_FEWEST_PER_CLASS * 2**doublings for doublings in range(_MOST_DOUBLINGS)]
    return [0, *(count for count in doubled if count < _LARGEST_SHARE * n_available)]


def shorter_calibrations(
    trials: Trials, splits: list[Split], shots: Sequence[int] | None = None
) -> Iterator[tuple[int, list[Split]]]:
    """Yield each number of trials a class, rising, with the splits that train on so many.

    The splits for 0 keep a few trials to align to. shots: the numbers, in place of the usual ones.
    """
    poorest = min(splits, key=lambda split: _smallest_class_size(trials.labels[split.train]))
    n_available = _smallest_class_size(trials.labels[poorest.train])
    if shots and max(shots) > n_available:
        raise EegdlError(
            f"--shots {max(shots)} is too many: before '{poorest.name}' there are only {n_available} trials of a class."
        )
    for count in sorted(set(shots or _usual_counts(n_available))):
        if count == 0:
            yield 0, [replace(split, train=split.train[:_N_TRIALS_TO_ALIGN]) for split in splits]
        else:
            yield count, [replace(split, train=first_of_each_class(trials, split.train, count)) for split in splits]


def trials_per_class(trials: Trials, splits: list[Split]) -> int:
    """Return the training trials for each class, averaged over the splits."""
    per_class = []
    for split in splits:
        n_classes = len(set(trials.labels[split.train].tolist()))
        per_class.append(len(split.train) / n_classes)
    return round(np.mean(per_class))
