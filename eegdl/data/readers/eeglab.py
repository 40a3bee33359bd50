"""EEGLAB's structure, in a .set or a .mat file. MNE would join all the events of an epoch into one class."""

from pathlib import Path
from typing import Any

import numpy as np

from eegdl.data.labels.markers import add_triggers, is_break
from eegdl.data.options import ReadOptions
from eegdl.data.readers.variables import as_list, field_of, load_matlab
from eegdl.data.recording import Marker, Recording, from_continuous, from_epochs, marker_name
from eegdl.errors import EegdlError

FIELDS = {"data", "srate", "nbchan", "pnts"}


def _text(value: Any) -> str:
    return marker_name(np.ravel(value)[0]) if np.size(value) else ""


def _number(value: Any, otherwise: float = np.nan) -> float:
    return float(np.ravel(value)[0]) if value is not None and np.size(value) else otherwise


def _samples(path: Path, eeg: dict[str, Any]) -> np.ndarray:
    """(trials, channels, samples)."""
    shape = int(_number(eeg["nbchan"])), int(_number(eeg["pnts"])), int(_number(eeg.get("trials"), 1))
    if not isinstance(eeg["data"], str):
        return np.reshape(eeg["data"], shape).transpose(2, 0, 1)
    named = [path.with_name(Path(eeg["data"]).name), path.with_suffix(".fdt")]
    if (file := next((file for file in named if file.is_file()), None)) is None:
        raise EegdlError(f"{path} keeps its samples in {named[0].name}, which is not beside it.")
    return np.memmap(file, "<f4", "r", shape=shape, order="F").transpose(2, 0, 1)


def _events(eeg: dict[str, Any], sfreq: float) -> list[Marker]:
    """On the clock of the samples laid end to end."""
    kinds, latencies, lengths = (field_of(eeg.get("event"), name) for name in ("type", "latency", "duration"))
    found = zip(kinds, latencies, lengths or [0] * len(kinds), strict=False)
    markers = [
        Marker((_number(at) - 1) / sfreq, _text(kind), duration=np.nan_to_num(_number(length, 0)) / sfreq)
        for kind, at, length in found
    ]
    return [marker for marker in markers if np.isfinite(marker.onset) and marker.name]


def _epoch_events(eeg: dict[str, Any], count: int, length: float, tmin: float, sfreq: float) -> list[list[Marker]]:
    """Each epoch's events, in seconds after its cue."""
    events: list[list[Marker]] = [[] for _ in range(count)]
    kinds, latencies = (field_of(eeg.get("epoch"), name) for name in ("eventtype", "eventlatency"))
    if len(kinds) == len(latencies) == count:
        lengths = field_of(eeg.get("epoch"), "eventduration") or [[]] * count
        for of_epoch, names, times, spans in zip(events, kinds, latencies, lengths, strict=True):
            found = zip(as_list(names), as_list(times), [*as_list(spans), *[0] * len(as_list(names))], strict=False)
            of_epoch += [Marker(_number(t) / 1000, _text(n), duration=_number(s, 0) / 1000) for n, t, s in found]
        return events
    for marker in _events(eeg, sfreq):
        if 0 <= (epoch := int(marker.onset / length + 1e-9)) < count:
            events[epoch].append(marker._replace(onset=marker.onset - epoch * length + tmin))
    return events


def _epochs(path: Path, eeg: dict[str, Any], data: np.ndarray, sfreq: float, names: list[str]) -> Recording:
    """An epoch's class is its event at 0 s, or its only one. Its other events answer to `--events` too."""
    tmin = _number(eeg.get("xmin"), 0)
    length = data.shape[2] / sfreq
    events = _epoch_events(eeg, len(data), length, tmin, sfreq)
    sound = [[event for event in of_epoch if not is_break(event.name)] for of_epoch in events]
    cues = [
        sorted({e.name for e in of_epoch if abs(e.onset) < 1.5 / sfreq or len(of_epoch) == 1}) for of_epoch in sound
    ]
    everywhere = set.intersection(*map(set, cues))
    labels = ["/".join([name for name in of_epoch if name not in everywhere] or of_epoch) for of_epoch in cues]
    recording = from_epochs(path, data, sfreq, names, labels, tmin)
    for i, (cue, of_epoch) in enumerate(zip(recording.markers, events, strict=True)):
        recording.markers[i] = cue._replace(aliases=tuple(event.name for event in sound[i]))
        bad = [(e.onset, e.onset + e.duration * (e.name != "boundary")) for e in of_epoch if is_break(e.name)]
        recording.breaks += [(cue.onset + start, cue.onset + min(stop, tmin + length)) for start, stop in bad]
    return recording


def from_structure(path: Path, eeg: dict[str, Any]) -> Recording:
    data = _samples(path, eeg)
    sfreq = _number(eeg["srate"])
    names, kinds = ([_text(v) for v in field_of(eeg.get("chanlocs"), name)] for name in ("labels", "type"))
    names = names if len(names) == data.shape[1] else [""] * data.shape[1]
    if len(data) > 1:
        recording = _epochs(path, eeg, data, sfreq, names)
    else:
        recording = from_continuous(path, data[0], sfreq, names, markers=_events(eeg, sfreq))
        add_triggers(recording)
    others = ("eog", "emg", "ecg", "misc", "stim", "resp", "gsr")
    recording.left_out = {
        row: f"{k.lower()} channel" for row, k in enumerate(kinds[: len(names)]) if k.lower() in others
    }
    recording.scale = 1e-6
    recording.sources = [Path(str(data.filename))] if isinstance(data, np.memmap) else []
    return recording


def read(path: Path, options: ReadOptions) -> list[Recording]:
    from eegdl.data.readers import mne_files

    try:
        return mne_files.read(path, options)
    except Exception:  # as it does for epochs
        content = load_matlab(path)
        eeg = content.get("EEG", content)
        if not isinstance(eeg, dict) or not set(eeg) >= FIELDS:
            raise
    return [from_structure(path, eeg)]
