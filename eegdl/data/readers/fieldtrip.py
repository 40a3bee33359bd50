"""Reads FieldTrip's structure of trials, or of one continuous trial with events."""

from pathlib import Path
from typing import Any

import numpy as np

from eegdl.data.labels.markers import add_triggers
from eegdl.data.readers.stamps import stamped_clock
from eegdl.data.readers.variables import Structure, as_list, field_of
from eegdl.data.recording import UNKNOWN, Marker, Recording, from_continuous, from_timed_epochs, marker_name

FIELDS = {"trial", "time", "label"}  # by which the structure is recognised


def _trials_and_times(structure: Structure, n_channels: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each trial (channels, samples), and the seconds of its samples."""
    trials = structure["trial"]
    times = structure["time"]
    has_one_time_axis = isinstance(times, np.ndarray) and times.ndim == 1 and times.dtype.kind != "O"
    if has_one_time_axis and np.size(trials) == n_channels * np.size(times):
        trials = [trials]  # a cell of one trial arrives as that trial
    trials = [np.reshape(trial, (n_channels, -1)) for trial in trials]
    if has_one_time_axis:
        times = [times] * len(trials)
    return trials, [np.asarray(trial_times, float).ravel() for trial_times in times]


def _trial_labels(trialinfo: Any, n_trials: int, warnings: list[str]) -> list[Any]:
    """Return the first column of `trialinfo` that has a few values, or else its first. It has a row for each trial."""
    if trialinfo is None or not np.size(trialinfo) or np.size(trialinfo) % n_trials or isinstance(trialinfo, dict):
        return [UNKNOWN] * n_trials
    table = np.reshape(trialinfo, (n_trials, -1))
    most_classes = max(2, min(12, n_trials // 3))
    class_columns = [column for column, values in enumerate(table.T) if 1 < len(set(values.tolist())) <= most_classes]
    column = min(class_columns, default=0)
    if table.shape[1] > 1:
        warnings.append(f"the classes are taken from column {column + 1} of `trialinfo`; --labels gives others")
    return list(table[:, column])


def _event_markers(structure: Structure, sfreq: float) -> list[Marker]:
    """Return the events, in the structure or in its `cfg`, each named by its value or else by its type."""
    events = structure.get("event")
    settings = structure.get("cfg")
    if not events and isinstance(settings, dict):
        events = settings.get("event")
    first_sample = float(np.ravel(structure.get("sampleinfo", 1))[0])
    samples = field_of(events, "sample")
    types = field_of(events, "type")
    values = field_of(events, "value")
    markers = []
    for sample, event_type, value in zip(samples, types, values, strict=False):
        name = value if np.size(value) else event_type
        markers.append(Marker((float(sample) - first_sample) / sfreq, marker_name(name)))
    return markers


def from_structure(path: Path, structure: Structure) -> Recording:
    names = [str(name) for name in as_list(structure["label"])]
    trials, times = _trials_and_times(structure, len(names))
    stated_rate = None
    if "fsample" in structure:
        stated_rate = float(structure["fsample"])
    warnings: list[str] = []
    clock = stamped_clock(path, times[0], 1.0, warnings, stated=stated_rate)
    if len(trials) > 1:
        labels = _trial_labels(structure.get("trialinfo"), len(trials), warnings)
        recording = from_timed_epochs(path, trials, times, clock.sfreq, names, labels)
    else:
        recording = from_continuous(path, trials[0], clock, names, markers=_event_markers(structure, clock.sfreq))
        add_triggers(recording)
    recording.warnings += warnings
    return recording
