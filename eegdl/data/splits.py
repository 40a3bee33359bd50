"""Which trials are tested, and which are trained on."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from eegdl.data.checks.amplitudes import is_dead
from eegdl.data.checks.digests import overlaps
from eegdl.data.checks.seen import Seen
from eegdl.data.opening.finding import natural_key
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_FOLDS = 5
_HELD_OUT_SHARE = 0.25
_LATER_SHARE = 1 / 3
_MORE = "Record more, or shorten --window if trials overlap."


@dataclass(frozen=True, eq=False)
class Split:
    name: str
    train: np.ndarray
    test: np.ndarray
    repeat: int = 0


def _where(trials: Trials, index: int) -> str:
    return f"trial {trials.origin.trial[index]} of {trials.origin.file[index] or 'the array'}"


def _has_signal(trials: Trials, index: int) -> bool:
    """Trials in which every electrode is flat are equal without being copies."""
    return not is_dead(trials.data[index : index + 1][0])


def refuse_shared(train: Trials, test: Trials) -> None:
    """Refuse a trial that is on both sides, wholly or in part, by its samples, whatever the files are called."""
    shared = Seen.of(train).knows(test, whole_blocks=False) | np.isin(test.digests(), train.digests())
    for index in np.flatnonzero(shared).tolist():
        shared[index] = _has_signal(test, index)
    if shared.any():
        raise EegdlError(
            f"{shared.sum()} test trial(s) are also training trials, or share samples with them, so the score would "
            f"be inflated. The first is {_where(test, int(shared.argmax()))}. Give each recording once."
        )


def refuse_twins(trials: Trials) -> None:
    """Refuse a trial that is there twice, and trials that share samples without being one block."""
    first: dict[bytes, int] = {}
    blocks = trials.origin.blocks()
    twins = ((i, j) for i, digest in enumerate(trials.digests()) if (j := first.setdefault(digest, i)) != i)
    twins = ((i, j) for i, j in twins if _has_signal(trials, i))
    for i, j in chain(twins, ((i, j) for i, j in overlaps(trials.data) if blocks[i] != blocks[j])):
        raise EegdlError(
            f"The same trial is there twice, wholly or in part, and could land on both sides of a split: "
            f"{_where(trials, i)} shares its samples with {_where(trials, j)}. Give each recording once."
        )


def _split(trials: Trials, name: str, train: np.ndarray, test: np.ndarray, repeat: int = 0) -> Split:
    """A block that reaches across runs or sessions is tested, and not trained on."""
    blocks = trials.origin.blocks()
    return Split(name, train[~np.isin(blocks[train], blocks[test])], test, repeat)


def warn_of_fewer_folds(asked: int | None, most: int, protocol: str) -> None:
    if asked and asked > most:
        warn(f"--folds {asked} is more than --protocol {protocol} can give here, so it makes {most}.")


def _deal(trials: Trials, index: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Deal whole blocks to folds, class by class, and return each trial's fold."""
    blocks = trials.origin[index].blocks()
    targets = trials.targets[index]
    shuffled = rng.permutation(blocks.max() + 1)
    block_class = targets[np.unique(blocks, return_index=True)[1]]
    dealt = np.empty_like(shuffled)
    dealt[shuffled[np.argsort(block_class[shuffled], kind="stable")]] = np.arange(len(shuffled)) % folds
    return dealt[blocks]


def _fewest_blocks(trials: Trials, index: np.ndarray) -> tuple[str, int]:
    blocks = trials.origin[index].blocks()
    pairs = dict.fromkeys(zip(trials.labels[index].tolist(), blocks.tolist(), strict=True))
    return Counter(label for label, _ in pairs).most_common()[-1]


def _by_value(values: np.ndarray, index: np.ndarray) -> dict[str, np.ndarray]:
    return {str(value): index[values[index] == value] for value in sorted(set(values[index].tolist()), key=natural_key)}


def _runs(trials: Trials, index: np.ndarray) -> dict[str, np.ndarray]:
    """A subject's runs. Runs that hold different classes are joined in turn, so that each group holds them all."""
    origin = trials.origin
    kinds = dict[frozenset[str], list[tuple[str, np.ndarray]]]()
    for session, members in _by_value(origin.session, index).items():
        for run, part in _by_value(origin.run, members).items():
            name = Path(run).name if "/" in run or "\\" in run else f"{session}/{run}".strip("/")
            kinds.setdefault(frozenset(trials.labels[part].tolist()), []).append((name, part))
    disjoint = sum(map(len, kinds)) == len(set().union(*kinds))
    count = min(map(len, kinds.values()))
    runs = [run for same in kinds.values() for run in same]
    groups = (
        [[run for same in kinds.values() for run in same[i::count]] for i in range(count)]
        if disjoint
        else [[r] for r in runs]
    )
    named = [
        ("+".join(dict.fromkeys(name for name, _ in g)), np.sort(np.concatenate([part for _, part in g])))
        for g in groups
    ]
    return {
        name if len(dict(named)) == len(named) else f"{i + 1} ({name})": part for i, (name, part) in enumerate(named)
    }


def _leave_out(trials: Trials, groups: dict[str, np.ndarray], folds: int | None, prefix: str) -> Iterator[Split]:
    names = list(groups)
    count = min(folds or len(groups), len(groups))
    for k in range(count):
        held = names[k::count]
        train, test = ([groups[name] for name in names if (name in held) == side] for side in (False, True))
        yield _split(trials, prefix + listing(held, 4), np.sort(np.concatenate(train)), np.sort(np.concatenate(test)))


def _later(trials: Trials, index: np.ndarray, who: str) -> Split:
    """The last third of a person's sessions or runs, or else of the trials of each class."""
    for groups in (_by_value(trials.origin.session, index), _runs(trials, index)):
        parts = list(groups.values())
        count = max(1, round(_LATER_SHARE * len(parts)))
        if len(parts) > 1 and len(set(trials.labels[np.concatenate(parts[:-count])])) == len(set(trials.labels[index])):
            return _split(trials, f"{who}later trials", np.concatenate(parts[:-count]), np.concatenate(parts[-count:]))
    members = [index[trials.labels[index] == name] for name in np.unique(trials.labels[index])]
    test = np.sort(np.concatenate([of_class[-max(1, round(_LATER_SHARE * len(of_class))) :] for of_class in members]))
    return _split(trials, f"{who}later trials", np.setdiff1d(index, test), test)


def _within_subject(
    trials: Trials, index: np.ndarray, who: str, protocol: str, folds: int | None, repeats: int, seed: int
) -> Iterator[Split]:
    if protocol == "kfold":
        name, fewest = _fewest_blocks(trials, index)
        if fewest < (folds or 2):
            raise EegdlError(
                f"{who}class '{name}' has only {fewest} separate trial(s) or block(s), too few for {folds or 2} folds. "
                + _MORE
            )
        count = folds or min(_FOLDS, fewest)
        for repeat in range(repeats):
            fold = _deal(trials, index, count, np.random.default_rng([seed, repeat]))
            for k in range(count):
                yield Split(f"{who}fold {repeat * count + k + 1}", index[fold != k], index[fold == k], repeat)
        return
    if protocol == "calibration":
        if folds:
            warn("--folds has no effect: --protocol calibration tests each subject's later trials once.")
        yield _later(trials, index, who)
        return
    groups = _runs(trials, index) if protocol == "runs" else _by_value(trials.origin.session, index)
    if len(groups) < 2:
        raise EegdlError(
            f"{who}--protocol {protocol} needs at least two {protocol} of each class, but there is "
            "one. Each file is a run; "
            "sessions come from names like sub-01_ses-2. Otherwise use --protocol kfold."
        )
    warn_of_fewer_folds(folds, len(groups) if protocol == "runs" else len(groups) - 1, protocol)
    if protocol == "runs":
        yield from _leave_out(trials, groups, folds, f"{who}run ")
        return
    names = list(groups)
    for k in range(max(1, len(names) - (folds or len(names))), len(names)):
        yield _split(
            trials, f"{who}session {names[k]}", np.concatenate([groups[name] for name in names[:k]]), groups[names[k]]
        )


def make_splits(
    trials: Trials, protocol: str, folds: int | None = None, repeats: int = 1, seed: int = 0
) -> list[Split]:
    """kfold, runs and sessions work within each subject; a session is tested after training on those before it."""
    refuse_twins(trials)
    if repeats > 1 and protocol != "kfold":
        raise EegdlError(f"--repeats reshuffles k folds, but the splits of --protocol {protocol} are fixed.")
    subjects = _by_value(trials.origin.subject, np.arange(len(trials)))
    if protocol == "subjects":
        if len(subjects) < 2:
            raise EegdlError(
                "--protocol subjects needs at least two subjects. Name the files like sub-01_... and sub-02_..."
            )
        warn_of_fewer_folds(folds, len(subjects), protocol)
        splits = list(_leave_out(trials, subjects, folds, "subject "))
    else:
        named = [(index, f"subject {name}, " if len(subjects) > 1 else "") for name, index in subjects.items()]
        splits = [
            s for index, who in named for s in _within_subject(trials, index, who, protocol, folds, repeats, seed)
        ]
    for split in splits:
        if missing := set(trials.labels[split.test].tolist()) - set(trials.labels[split.train].tolist()):
            raise EegdlError(
                f"Holding out {split.name} leaves no trial of class {listing(sorted(missing))} to train on. "
                "Use --protocol kfold, or --classes."
            )
    return splits


def inner_splits(trials: Trials, folds: int, seed: int) -> list[Split]:
    """Folds for one model over all these trials: by subject, else by session or run, else stratified."""
    everything = np.arange(len(trials))
    subjects = np.unique(trials.origin.subject)
    groups = _by_value(trials.origin.subject, everything) if len(subjects) > 1 else _runs(trials, everything)
    if len(groups) >= folds:
        splits = list(_leave_out(trials, groups, folds, "subject " if len(subjects) > 1 else "run "))
        if all(set(trials.labels[split.train]) == set(trials.labels) for split in splits):
            return splits[::-1]
    return list(_within_subject(trials, everything, "", "kfold", folds, 1, seed))


def subjects_own_splits(trials: Trials, folds: int, seed: int) -> list[list[Split]] | None:
    """Each subject's inner folds. None for one subject, or if any has too few trials."""
    subjects = list(_by_value(trials.origin.subject, np.arange(len(trials))).values())
    if len(subjects) < 2 or any(
        len(set(trials.labels[of_subject])) < 2 or _fewest_blocks(trials, of_subject)[1] < folds
        for of_subject in subjects
    ):
        return None
    return [
        [Split(s.name, of_subject[s.train], of_subject[s.test]) for s in inner_splits(trials[of_subject], folds, seed)]
        for of_subject in subjects
    ]


def holdout(trials: Trials, seed: int) -> tuple[Split, str] | None:
    """Hold out the last quarter of the subjects, sessions or runs, or else of the trials. None if there are too few."""
    refuse_twins(trials)
    everything = np.arange(len(trials))
    classes = set(trials.labels.tolist())
    for kind, groups in (
        ("subject", _by_value(trials.origin.subject, everything)),
        ("session", _by_value(trials.origin.session, everything)),
        ("run", _runs(trials, everything)),
    ):
        held = list(groups)[-max(1, round(_HELD_OUT_SHARE * len(groups))) :]
        test = np.sort(np.concatenate([groups[name] for name in held]))
        split = _split(trials, f"held-out {kind} {listing(held, 4)}", np.setdiff1d(everything, test), test)
        if set(trials.labels[split.train].tolist()) == classes == set(trials.labels[test].tolist()):
            return split, f"holdout-{kind}s"
    name, fewest = _fewest_blocks(trials, everything)
    if fewest < 2:
        warn(f"There is no honest score: class '{name}' is one trial or block, so none can be held out. {_MORE}")
        return None
    fold = _deal(trials, everything, min(round(1 / _HELD_OUT_SHARE), fewest), np.random.default_rng(seed))
    return Split("a held-out random share of each class", everything[fold > 0], everything[fold == 0]), "holdout-trials"
