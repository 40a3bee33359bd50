"""The seven benchmark tasks, read from the folder that EEGDL_TEST_DATA names."""

import functools
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from sklearn.model_selection import StratifiedKFold

from eegdl import read
from eegdl.data.trials import Trials, concatenate

TASKS = ("graz-2b", "graz-2a", "graz-2003", "physionet-new", "physionet-4", "peterson", "griver")


@dataclass(frozen=True)
class Fold:
    name: str
    train: Trials
    test: Trials
    others: Trials | None = None  # other subjects' training trials, for --pool


def data_folder() -> Path:
    if "EEGDL_TEST_DATA" not in os.environ:
        raise SystemExit("Set EEGDL_TEST_DATA to the folder of the benchmark recordings; see docs/accuracy.md.")
    return Path(os.environ["EEGDL_TEST_DATA"])


def _epochs(name: str, **origin: str) -> Trials:
    epochs = mne.read_epochs(data_folder() / name, verbose="error")
    names = {code: label for label, code in epochs.event_id.items()}
    labels = [names[code] for code in epochs.events[:, 2]]
    return Trials.from_array(
        epochs.get_data(), labels, sfreq=epochs.info["sfreq"], channels=epochs.ch_names, tmin=epochs.tmin, **origin
    )


def _read(name: str, **options: object) -> Trials:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return read(data_folder() / name, baseline=2, **options)


@functools.cache
def _physionet() -> Trials:
    """8-30 Hz, filtered before cutting, and 0.5-3.5 s: slow waves there give away the eyes."""
    parts = []
    for file in sorted(data_folder().glob("physionet/S*/*.edf")):
        raw = mne.io.read_raw_edf(file, preload=True, verbose="error").filter(8, 30, verbose="error")
        run, signal = int(file.stem[-2:]), raw.get_data()
        names = {"T1": "left", "T2": "right"} if run % 4 == 0 else {"T1": "hands", "T2": "feet"}
        cues = [
            (round(a["onset"] * 160), names[a["description"]]) for a in raw.annotations if a["description"] in names
        ]
        trials = Trials.from_array(
            [signal[:, cue + 80 : cue + 560] for cue, _ in cues],
            [label for _, label in cues],
            sfreq=160,
            channels=[name.strip(".") for name in raw.ch_names],
            tmin=0.5,
            subject=int(file.stem[1:4]),
            run=run,
        )
        parts.append(replace(trials, baseline=np.float32([signal[:, cue - 320 : cue] for cue, _ in cues])))
    return concatenate(parts)


def _fold_for_each_subject(trials: Trials, is_test: np.ndarray, pool: bool) -> Iterator[Fold]:
    """Split each subject's trials by `is_test`. The pool holds no one's test trials."""
    for subject in np.unique(trials.origin.subject):
        is_subject = trials.origin.subject == subject
        others = trials[~is_subject & ~is_test] if pool else None
        yield Fold(subject, trials[is_subject & ~is_test], trials[is_subject & is_test], others)


def folds(task: str, pool: bool = False) -> Iterator[Fold]:
    if task == "graz-2b":
        names = [(str(s), str(k)) for s in range(1, 10) for k in range(1, 5)]
        trials = concatenate([_epochs(f"graz-2b/sub-0{s}_ses-{k}-epo.fif", subject=s, session=k) for s, k in names])
        yield from _fold_for_each_subject(trials, is_test=trials.origin.session == "4", pool=pool)
    elif task == "graz-2a":
        for number in range(1, 10):
            trials = _epochs(f"graz-2a/sub-0{number}-epo.fif")
            for k, (train, test) in enumerate(StratifiedKFold(6).split(trials.labels, trials.labels)):
                yield Fold(f"{number}-{k}", trials[train], trials[test])
    elif task == "graz-2003":
        yield Fold("1", _epochs("graz-2003/train-epo.fif"), _epochs("graz-2003/test-epo.fif"))
    elif task == "peterson":
        trials = _read("peterson")
        yield from _fold_for_each_subject(trials, is_test=trials.origin.run.astype(int) > 2, pool=pool)
    elif task == "griver":
        trials = _read("griver", classes=["left", "right", "rest"])
        yield Fold("1", trials[trials.origin.session == "1"], trials[trials.origin.session != "1"])
    elif task == "physionet-new":
        trials = _physionet()
        trials = replace(trials[trials.origin.run % 4 == 0], classes=("left", "right"))
        for k in range(4):
            unseen = (trials.origin.subject - 1) % 4 == k
            yield Fold(str(k), trials[~unseen], trials[unseen])
    else:
        trials = _physionet()
        trials = trials[~np.isin(trials.origin.subject, [2, 3])]
        for subject in np.unique(trials.origin.subject):
            is_subject = trials.origin.subject == subject
            for k in range(3):
                held = trials.origin.run // 4 == k + 1
                yield Fold(
                    f"{subject}-{k}",
                    trials[is_subject & ~held],
                    trials[is_subject & held],
                    trials[~is_subject] if pool else None,
                )


def swapped(trials: Trials) -> Trials:
    other = {"left": "right", "right": "left"}
    labels = np.array([other.get(label, label) for label in trials.labels.tolist()])
    return replace(trials, labels=labels, classes=())
