"""Fetches public data sets by name: `physionet:SUBJECTS` through MNE, and `moabb:NAME[:SUBJECTS]` through MOABB."""

import gc
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eegdl.data.labels.markers import take_out_breaks
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, require, suggestion
from eegdl.progress import counted
from eegdl.shortage import raise_if_shortage

_IMAGERY_RUNS = [4, 8, 12]
_N_PHYSIONET_SUBJECTS = 109


def _parse_subjects(text: str, source: str) -> list[int]:
    """Return the numbers in a text such as `1-3,7`, each once."""
    subjects: list[int] = []
    for span in text.split(","):
        ends = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", span)
        if not ends:
            raise EegdlError(f"{source}: give subjects as numbers, such as 7 or 1-3,7.")
        first = int(ends[1])
        last = int(ends[2] or first)
        if last < first:
            raise EegdlError(f"{source}: the subjects {span} run backwards. Write {last}-{first}.")
        subjects += range(first, last + 1)
    return list(dict.fromkeys(subjects))


@contextmanager
def _fetching(source: str) -> Iterator[None]:
    """Blame a failure on the download, unless memory or the disk has run out."""
    try:
        yield
    except Exception as error:
        raise_if_shortage(error, f"fetching {source}")
        raise EegdlError(
            f"Cannot fetch {source}: {str(error)[:300]}. Check the network, or put a copy in the MNE_DATA folder."
        ) from error


def physionet_files(source: str) -> list[Path]:
    """Return the left- and right-hand imagery runs. MNE downloads only what its data folder lacks."""
    from mne.datasets import eegbci

    subjects = _parse_subjects(source.partition(":")[2], source)
    if not all(1 <= subject <= _N_PHYSIONET_SUBJECTS for subject in subjects):
        raise EegdlError(f"{source}: PhysioNet's subjects run from 1 to {_N_PHYSIONET_SUBJECTS}.")
    with _fetching(source):
        return [Path(file) for file in eegbci.load_data(subjects, _IMAGERY_RUNS, update_path=False, verbose="error")]


def _moabb_class(name: str) -> Any:
    """Return MOABB's class of that data set, in any letter case."""
    members = vars(require("moabb.datasets", "moabb")) | vars(require("moabb.datasets.fake", "moabb"))
    classes = {key.lower(): member for key, member in members.items() if hasattr(member, "get_data")}
    if name.lower() not in classes:
        raise EegdlError(f"MOABB has no data set '{name}'. {suggestion(name, classes)}")
    return classes[name.lower()]


def _moabb_run(name: str, dataset: Any, raw: Any) -> Recording:
    """Return one run. MOABB annotates each trial at the start of its interval, in which the imagery lies."""
    from eegdl.data.readers.mne_objects import from_raw

    recording = from_raw(Path(f"moabb:{name}"), raw, triggers=False)
    take_out_breaks(recording)
    recording.markers = [marker for marker in recording.markers if marker.name in dataset.event_id]
    seconds = float(dataset.interval[1] - dataset.interval[0])
    start = 0.5 if seconds > 2 else 0.0
    recording.window = (start, seconds)
    recording.labelled = True
    recording.known = f"MOABB {name}"
    return recording


def _as_spans(subjects: Iterable[int]) -> str:
    """Write subjects as they are asked for, such as `1-3,7`."""
    spans: list[list[int]] = []
    for subject in sorted(subjects):
        if spans and spans[-1][-1] == subject - 1:
            spans[-1].append(subject)
        else:
            spans.append([subject])
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)


def _moabb_subject(name: str, dataset: Any, subject: int) -> list[Recording]:
    """Return a recording for each of one subject's runs. None holds on to MOABB's arrays of float64."""
    import mne

    with _fetching(f"moabb:{name}:{subject}"), mne.use_log_level("error"):
        sessions = dataset.get_data([subject])[subject]
    recordings = []
    for session, runs in sessions.items():
        for run, raw in runs.items():
            recording = _moabb_run(name, dataset, raw)
            recording.part = f"{subject}/{session}/{run}"
            recording.subject = str(subject)
            recording.session = str(session)
            recording.run = str(run)
            recording.detach()
            recordings.append(recording)
    return recordings


def moabb_recordings(source: str) -> Iterator[Recording]:
    """Yield a recording for each run of the subjects that `source` names, or of all, reading one subject at a time."""
    import mne

    name, separator, subject_text = source.partition(":")[2].partition(":")
    dataset_class = _moabb_class(name)
    try:
        with mne.use_log_level("error"):
            dataset = dataset_class()
    except Exception as error:
        raise EegdlError(f"MOABB cannot open {name} by its name alone: {str(error)[:300]}") from error
    subjects = list(dataset.subject_list)
    if separator:
        subjects = _parse_subjects(subject_text, source)
    unknown = set(subjects) - set(dataset.subject_list)
    if unknown:
        raise EegdlError(
            f"{source}: {name} has no subject {_as_spans(unknown)}. Its subjects are {_as_spans(dataset.subject_list)}."
        )
    for subject in counted("Subjects read", subjects):
        yield from _moabb_subject(name, dataset, subject)
        gc.collect()  # which frees the runs at once, also if they are in cycles of references
