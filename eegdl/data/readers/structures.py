"""The structures that toolboxes and competitions keep in MATLAB files."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eegdl import limits
from eegdl.data.labels.markers import add_triggers
from eegdl.data.opening.known import CHANNELS_2A, CHANNELS_2B
from eegdl.data.readers import eeglab
from eegdl.data.readers.stamps import stamped_clock
from eegdl.data.readers.variables import as_list, field_of
from eegdl.data.recording import (
    UNKNOWN,
    Marker,
    Recording,
    from_continuous,
    from_epochs,
    from_timed_epochs,
    marker_name,
)
from eegdl.errors import EegdlError

Structure = dict[str, Any]
# BNCI Horizon's copies of BCI Competition IV mark each trial's start: name, channels, and seconds until the cue.
_BNCI_SETS = {"A": ("BCI Competition IV 2a", CHANNELS_2A, 2.0), "B": ("BCI Competition IV 2b", CHANNELS_2B, 3.0)}


def _berlin(path: Path, content: Structure) -> Recording:
    """BCI Competition III IVa: tenths of a microvolt, positions from 1, and NaN for the test trials' labels."""
    marks = content["mrk"]
    info = content["nfo"]
    sfreq = float(info["fs"])
    classes = [str(name) for name in as_list(marks.get("className", []))]
    cues = zip(np.atleast_1d(marks["pos"]), np.atleast_1d(marks["y"]), strict=True)
    markers = [Marker((float(at) - 1) / sfreq, UNKNOWN if np.isnan(y) else marker_name(y)) for at, y in cues]
    names = [str(name) for name in info["clab"]]
    recording = from_continuous(path, content["cnt"].T, sfreq, names, markers=markers, labelled=True, scale=1e-7)
    if classes:
        recording.known = "BCI Competition III IVa"
        recording.window = (0.5, 3.5)
        recording.events = {str(i + 1): name for i, name in enumerate(classes)}
        recording.subject = path.stem.split("_")[-1]
    return recording


def _graz_2003(path: Path, content: Structure, part: str) -> Recording:
    """BCI Competition II set III: samples x channels x trials, 9 s at 128 Hz, with the cue at 3 s."""
    data = content[f"x_{part}"].transpose(2, 1, 0)
    labels = content.get(f"y_{part}", np.full(len(data), np.nan))
    recording = from_epochs(path, data, 128.0, ["C3", "Cz", "C4"], labels, -3.0, part=part, session=part)
    recording.known = "BCI Competition II III"
    recording.events = {"1": "left", "2": "right"}
    recording.window = (0.5, 5.0)
    recording.scale = 1e-4  # the unit is arbitrary
    return recording


def _bnci(path: Path, run: Structure) -> Recording:
    """One run: `X` is samples x channels, `trial` each trial's first sample from 1, and `y` its place in `classes`."""
    data = np.asarray(run["X"])
    sfreq = float(run["fs"])
    data = data.reshape(len(data), -1).T
    firsts = np.ravel(run["trial"])
    codes = np.ravel(run["y"])
    if len(firsts) != len(codes):
        raise EegdlError(f"{path} has {len(firsts)} trials, but {len(codes)} labels in `y`.")
    classes = {str(i + 1): marker_name(name) for i, name in enumerate(as_list(run.get("classes", [])))}
    names = [str(name) for name in as_list(run.get("channels", []))]
    recording = from_continuous(path, data, sfreq, names if len(names) == len(data) else [""] * len(data))
    match = re.fullmatch(r"(([AB])0\d)([TE])", path.stem)
    lead = 0.0
    if match and len(_BNCI_SETS[match[2]][1]) == len(data):
        recording.known, channels, lead = _BNCI_SETS[match[2]]
        recording.names = list(channels)
        recording.subject = match[1]
        recording.window = (0.5, 4.0)
        recording.session = "1" if match[3] == "T" else "2"
    else:
        recording.warnings.append("its `trial` positions are taken as the cues; if they come earlier, move --window")
    labels = [marker_name(code) for code in codes]
    onsets = ((firsts.astype(float) - 1) / sfreq + lead).tolist()
    named = classes if set(labels) <= set(classes) else {}
    recording.markers = [Marker(t, named.get(y, y), aliases=(y,)) for t, y in zip(onsets, labels, strict=True)]
    artifacts = np.ravel(run.get("artifacts", []))
    recording.rejected = [(t, t) for t, bad in zip(onsets, artifacts, strict=False) if bad]
    recording.labelled = True
    recording.scale = 1e-6
    return recording


def _openbmi(path: Path, run: Structure) -> Recording:
    """Lee et al. 2019: `x` is samples x channels in microvolts, and `t` each cue's sample from 1.

    `y_dec` holds codes, and `class` a row with the code and the name of each class.
    """
    sfreq = float(np.ravel(run["fs"])[0])
    firsts = np.ravel(run["t"]).astype(float)
    codes = [marker_name(code) for code in np.ravel(run["y_dec"])]
    if len(firsts) != len(codes):
        raise EegdlError(f"{path} has {len(firsts)} cues in `t`, but {len(codes)} labels in `y_dec`.")
    cells = [marker_name(cell) for cell in np.ravel(run.get("class", []))]
    classes = dict(zip(filter(str.isdecimal, cells), (cell for cell in cells if not cell.isdecimal()), strict=False))
    names = [str(name) for name in np.ravel(run["chan"])]
    markers = [
        Marker((first - 1) / sfreq, classes.get(code, code), aliases=(code,))
        for first, code in zip(firsts.tolist(), codes, strict=True)
    ]
    data = np.reshape(run["x"], (len(run["x"]), -1)).T
    if len(data) != len(names):
        raise EegdlError(f"{path} names {len(names)} channels in `chan`, but `x` has {len(data)} columns.")
    recording = from_continuous(path, data, sfreq, names, markers=markers, labelled=True, scale=1e-6)
    if match := re.fullmatch(r"sess(\d+)_subj(\d+)_EEG_MI", path.stem):
        recording.known = "Lee 2019 (OpenBMI)"
        recording.window = (0.5, 4.0)
        recording.session = match[1]
        recording.subject = match[2]
    return recording


def _number_the_days_of_2b(recordings: list[Recording]) -> None:
    """BNCI Horizon's file `B01T` holds sessions 1 to 3, and `B01E` sessions 4 and 5. In 2a's files, they are runs."""
    of_2b = [recording for recording in recordings if recording.known == _BNCI_SETS["B"][0]]
    for number, recording in enumerate(of_2b, 1):
        recording.session = str(number if recording.path.stem.endswith("T") else number + 3)


def _trial_labels(info: Any, count: int, warnings: list[str]) -> list[Any]:
    """FieldTrip's `trialinfo` has a row for each trial. The class is its first column with a few values."""
    if info is None or not np.size(info) or np.size(info) % count or isinstance(info, dict):
        return [UNKNOWN] * count
    table = np.reshape(info, (count, -1))
    few = [k for k, column in enumerate(table.T) if 1 < len(set(column.tolist())) <= max(2, min(12, count // 3))] or [0]
    if table.shape[1] > 1:
        warnings.append(f"the classes are taken from column {few[0] + 1} of `trialinfo`; --labels gives others")
    return list(table[:, few[0]])


def _fieldtrip(path: Path, data: Structure) -> Recording:
    names = [str(name) for name in as_list(data["label"])]
    warnings = list[str]()
    shared = isinstance(data["time"], np.ndarray) and data["time"].ndim == 1 and data["time"].dtype.kind != "O"
    single = shared and np.size(data["trial"]) == len(names) * np.size(data["time"])
    trials = [np.reshape(trial, (len(names), -1)) for trial in ([data["trial"]] if single else data["trial"])]
    times = [
        np.asarray(trial_times, float).ravel()
        for trial_times in ([data["time"]] * len(trials) if shared else data["time"])
    ]
    stated = float(data["fsample"]) if "fsample" in data else None
    clock = stamped_clock(path, times[0], 1.0, warnings, stated=stated)
    if len(trials) > 1:
        labels = _trial_labels(data.get("trialinfo"), len(trials), warnings)
        recording = from_timed_epochs(path, trials, times, clock.sfreq, names, labels)
    else:
        recording = from_continuous(path, trials[0], clock, names)
        settings = data.get("cfg")
        events = data.get("event") or (settings.get("event") if isinstance(settings, dict) else None)
        first = float(np.ravel(data.get("sampleinfo", 1))[0])
        for at, kind, value in zip(*(field_of(events, name) for name in ("sample", "type", "value")), strict=False):
            recording.markers.append(
                Marker((float(at) - first) / clock.sfreq, marker_name(value if np.size(value) else kind))
            )
        add_triggers(recording)
    recording.warnings += warnings
    return recording


def _structures(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Structure]]:
    """Every structure that is one of the known ones, however it is nested in cells and fields."""
    if isinstance(value, dict) and {"X", "trial", "y", "fs"} <= set(value) and isinstance(value["X"], list):
        runs = range(len(value["X"]))  # an array of structures arrives as a structure of lists
        value = [{key: column[i] for key, column in value.items() if len(column) == len(runs)} for i in runs]
    if isinstance(value, dict) and any(set(value) >= fields for fields, _ in _KINDS):
        yield name, value
    elif isinstance(value, dict | list) and depth < limits.CONFIG_DEPTH:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _structures(item, str(key), depth + 1)


_KINDS = (
    (eeglab.FIELDS, eeglab.from_structure),
    ({"X", "trial", "y", "fs"}, _bnci),
    ({"x", "t", "fs", "y_dec", "chan"}, _openbmi),
    ({"trial", "time", "label"}, _fieldtrip),
    ({"cnt", "mrk", "nfo"}, _berlin),
)


def read_structures(path: Path, content: Structure) -> list[Recording]:
    """The recordings of a MATLAB file that holds known structures; none if it holds plain arrays."""
    if all(np.shape(content.get(name, 0))[:2] == (1152, 3) for name in ("x_train", "x_test")):
        return [_graz_2003(path, content, part) for part in ("train", "test")]
    found = list(_structures({"EEG": content["EEG"]} if "ALLEEG" in content and "EEG" in content else content, ""))
    recordings = [
        next(read for fields, read in _KINDS if set(structure) >= fields)(path, structure) for _, structure in found
    ]
    if len(recordings) > 1:
        names = [name for name, _ in found]
        for i, recording in enumerate(recordings):
            recording.part = names[i] if len(set(names)) == len(names) else str(i + 1)
    recordings = [recording for recording in recordings if recording.markers] or recordings  # 2a begins with rest
    _number_the_days_of_2b(recordings)
    return recordings
