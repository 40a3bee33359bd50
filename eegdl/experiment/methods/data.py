"""Describes a run's data: people, sessions, trials and classes, and the public sets that they are from."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from eegdl.data.recording import UNKNOWN, Recording
from eegdl.data.trials import Trials
from eegdl.escaping import markdown_text
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.methods.phrases import counted, joined, ranged
from eegdl.tasks.self_paced.stretches import Stretch
from eegdl.tasks.self_paced.task import SelfPaced

_PUBLIC_SETS = {  # by `Recording.known`
    "PhysioNet EEG Motor Movement/Imagery": (
        "PhysioNet's EEG Motor Movement/Imagery data set (@schalk2004; @goldberger2000)"
    ),
    "BCI Competition II III": "data set III of BCI Competition II (@blankertz2004)",
    "BCI Competition III IIIa": "data set IIIa of BCI Competition III (@blankertz2006)",
    "BCI Competition III IVa": "data set IVa of BCI Competition III (@blankertz2006)",
    "BCI Competition IV 2a": "data set 2a of BCI Competition IV (@tangermann2012)",
    "BCI Competition IV 2b": "data set 2b of BCI Competition IV (@tangermann2012)",
    "Lee 2019 (OpenBMI)": "the OpenBMI data set (@lee2019)",
}


def _public_set(recording: Recording) -> str | None:
    if recording.known.startswith("MOABB "):
        name = markdown_text(recording.known.removeprefix("MOABB "))
        return f"the data set {name}, as MOABB provides it (@jayaram2018)"
    return _PUBLIC_SETS.get(recording.known)


def source_of(trials: Trials, experiment: Experiment) -> str:
    """Return ", from" and the public sets that the trials are from; nothing if none is recognised."""
    set_of_file = {recording.name: _public_set(recording) for recording in experiment.dataset.recordings}
    sets = dict.fromkeys(set_of_file.get(file) for file in trials.origin.file.tolist())
    known_sets = [name for name in sets if name]
    if not known_sets:
        return ""
    return f", {'partly ' if None in sets else ''}from {joined(known_sets)}"


def participants(trials: Trials) -> str:
    """Return the numbers of people and of their sessions."""
    origin = trials.origin
    n_sessions = Counter(origin.subject[index[0]] for index in origin.sessions())
    sessions = ranged(n_sessions.values(), "session")
    if len(n_sessions) > 1:
        return f"{len(n_sessions)} participants with {sessions} each"
    if "" in n_sessions:  # nothing says whose they are
        return f"{sessions}, treated as one participant's"
    return f"1 participant with {sessions}"


def _by_class(counts: dict[str, int]) -> str:
    return ", ".join(f"{markdown_text(name)}: {count:,}" for name, count in counts.items() if count)


def _trials(trials: Trials) -> str:
    counts = {name: int(np.sum(trials.labels == name)) for name in trials.classes}
    counts["without a label"] = len(trials) - sum(counts.values())
    return f"{counted(len(trials), 'trial')} ({_by_class(counts)})"


def _continuous(stretches: Sequence[Stretch]) -> str:
    minutes = sum(stretch.stop - stretch.start for stretch in stretches) / 60
    cues = Counter(cue.name for stretch in stretches for cue in stretch.cues if cue.name != UNKNOWN)
    return f"{minutes:.1f} minutes of continuous EEG with {counted(cues.total(), 'cue')} ({_by_class(cues)})"


def describe_data(experiment: Experiment) -> Iterator[str]:
    """Yield a sentence on the data, and one on the test data if those are apart."""
    task = experiment.first.task
    amount = _continuous(task.stretches) if isinstance(task, SelfPaced) else _trials(task.trials)
    role = "data" if task.test is None else "training data"
    yield f"The {role} were {amount} of {participants(task.trials)}{source_of(task.trials, experiment)}."
    if task.test is not None:
        amount = _continuous(task.test_stretches) if isinstance(task, SelfPaced) else _trials(task.test)
        yield f"The test data were {amount} of {participants(task.test)}{source_of(task.test, experiment)}."
