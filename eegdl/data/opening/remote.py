"""Public data sets by name: `physionet:SUBJECTS` through MNE, and `moabb:NAME[:SUBJECTS]` through MOABB."""

import re
from pathlib import Path

from eegdl.data.labels.markers import take_out_breaks
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError, require, suggestion

_IMAGERY_RUNS = [4, 8, 12]


def _subjects(text: str, source: str) -> list[int]:
    if not re.fullmatch(r"\d{1,3}(-\d{1,3})?(,\d{1,3}(-\d{1,3})?)*", text):
        raise EegdlError(f"{source}: give subjects as numbers, such as 7 or 1-3,7.")
    spans = [[int(number) for number in part.split("-")] for part in text.split(",")]
    return [subject for span in spans for subject in range(span[0], span[-1] + 1)]


def _failed(source: str, error: Exception) -> EegdlError:
    return EegdlError(
        f"Cannot fetch {source}: {str(error)[:300]}. Check the network, or put a copy in the MNE_DATA folder."
    )


def physionet_files(source: str) -> list[Path]:
    """The left- and right-hand imagery runs. MNE downloads only what its data folder lacks."""
    from mne.datasets import eegbci

    subjects = _subjects(source.partition(":")[2], source)
    if not subjects or not all(1 <= subject <= 109 for subject in subjects):
        raise EegdlError(f"{source}: PhysioNet's subjects run from 1 to 109.")
    try:
        return [Path(file) for file in eegbci.load_data(subjects, _IMAGERY_RUNS, update_path=False, verbose="error")]
    except Exception as error:
        raise _failed(source, error) from error


def moabb_recordings(source: str) -> list[Recording]:
    import mne

    from eegdl.data.readers.mne_objects import from_raw

    _, name, *chosen = source.split(":", 2)
    classes = vars(require("moabb.datasets", "moabb")) | vars(require("moabb.datasets.fake", "moabb"))
    kinds = {key.lower(): kind for key, kind in classes.items() if hasattr(kind, "get_data")}
    if name.lower() not in kinds:
        raise EegdlError(f"MOABB has no data set '{name}'. {suggestion(name, kinds)}")
    subjects = _subjects(chosen[0], source) if chosen else None
    try:
        with mne.use_log_level("error"):
            dataset = kinds[name.lower()]()
            data = dataset.get_data(subjects)
    except Exception as error:
        raise _failed(source, error) from error
    recordings = []
    for subject, sessions in data.items():
        for session, runs in sessions.items():
            for run, raw in runs.items():
                recording = from_raw(Path(f"moabb:{name}"), raw)
                # MOABB annotates each trial at the start of its interval, in which the imagery lies.
                take_out_breaks(recording)
                recording.markers = [marker for marker in recording.markers if marker.name in dataset.event_id]
                length = float(dataset.interval[1] - dataset.interval[0])
                recording.window = (0.5 if length > 2 else 0.0, length)
                recording.labelled = True
                recording.known = f"MOABB {name}"
                recording.part = f"{subject}/{session}/{run}"
                recording.subject = str(subject)
                recording.session = str(session)
                recording.run = str(run)
                recordings.append(recording)
    return recordings
