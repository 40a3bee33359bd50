"""Decides which stretches of the recordings are tested, and which are trained on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eegdl.data.opening.file_search import natural_key
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.data.session_order import SessionOrder, sessions_to_test
from eegdl.data.splits import warn_of_fewer_folds
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing
from eegdl.tasks.self_paced.stretches import Stretch, within

_DEFAULT_FOLDS = 5
_SLIVER = 0.1  # of a stretch's length over the number of folds: a shorter piece at either end joins its neighbour
_HELD_OUT_SHARE = 0.25
_GROUP_OF: dict[str, Callable[[Recording], str]] = {
    "subjects": lambda recording: recording.subject,
    "sessions": lambda recording: recording.session,
    "runs": lambda recording: recording.name,
}


@dataclass(frozen=True, eq=False)
class StretchSplit:
    """A split by time. It names no windows, so that models with windows of different lengths can share it."""

    train: Sequence[Stretch]
    test: Sequence[Stretch]

    @property
    def name(self) -> str:
        return listing((stretch.name for stretch in self.test), 3)

    def train_index(self, windows: Trials) -> np.ndarray:
        """Return the indices of the training side's windows that share no sample with a window of the test side."""
        in_training_side = within(windows, self.train, wholly=True)
        touches_test_side = within(windows, self.test, wholly=False)
        return np.flatnonzero(in_training_side & ~touches_test_side)


def _session_order(stretches: Sequence[Stretch]) -> SessionOrder:
    recordings = [stretch.recording for stretch in stretches]
    return SessionOrder.of([each.session for each in recordings], [each.session_time for each in recordings])


def _grouped(stretches: Sequence[Stretch], kind: str) -> list[list[Stretch]]:
    """Group the stretches by `subjects`, `sessions` or `runs`, sessions in the order of time, and the rest by name."""
    groups: dict[str, list[Stretch]] = {}
    for stretch in stretches:
        name = str(_GROUP_OF[kind](stretch.recording))
        groups.setdefault(name, []).append(stretch)
    names = _session_order(stretches).names if kind == "sessions" else sorted(groups, key=natural_key)
    return [groups[name] for name in names]


def _folds_in_time(stretches: Sequence[Stretch], n_folds: int, in_each_stretch: bool) -> list[list[Stretch]]:
    """Cut the stretches into folds of consecutive time. A fold that gets no time is left out.

    in_each_stretch: every stretch gives a piece to every fold. Otherwise they are laid end to end, and cut as one.
    """
    lengths = np.array([stretch.stop - stretch.start for stretch in stretches])
    offsets = lengths.cumsum() - lengths
    folds: list[list[Stretch]] = [[] for _ in range(n_folds)]
    for stretch, length, offset in zip(stretches, lengths, offsets, strict=True):
        if in_each_stretch:
            seconds_in = np.linspace(0, length, n_folds + 1)
        else:
            seconds_in = np.linspace(0, lengths.sum(), n_folds + 1) - offset
        edges = stretch.start + seconds_in
        sliver = _SLIVER * length / n_folds
        edges = np.where(edges < stretch.start + sliver, stretch.start, edges)
        edges = np.where(edges > stretch.stop - sliver, stretch.stop, edges)
        for fold, start, stop in zip(folds, edges[:-1], edges[1:], strict=True):
            piece = stretch.part(start, stop)
            if piece.stop > piece.start:
                fold.append(piece)
    return [fold for fold in folds if fold]


def _holding_out(groups: Sequence[list[Stretch]], held_out: Sequence[int]) -> StretchSplit:
    """Test on the groups with the numbers `held_out`, and train on the others."""
    train = []
    test = []
    for number, group in enumerate(groups):
        if number in held_out:
            test += group
        else:
            train += group
    return StretchSplit(train, test)


def _cued_commands(stretches: Sequence[Stretch]) -> set[str]:
    return {cue.name for stretch in stretches for cue in stretch.cues_inside} - {UNKNOWN}


def last_quarter(stretches: Sequence[Stretch]) -> StretchSplit:
    """Hold out the last quarter of the subjects, the sessions or the files, or else that of each file's time.

    The first of these that leaves the same commands on both sides is taken.
    """
    for kind in _GROUP_OF:
        groups = _grouped(stretches, kind)
        n_held_out = max(1, round(_HELD_OUT_SHARE * len(groups)))
        split = _holding_out(groups, range(len(groups) - n_held_out, len(groups)))
        if _cued_commands(split.train) == _cued_commands(split.test):
            if kind == "sessions":
                _session_order(stretches).warn_if_doubtful()
            return split
    train = []
    test = []
    for stretch in stretches:
        edge = stretch.start + (1 - _HELD_OUT_SHARE) * (stretch.stop - stretch.start)
        train.append(stretch.part(stretch.start, edge))
        test.append(stretch.part(edge, stretch.stop))
    return StretchSplit(train, test)


def _splits_among(stretches: Sequence[Stretch], protocol: str, folds: int | None) -> Iterator[StretchSplit]:
    if protocol == "kfold":
        groups = _folds_in_time(stretches, folds or _DEFAULT_FOLDS, in_each_stretch=False)
    else:
        groups = _grouped(stretches, protocol)
    n_groups = len(groups)
    if n_groups < 2:
        raise EegdlError(f"--protocol {protocol} needs at least two {protocol}. Otherwise use --protocol kfold.")
    most_folds = n_groups
    if protocol == "sessions":  # each is tested after training on the earlier ones, so the first never is
        most_folds -= 1
        _session_order(stretches).warn_if_doubtful()
    warn_of_fewer_folds(folds, most_folds, protocol)
    n_folds = min(folds or most_folds, most_folds)
    if protocol == "sessions":
        for tested in range(n_groups - n_folds, n_groups):
            yield _holding_out(groups[: tested + 1], [tested])
    else:
        for fold in range(n_folds):
            yield _holding_out(groups, range(fold, n_groups, n_folds))


def _named_sessions(stretches: Sequence[Stretch], test_sessions: Sequence[str]) -> Iterator[StretchSplit]:
    """Yield a split for each subject that tests those sessions, and trains on all the others."""
    subjects = {group[0].recording.subject: group for group in _grouped(stretches, "subjects")}
    sessions = {subject: _session_order(group).names for subject, group in subjects.items()}
    for subject, names in sessions_to_test(test_sessions, sessions).items():
        yield _holding_out(_grouped(subjects[subject], "sessions"), [sessions[subject].index(name) for name in names])


def make_splits(
    stretches: Sequence[Stretch], protocol: str, folds: int | None, test_sessions: Sequence[str] | None = None
) -> Iterator[StretchSplit]:
    """Yield the splits of a protocol as for trials, except that `kfold` takes consecutive stretches of time."""
    if protocol == "calibration":
        raise EegdlError("--protocol calibration counts trials, which a self-paced model has none of. Use runs.")
    if protocol == "subjects":
        yield from _splits_among(stretches, protocol, folds)
    elif test_sessions:
        yield from _named_sessions(stretches, test_sessions)
    else:
        for subject_stretches in _grouped(stretches, "subjects"):
            yield from _splits_among(subject_stretches, protocol, folds)


def inner_splits(
    windows: Trials, stretches: Sequence[Stretch], folds: int, testable: Sequence[Stretch] | None = None
) -> list[StretchSplit]:
    """Return folds of consecutive time that leave every class to train on: across the files, or else within each.

    testable: the only stretches that may be held out, if not all may.
    """
    classes = set(windows.labels[within(windows, stretches, wholly=True)])
    for in_each_stretch in (False, True):
        test_sides = _folds_in_time(testable or stretches, folds, in_each_stretch)
        splits = [StretchSplit(stretches, test) for test in test_sides]
        if all(set(windows.labels[split.train_index(windows)]) == classes for split in splits):
            return splits
    raise EegdlError(
        "There are too few cues to set a threshold on stretches that the model has not seen. Record at least a few "
        f"of each command ({listing(windows.classes[1:])}), with idle time between them."
    )
