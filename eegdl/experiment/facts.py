"""Gathers a run's `RunFacts`: where its data are from, and what its fits took."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from eegdl.data.opening.spellings import data_set_of
from eegdl.data.trials import Trials
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.loop import Results
from eegdl.experiment.rounds import Round
from eegdl.metrics.facts import RunFacts
from eegdl.tasks.base import AnySplit, Task


def _source(trials: Trials) -> str:
    return data_set_of(set(trials.origin.file.tolist()))


def _lowest_digests(trials: Trials) -> dict[str, bytes]:
    """Return the lowest digest among each subject's trials. It seldom changes when a window loses a few of them."""
    digests = trials.digests() if not trials.origin.cue.any() else None
    lowest = {}
    for subject in dict.fromkeys(trials.origin.subject.tolist()):
        index = np.flatnonzero(trials.origin.subject == subject)
        if digests is None:
            lowest[str(subject)] = min((cue.tobytes() for cue in trials.origin.cue[index] if cue), default=b"")
        else:
            lowest[str(subject)] = min(digests[number] for number in index)
    return lowest


def _marks(experiment: Experiment) -> dict[str, str]:
    """With test data, a subject's mark also depends on what was trained on."""
    task = experiment.first.task
    given = experiment.dataset.trials  # they are not yet cut to a model's window
    marks = _lowest_digests(task.shared if given is None else given)
    if task.test is not None:
        trained = b"".join(sorted(marks.values()))
        marks = {subject: trained + digest for subject, digest in _lowest_digests(task.test).items()}
    return {subject: hashlib.blake2b(mark, digest_size=8).hexdigest() for subject, mark in marks.items()}


def _tested_subjects(task: Task, split: AnySplit) -> list[str]:
    tested = task.test_side(split)
    return [] if tested is None else [str(subject) for subject in dict.fromkeys(tested.origin.subject.tolist())]


def _fits(experiment: Experiment, results: Results) -> Iterator[dict[str, Any]]:
    subjects = [_tested_subjects(experiment.first.task, split) for split in experiment.scheme.splits]
    for name, entry in experiment.models.items():
        for split, tested, cost in zip(experiment.scheme.splits, subjects, results.costs[name], strict=True):
            if cost is not None:
                sides = {"subjects": tested, "n_train": len(entry.task.train_index(split))}
                yield {"model": name, "seed": entry.spec.config.seed, **sides, **cost._asdict()}


def run_facts(rounds: Mapping[Round, Experiment], results: Mapping[Round, Results]) -> RunFacts:
    experiment = rounds[Round()]
    task = experiment.first.task
    return RunFacts(
        source=_source(task.trials),
        test_source="" if task.test is None else _source(task.test),
        marks=_marks(experiment),
        fits=[fit for key in rounds if key.shots is None for fit in _fits(rounds[key], results[key])],
    )
