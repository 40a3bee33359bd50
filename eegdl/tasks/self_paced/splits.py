"""Which stretches of the recordings are tested, and which are trained on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eegdl.data.opening.finding import natural_key
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.data.splits import warn_of_fewer_folds
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing
from eegdl.tasks.self_paced.stretches import Stretch, in_parts, within

_FOLDS = 5
_HELD_OUT_SHARE = 0.25
_GROUP_OF: dict[str, Callable[[Recording], str]] = {
    "subjects": lambda recording: recording.subject,
    "sessions": lambda recording: recording.session,
    "runs": lambda recording: recording.name,
}


@dataclass(frozen=True, eq=False)
class StretchSplit:
    """It names times and no windows, so that models with windows of different lengths can share it."""

    train: Sequence[Stretch]
    test: Sequence[Stretch]

    @property
    def name(self) -> str:
        return listing((stretch.name for stretch in self.test), 3)

    def train_index(self, windows: Trials) -> np.ndarray:
        """The windows of the training side that share no sample with a window of the test side."""
        return np.flatnonzero(within(windows, self.train, wholly=True) & ~within(windows, self.test, wholly=False))


def _grouped(stretches: Sequence[Stretch], kind: str) -> list[list[Stretch]]:
    names = [str(_GROUP_OF[kind](stretch.recording)) for stretch in stretches]
    return [
        [stretch for stretch, name in zip(stretches, names, strict=True) if name == group]
        for group in sorted(set(names), key=natural_key)
    ]


def _holding_out(groups: Sequence[list[Stretch]], held: Sequence[int]) -> StretchSplit:
    train = [stretch for k, group in enumerate(groups) if k not in held for stretch in group]
    test = [stretch for k, group in enumerate(groups) if k in held for stretch in group]
    return StretchSplit(train, test)


def _commands(stretches: Sequence[Stretch]) -> set[str]:
    return {cue.name for stretch in stretches for cue in stretch.cues_inside} - {UNKNOWN}


def last_quarter(stretches: Sequence[Stretch]) -> StretchSplit:
    """Of the subjects, sessions or files, or else of each file's time."""
    for kind in _GROUP_OF:
        groups = _grouped(stretches, kind)
        n_held = max(1, round(_HELD_OUT_SHARE * len(groups)))
        split = _holding_out(groups, range(len(groups) - n_held, len(groups)))
        if _commands(split.train) == _commands(split.test):
            return split
    edges = [stretch.start + (1 - _HELD_OUT_SHARE) * (stretch.stop - stretch.start) for stretch in stretches]
    train = [stretch.part(stretch.start, edge) for stretch, edge in zip(stretches, edges, strict=True)]
    test = [stretch.part(edge, stretch.stop) for stretch, edge in zip(stretches, edges, strict=True)]
    return StretchSplit(train, test)


def make_splits(stretches: Sequence[Stretch], protocol: str, folds: int | None) -> Iterator[StretchSplit]:
    """As for trials, except that `kfold` takes consecutive stretches of time."""
    if protocol == "calibration":
        raise EegdlError("--protocol calibration counts trials, which a self-paced model has none of. Use runs.")
    for among in [list(stretches)] if protocol == "subjects" else _grouped(stretches, "subjects"):
        groups = in_parts(among, folds or _FOLDS, each=False) if protocol == "kfold" else _grouped(among, protocol)
        if len(groups) < 2:
            raise EegdlError(f"--protocol {protocol} needs at least two {protocol}. Otherwise use --protocol kfold.")
        most = len(groups) - 1 if protocol == "sessions" else len(groups)
        warn_of_fewer_folds(folds, most, protocol)
        count = min(folds or most, most)
        if protocol == "sessions":
            yield from (_holding_out(groups[: k + 1], [k]) for k in range(len(groups) - count, len(groups)))
        else:
            yield from (_holding_out(groups, range(k, len(groups), count)) for k in range(count))


def inner_splits(
    windows: Trials, stretches: Sequence[Stretch], folds: int, testable: Sequence[Stretch] | None = None
) -> list[StretchSplit]:
    """Folds of consecutive time that leave every class to train on.

    testable: the only stretches that may be held out, if not all may.
    """
    classes = set(windows.labels[within(windows, stretches, wholly=True)])
    for in_each_file in (False, True):
        splits = [StretchSplit(stretches, held) for held in in_parts(testable or stretches, folds, in_each_file)]
        if all(set(windows.labels[split.train_index(windows)]) == classes for split in splits):
            return splits
    raise EegdlError(
        "There are too few cues to set a threshold on stretches that the model has not seen. Record at least a few "
        f"of each command ({listing(windows.classes[1:])}), with idle time between them."
    )
