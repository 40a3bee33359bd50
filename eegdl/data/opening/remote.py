"""Fetches public data sets by name: `physionet:SUBJECTS` through MNE, and `moabb:NAME[:SUBJECTS]` through MOABB."""

import re
from pathlib import Path
from typing import Any

from eegdl.data.labels.markers import take_out_breaks
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, require, suggestion

_IMAGERY_RUNS = [4, 8, 12]
_N_PHYSIONET_SUBJECTS = 109


def _parse_subjects(text: str, source: str) -> list[int]:
    if not re.fullmatch(r"\d{1,3}(-\d{1,3})?(,\d{1,3}(-\d{1,3})?)*", text):
        raise EegdlError(f"{source}: give subjects as numbers, such as 7 or 1-3,7.")
    subjects: list[int] = []
    for span in text.split(","):
        first, _, last = span.partition("-")
        subjects += range(int(first), int(last or first) + 1)
    return subjects


def _fetch_error(source: str, error: Exception) -> EegdlError:
    return EegdlError(
        f"Cannot fetch {source}: {str(error)[:300]}. Check the network, or put a copy in the MNE_DATA folder."
    )


def physionet_files(source: str) -> list[Path]:
    """Return the left- and right-hand imagery runs. MNE downloads only what its data folder lacks."""
    from mne.datasets import eegbci

    subjects = _parse_subjects(source.partition(":")[2], source)
    if not subjects or not all(1 <= subject <= _N_PHYSIONET_SUBJECTS for subject in subjects):
        raise EegdlError(f"{source}: PhysioNet's subjects run from 1 to {_N_PHYSIONET_SUBJECTS}.")
    try:
        return [Path(file) for file in eegbci.load_data(subjects, _IMAGERY_RUNS, update_path=False, verbose="error")]
    except Exception as error:
        raise _fetch_error(source, error) from error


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

    recording = from_raw(Path(f"moabb:{name}"), raw)
    take_out_breaks(recording)
    recording.markers = [marker for marker in recording.markers if marker.name in dataset.event_id]
    seconds = float(dataset.interval[1] - dataset.interval[0])
    start = 0.5 if seconds > 2 else 0.0
    recording.window = (start, seconds)
    recording.labelled = True
    recording.known = f"MOABB {name}"
    return recording


def moabb_recordings(source: str) -> list[Recording]:
    """Return a recording for each run of the subjects that `source` names, or of all subjects."""
    import mne

    name, separator, subject_text = source.partition(":")[2].partition(":")
    dataset_class = _moabb_class(name)
    subjects = None
    if separator:
        subjects = _parse_subjects(subject_text, source)
    try:
        with mne.use_log_level("error"):
            dataset = dataset_class()
            data = dataset.get_data(subjects)
    except Exception as error:
        raise _fetch_error(source, error) from error
    recordings = []
    for subject, sessions in data.items():
        for session, runs in sessions.items():
            for run, raw in runs.items():
                recording = _moabb_run(name, dataset, raw)
                recording.part = f"{subject}/{session}/{run}"
                recording.subject = str(subject)
                recording.session = str(session)
                recording.run = str(run)
                recordings.append(recording)
    return recordings
