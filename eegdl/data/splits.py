"""Decides which trials are tested and which are trained on, and refuses trials that could be both."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.data.checks.amplitudes import is_dead
from eegdl.data.checks.digests import overlapping_pairs
from eegdl.data.checks.seen import Seen
from eegdl.data.opening.file_search import natural_key
from eegdl.data.session_order import sessions_to_test
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_DEFAULT_FOLDS = 5
_HELD_OUT_SHARE = 0.25
_LATER_SHARE = 1 / 3  # of a person's data, that `--protocol calibration` tests
_LISTED_GROUPS = 4  # in a split's name
_TOO_FEW_ADVICE = "Record more, or shorten --window if trials overlap."

_Groups = dict[str, np.ndarray]  # the indices of the trials of each subject, session or run, by its name


@dataclass(frozen=True, eq=False)
class Split:
    """The indices of the trials on each side. repeat: which reshuffling of k folds it belongs to, from 0."""

    name: str
    train: np.ndarray
    test: np.ndarray
    repeat: int = 0


class _Run(NamedTuple):
    name: str
    trial_index: np.ndarray


def _describe_trial(trials: Trials, number: int) -> str:
    return f"trial {trials.origin.trial[number]} of {trials.origin.file[number] or 'the array'}"


def _has_signal(trials: Trials, number: int) -> bool:
    """Return False if every electrode is flat. Such trials are equal without being copies."""
    return not is_dead(trials.data[number : number + 1][0])


def refuse_shared(train: Trials, test: Trials) -> None:
    """Refuse a trial that is on both sides, wholly or in part, by its samples, whatever the files are called."""
    is_shared = Seen.of(train).knows(test, whole_blocks=False) | np.isin(test.digests(), train.digests())
    for number in np.flatnonzero(is_shared).tolist():
        is_shared[number] = _has_signal(test, number)
    if is_shared.any():
        raise EegdlError(
            f"{is_shared.sum()} test trial(s) are also training trials, or share samples with them, so the score would "
            f"be inflated. The first is {_describe_trial(test, int(is_shared.argmax()))}. Give each recording once."
        )


def _twins(trials: Trials) -> Iterator[tuple[int, int]]:
    """Yield the pairs of trials that are identical, and then those that share samples without being one block."""
    first_with_digest: dict[bytes, int] = {}
    for number, digest in enumerate(trials.digests()):
        first = first_with_digest.setdefault(digest, number)
        if first != number and _has_signal(trials, number):
            yield number, first
    blocks = trials.origin.blocks()
    for number, other in overlapping_pairs(trials.data):
        if blocks[number] != blocks[other]:
            yield number, other


def refuse_twins(trials: Trials) -> None:
    """Refuse a trial that is there twice, and trials that share samples without being one block."""
    for number, other in _twins(trials):
        raise EegdlError(
            "The same trial is there twice, wholly or in part, and could land on both sides of a split: "
            f"{_describe_trial(trials, number)} shares its samples with {_describe_trial(trials, other)}. "
            "Give each recording once."
        )


def warn_of_fewer_folds(asked: int | None, most: int, protocol: str) -> None:
    if asked and asked > most:
        warn(f"--folds {asked} is more than --protocol {protocol} can give here, so it makes {most}.")


def _split_between_blocks(trials: Trials, name: str, train: np.ndarray, test: np.ndarray) -> Split:
    """Return the split, in which a block that reaches across runs or sessions is tested, and not trained on."""
    blocks = trials.origin.blocks()
    is_in_tested_block = np.isin(blocks[train], blocks[test])
    return Split(name, train[~is_in_tested_block], test)


def _classes_at(trials: Trials, index: np.ndarray) -> set[str]:
    return set(trials.labels[index].tolist())


def _sorted_union(indices: Iterable[np.ndarray]) -> np.ndarray:
    return np.sort(np.concatenate(list(indices)))


def _share_of(count: int, share: float) -> int:
    """Return that share of `count`, rounded, and at least 1."""
    return max(1, round(share * count))


def _stratified_folds(trials: Trials, index: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Deal whole blocks to folds, class by class, and return the fold of each trial at `index`."""
    blocks = trials.origin[index].blocks()
    _, first_trial_of_block = np.unique(blocks, return_index=True)
    class_of_block = trials.targets[index][first_trial_of_block]
    shuffled_blocks = rng.permutation(blocks.max() + 1)
    blocks_by_class = shuffled_blocks[np.argsort(class_of_block[shuffled_blocks], kind="stable")]
    fold_of_block = np.empty_like(shuffled_blocks)
    fold_of_block[blocks_by_class] = np.arange(len(blocks_by_class)) % n_folds
    return fold_of_block[blocks]


def _class_with_fewest_blocks(trials: Trials, index: np.ndarray) -> tuple[str, int]:
    """Return that class among the trials at `index`, and its number of blocks."""
    blocks = trials.origin[index].blocks()
    labelled_blocks = dict.fromkeys(zip(trials.labels[index].tolist(), blocks.tolist(), strict=True))
    n_blocks = Counter(label for label, _ in labelled_blocks)
    return n_blocks.most_common()[-1]


def _group_by(names: np.ndarray, index: np.ndarray) -> _Groups:
    """Group the trials at `index` by their `names`, such as `Origin.session`, in natural order: 9 before 10."""
    names_at_index = names[index]
    distinct = sorted(set(names_at_index.tolist()), key=natural_key)
    return {str(name): index[names_at_index == name] for name in distinct}


def _group_by_session(trials: Trials, index: np.ndarray) -> _Groups:
    """Group the trials at `index` by session, the earliest first."""
    groups = _group_by(trials.origin.session, index)
    return {name: groups[name] for name in trials.origin.session_order(index).names}


def _run_name(session: str, run: str) -> str:
    is_path = "/" in run or "\\" in run
    if is_path:
        return Path(run).name
    return f"{session}/{run}".strip("/")


def _runs_to_join(trials: Trials, index: np.ndarray) -> list[list[_Run]]:
    """Return lists of the runs that are held out together.

    Where runs hold different classes, such as hands in some and feet in others, they are joined in turn, so that each
    list holds all classes. If the runs' sets of classes overlap, each run stays alone.
    """
    runs_by_classes: dict[frozenset[str], list[_Run]] = defaultdict(list)
    for session, session_index in _group_by_session(trials, index).items():
        for run, run_index in _group_by(trials.origin.run, session_index).items():
            classes = frozenset(_classes_at(trials, run_index))
            runs_by_classes[classes].append(_Run(_run_name(session, run), run_index))

    n_lists = min(len(runs) for runs in runs_by_classes.values())
    classes_with_repeats = list(chain.from_iterable(runs_by_classes))
    if len(set(classes_with_repeats)) < len(classes_with_repeats):
        return [[run] for run in chain.from_iterable(runs_by_classes.values())]
    lists: list[list[_Run]] = [[] for _ in range(n_lists)]
    for runs in runs_by_classes.values():
        for turn, joined in enumerate(lists):
            joined.extend(runs[turn::n_lists])
    return lists


def _group_by_run(trials: Trials, index: np.ndarray) -> _Groups:
    """Group one subject's trials by run, or by joined runs. If any two groups have one name, all are numbered."""
    names = []
    indices = []
    for runs in _runs_to_join(trials, index):
        names.append("+".join(dict.fromkeys(run.name for run in runs)))
        indices.append(_sorted_union(run.trial_index for run in runs))
    if len(set(names)) < len(names):
        names = [f"{number} ({name})" for number, name in enumerate(names, 1)]
    return dict(zip(names, indices, strict=True))


def _leave_groups_out(trials: Trials, groups: _Groups, folds: int | None, prefix: str) -> Iterator[Split]:
    """Yield a split that tests each group. With fewer `folds` than groups, the groups are dealt to them in turn."""
    names = list(groups)
    n_folds = min(folds or len(groups), len(groups))
    for fold in range(n_folds):
        held_out = names[fold::n_folds]
        train = _sorted_union(groups[name] for name in names if name not in held_out)
        test = _sorted_union(groups[name] for name in held_out)
        yield _split_between_blocks(trials, prefix + listing(held_out, _LISTED_GROUPS), train, test)


def _later_sessions(trials: Trials, sessions: _Groups, folds: int | None, prefix: str) -> Iterator[Split]:
    """Yield a split for each session but the first, or for the last `folds`, that trains on all sessions before it."""
    names = list(sessions)
    first_tested = 1
    if folds:
        first_tested = max(1, len(names) - folds)
    for tested in range(first_tested, len(names)):
        train = np.concatenate([sessions[name] for name in names[:tested]])
        yield _split_between_blocks(trials, f"{prefix}session {names[tested]}", train, sessions[names[tested]])


def _calibration_split(trials: Trials, index: np.ndarray, prefix: str) -> Split:
    """Return a split that tests the last third of a person's sessions or runs, or else of the trials of each class."""
    name = f"{prefix}later trials"
    trials.origin.session_order(index).warn_if_doubtful()
    for groups in (_group_by_session(trials, index), _group_by_run(trials, index)):
        if len(groups) < 2:
            continue
        indices = list(groups.values())
        n_tested = _share_of(len(groups), _LATER_SHARE)
        train = np.concatenate(indices[:-n_tested])
        if _classes_at(trials, train) == _classes_at(trials, index):
            return _split_between_blocks(trials, name, train, np.concatenate(indices[-n_tested:]))

    labels = trials.labels[index]
    last_of_each_class = []
    for label in np.unique(labels):
        class_index = index[labels == label]
        n_tested = _share_of(len(class_index), _LATER_SHARE)
        last_of_each_class.append(class_index[-n_tested:])
    test = _sorted_union(last_of_each_class)
    return _split_between_blocks(trials, name, np.setdiff1d(index, test), test)


def _kfold_splits(
    trials: Trials, index: np.ndarray, prefix: str, folds: int | None, repeats: int, seed: int
) -> Iterator[Split]:
    """Yield stratified folds of whole blocks. By default they are five, or as many as the rarest class has blocks."""
    rarest_class, n_blocks = _class_with_fewest_blocks(trials, index)
    fewest_folds = folds or 2
    if n_blocks < fewest_folds:
        raise EegdlError(
            f"{prefix}class '{rarest_class}' has only {n_blocks} separate trial(s) or block(s), too few for "
            f"{fewest_folds} folds. {_TOO_FEW_ADVICE}"
        )
    n_folds = folds or min(_DEFAULT_FOLDS, n_blocks)
    for repeat in range(repeats):
        fold_of_trial = _stratified_folds(trials, index, n_folds, np.random.default_rng([seed, repeat]))
        for fold in range(n_folds):
            is_tested = fold_of_trial == fold
            name = f"{prefix}fold {repeat * n_folds + fold + 1}"
            yield Split(name, index[~is_tested], index[is_tested], repeat)


def _require_two(groups: _Groups, protocol: str, prefix: str) -> None:
    if len(groups) < 2:
        raise EegdlError(
            f"{prefix}--protocol {protocol} needs at least two {protocol} of each class, but there is one. "
            "Each file is a run; sessions come from names like sub-01_ses-2, or --names. "
            "Otherwise use --protocol kfold."
        )


def _splits_within_subject(
    trials: Trials, index: np.ndarray, prefix: str, protocol: str, folds: int | None, repeats: int, seed: int
) -> Iterator[Split]:
    """Yield the splits of the subject whose trials are at `index`. `prefix` begins their names, and any error."""
    if protocol == "kfold":
        yield from _kfold_splits(trials, index, prefix, folds, repeats, seed)
    elif protocol == "calibration":
        if folds:
            warn("--folds has no effect: --protocol calibration tests each subject's later trials once.")
        yield _calibration_split(trials, index, prefix)
    elif protocol == "runs":
        runs = _group_by_run(trials, index)
        _require_two(runs, protocol, prefix)
        warn_of_fewer_folds(folds, len(runs), protocol)
        yield from _leave_groups_out(trials, runs, folds, f"{prefix}run ")
    else:
        sessions = _group_by_session(trials, index)
        _require_two(sessions, protocol, prefix)
        trials.origin.session_order(index).warn_if_doubtful()
        warn_of_fewer_folds(folds, len(sessions) - 1, protocol)
        yield from _later_sessions(trials, sessions, folds, prefix)


def _named_sessions(trials: Trials, subjects: _Groups, test_sessions: Sequence[str]) -> Iterator[Split]:
    """Yield a split for each subject that tests those sessions, and trains on all the others."""
    sessions = {subject: _group_by_session(trials, index) for subject, index in subjects.items()}
    tested = sessions_to_test(test_sessions, {subject: list(groups) for subject, groups in sessions.items()})
    for subject, names in tested.items():
        train = np.concatenate([index for name, index in sessions[subject].items() if name not in names])
        test = np.concatenate([sessions[subject][name] for name in names])
        prefix = f"subject {subject}, " if len(subjects) > 1 else ""
        yield _split_between_blocks(trials, f"{prefix}session {listing(names, _LISTED_GROUPS)}", train, test)


def make_splits(
    trials: Trials,
    protocol: str,
    folds: int | None = None,
    repeats: int = 1,
    seed: int = 0,
    test_sessions: Sequence[str] | None = None,
) -> list[Split]:
    """Return the splits of an evaluation protocol.

    All but `subjects` work within each subject. A session is tested after training on those before it, unless
    `test_sessions` names those to test.
    """
    refuse_twins(trials)
    if repeats > 1 and protocol != "kfold":
        raise EegdlError(f"--repeats reshuffles k folds, but the splits of --protocol {protocol} are fixed.")
    subjects = _group_by(trials.origin.subject, np.arange(len(trials)))
    splits: list[Split] = []
    if protocol == "subjects":
        if len(subjects) < 2:
            raise EegdlError(
                "--protocol subjects needs at least two subjects. Name the files like sub-01_... and sub-02_..., or "
                "give a pattern for their names, such as --names '{subject}_*'."
            )
        warn_of_fewer_folds(folds, len(subjects), protocol)
        splits.extend(_leave_groups_out(trials, subjects, folds, "subject "))
    elif test_sessions:
        splits.extend(_named_sessions(trials, subjects, test_sessions))
    else:
        for subject, index in subjects.items():
            prefix = f"subject {subject}, " if len(subjects) > 1 else ""
            splits.extend(_splits_within_subject(trials, index, prefix, protocol, folds, repeats, seed))

    for split in splits:
        untrained_classes = _classes_at(trials, split.test) - _classes_at(trials, split.train)
        if untrained_classes:
            raise EegdlError(
                f"Holding out {split.name} leaves no trial of class {listing(sorted(untrained_classes))} to train on. "
                "Use --protocol kfold, or --classes."
            )
    return splits


def inner_splits(trials: Trials, folds: int, seed: int) -> list[Split]:
    """Return folds for one model over all these trials: by subject, else by session or run, else stratified."""
    everything = np.arange(len(trials))
    if len(np.unique(trials.origin.subject)) > 1:
        groups = _group_by(trials.origin.subject, everything)
        prefix = "subject "
    else:
        groups = _group_by_run(trials, everything)
        prefix = "run "
    if len(groups) >= folds:
        splits = list(_leave_groups_out(trials, groups, folds, prefix))
        classes = _classes_at(trials, everything)
        if all(_classes_at(trials, split.train) == classes for split in splits):
            return splits[::-1]
    return list(_kfold_splits(trials, everything, "", folds, repeats=1, seed=seed))


def inner_splits_by_subject(trials: Trials, folds: int, seed: int) -> list[list[Split]] | None:
    """Return each subject's inner folds, as indices into `trials`. None for one subject, or if any has too few."""
    subjects = _group_by(trials.origin.subject, np.arange(len(trials)))
    if len(subjects) < 2:
        return None
    for index in subjects.values():
        _, n_blocks = _class_with_fewest_blocks(trials, index)
        if len(_classes_at(trials, index)) < 2 or n_blocks < folds:
            return None
    splits_by_subject = []
    for index in subjects.values():
        splits = inner_splits(trials[index], folds, seed)
        splits_by_subject.append([Split(split.name, index[split.train], index[split.test]) for split in splits])
    return splits_by_subject


def holdout(trials: Trials, seed: int) -> tuple[Split, str] | None:
    """Hold out the last quarter of the subjects, sessions or runs, or else a random quarter of each class.

    Return the split and the name of its protocol, such as `holdout-runs`; None if there are too few trials.
    """
    refuse_twins(trials)
    everything = np.arange(len(trials))
    classes = _classes_at(trials, everything)
    groups_by_unit = {
        "subject": _group_by(trials.origin.subject, everything),
        "session": _group_by_session(trials, everything),
        "run": _group_by_run(trials, everything),
    }
    for unit, groups in groups_by_unit.items():
        held_out = list(groups)[-_share_of(len(groups), _HELD_OUT_SHARE) :]
        test = _sorted_union(groups[name] for name in held_out)
        split_name = f"held-out {unit} {listing(held_out, _LISTED_GROUPS)}"
        split = _split_between_blocks(trials, split_name, np.setdiff1d(everything, test), test)
        if _classes_at(trials, split.train) == classes and _classes_at(trials, test) == classes:
            if unit == "session":
                trials.origin.session_order(everything).warn_if_doubtful()
            return split, f"holdout-{unit}s"

    rarest_class, n_blocks = _class_with_fewest_blocks(trials, everything)
    if n_blocks < 2:
        warn(
            f"There is no honest score: class '{rarest_class}' is one trial or block, so none can be held out. "
            f"{_TOO_FEW_ADVICE}"
        )
        return None
    n_folds = min(round(1 / _HELD_OUT_SHARE), n_blocks)
    is_tested = _stratified_folds(trials, everything, n_folds, np.random.default_rng(seed)) == 0
    split = Split("a held-out random share of each class", everything[~is_tested], everything[is_tested])
    return split, "holdout-trials"
