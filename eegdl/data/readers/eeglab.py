"""Reads EEGLAB's structure, in a .set or a .mat file. MNE would join all the events of an epoch into one class."""

from pathlib import Path
from typing import Any

import numpy as np

from eegdl.data.labels.markers import add_triggers, is_break
from eegdl.data.options import ReadOptions
from eegdl.data.readers.columns import names_or_blanks
from eegdl.data.readers.variables import Structure, as_list, field_of, load_matlab
from eegdl.data.recording import Marker, Recording, from_continuous, from_epochs, marker_name
from eegdl.errors import EegdlError

FIELDS = {"data", "srate", "nbchan", "pnts"}  # by which the structure is recognised
_NOT_EEG = ("eog", "emg", "ecg", "misc", "stim", "resp", "gsr")


def _text(value: Any) -> str:
    if not np.size(value):
        return ""
    return marker_name(np.ravel(value)[0])


def _number(value: Any, default: float = np.nan) -> float:
    if value is None or not np.size(value):
        return default
    return float(np.ravel(value)[0])


def _samples(path: Path, eeg: Structure) -> np.ndarray:
    """Return (trials, channels, samples), from the structure itself or from the file that it names."""
    shape = int(_number(eeg["nbchan"])), int(_number(eeg["pnts"])), int(_number(eeg.get("trials"), default=1))
    if not isinstance(eeg["data"], str):
        return np.reshape(eeg["data"], shape).transpose(2, 0, 1)
    named_file = path.with_name(Path(eeg["data"]).name)
    for file in (named_file, path.with_suffix(".fdt")):
        if file.is_file():
            return np.memmap(file, "<f4", "r", shape=shape, order="F").transpose(2, 0, 1)
    raise EegdlError(f"{path} keeps its samples in {named_file.name}, which is not beside it.")


def _events(eeg: Structure, sfreq: float) -> list[Marker]:
    """Return the markers in `EEG.event`, on the clock of the samples laid end to end. It counts samples, from 1."""
    events = eeg.get("event")
    types = field_of(events, "type")
    latencies = field_of(events, "latency")
    durations = field_of(events, "duration") or [0] * len(types)
    markers = []
    for event_type, latency, duration in zip(types, latencies, durations, strict=False):
        onset = (_number(latency) - 1) / sfreq
        name = _text(event_type)
        seconds = np.nan_to_num(_number(duration, default=0)) / sfreq
        if np.isfinite(onset) and name:
            markers.append(Marker(onset, name, duration=seconds))
    return markers


def _listed_events(types: list[Any], latencies: list[Any], durations: list[Any]) -> list[Marker]:
    """Return the markers in one item of `EEG.epoch`, which counts milliseconds. Durations may be lacking."""
    durations = durations + [0] * len(types)
    return [
        Marker(_number(latency) / 1000, _text(event_type), duration=_number(duration, default=0) / 1000)
        for event_type, latency, duration in zip(types, latencies, durations, strict=False)
    ]


def _events_by_epoch(
    eeg: Structure, n_epochs: int, epoch_seconds: float, tmin: float, sfreq: float
) -> list[list[Marker]]:
    """Return each epoch's events in seconds after its cue: from `EEG.epoch` if that is complete, or `EEG.event`."""
    epochs = eeg.get("epoch")
    types = field_of(epochs, "eventtype")
    latencies = field_of(epochs, "eventlatency")
    if len(types) == len(latencies) == n_epochs:
        durations = field_of(epochs, "eventduration") or [[]] * n_epochs
        return [
            _listed_events(as_list(epoch_types), as_list(epoch_latencies), as_list(epoch_durations))
            for epoch_types, epoch_latencies, epoch_durations in zip(types, latencies, durations, strict=True)
        ]
    by_epoch: list[list[Marker]] = [[] for _ in range(n_epochs)]
    for marker in _events(eeg, sfreq):
        epoch = int(marker.onset / epoch_seconds + 1e-9)
        if 0 <= epoch < n_epochs:
            by_epoch[epoch].append(marker._replace(onset=marker.onset - epoch * epoch_seconds + tmin))
    return by_epoch


def _cue_names(events: list[Marker], sfreq: float) -> set[str]:
    """Return the names of an epoch's events at 0 s, or that of its only event."""
    return {event.name for event in events if abs(event.onset) < 1.5 / sfreq or len(events) == 1}


def _epoch_labels(events_by_epoch: list[list[Marker]], sfreq: float) -> list[str]:
    """Return each epoch's class: its cues joined by slashes, without those that all epochs have if others remain."""
    cues_by_epoch = [_cue_names(events, sfreq) for events in events_by_epoch]
    in_every_epoch = set.intersection(*cues_by_epoch)
    return ["/".join(sorted((cues - in_every_epoch) or cues)) for cues in cues_by_epoch]


def _break_in_epoch(cue: Marker, event: Marker, tmax: float) -> tuple[float, float]:
    """Return the stretch that an event marks as bad, on the recording's clock. It ends with its epoch at the latest."""
    duration = event.duration
    if event.name == "boundary":  # its duration is that of what EEGLAB removed, or NaN between merged data sets
        duration = 0.0
    return cue.onset + event.onset, cue.onset + min(event.onset + duration, tmax)


def _epoched_recording(path: Path, eeg: Structure, data: np.ndarray, sfreq: float, names: list[str]) -> Recording:
    """Label each epoch by its event at 0 s, or its only one. Its other events answer to `--events` too."""
    tmin = _number(eeg.get("xmin"), default=0)
    epoch_seconds = data.shape[2] / sfreq
    events_by_epoch = _events_by_epoch(eeg, len(data), epoch_seconds, tmin, sfreq)
    without_breaks = []
    for events in events_by_epoch:
        without_breaks.append([event for event in events if not is_break(event.name)])
    recording = from_epochs(path, data, sfreq, names, _epoch_labels(without_breaks, sfreq), tmin)
    for epoch, cue in enumerate(recording.markers):
        recording.markers[epoch] = cue._replace(aliases=tuple(event.name for event in without_breaks[epoch]))
        for event in events_by_epoch[epoch]:
            if is_break(event.name):
                recording.breaks.append(_break_in_epoch(cue, event, tmin + epoch_seconds))
    return recording


def _channel_field(eeg: Structure, name: str) -> list[str]:
    return [_text(value) for value in field_of(eeg.get("chanlocs"), name)]


def from_structure(path: Path, eeg: Structure) -> Recording:
    data = _samples(path, eeg)
    sfreq = _number(eeg["srate"])
    names = names_or_blanks(_channel_field(eeg, "labels"), data.shape[1])
    channel_types = [kind.lower() for kind in _channel_field(eeg, "type")[: len(names)]]
    if len(data) > 1:
        recording = _epoched_recording(path, eeg, data, sfreq, names)
    else:
        recording = from_continuous(path, data[0], sfreq, names, markers=_events(eeg, sfreq))
        add_triggers(recording)
    recording.left_out = {row: f"{kind} channel" for row, kind in enumerate(channel_types) if kind in _NOT_EEG}
    recording.scale = 1e-6
    if isinstance(data, np.memmap):
        recording.sources = [Path(str(data.filename))]
    return recording


def read(path: Path, options: ReadOptions) -> list[Recording]:
    from eegdl.data.readers import mne_files

    try:
        return mne_files.read(path, options)
    except Exception:  # MNE's reader of continuous files fails on epochs, for one
        content = load_matlab(path)
        eeg = content.get("EEG", content)
        if not isinstance(eeg, dict) or not set(eeg) >= FIELDS:
            raise
    return [from_structure(path, eeg)]
