"""Reads the MATLAB structures of public data sets: the BCI Competitions, BNCI Horizon's copies, and OpenBMI."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.data.opening.known_sets import CHANNELS_2A, CHANNELS_2B
from eegdl.data.readers.columns import names_or_blanks
from eegdl.data.readers.variables import Structure, as_list
from eegdl.data.recording import UNKNOWN, Marker, Recording, from_continuous, from_epochs, marker_name
from eegdl.errors import EegdlError

# The fields by which each structure is recognised.
BERLIN_FIELDS = {"cnt", "mrk", "nfo"}
BNCI_FIELDS = {"X", "trial", "y", "fs"}
OPENBMI_FIELDS = {"x", "t", "fs", "y_dec", "chan"}


class _BnciSet(NamedTuple):
    """One of BNCI Horizon's copies of BCI Competition IV. They mark each trial's start, and not its cue."""

    name: str
    channels: tuple[str, ...]
    seconds_to_cue: float


_BNCI_SETS = {  # by the first letter of a file's name
    "A": _BnciSet("BCI Competition IV 2a", CHANNELS_2A, 2.0),
    "B": _BnciSet("BCI Competition IV 2b", CHANNELS_2B, 3.0),
}


def from_berlin(path: Path, content: Structure) -> Recording:
    """Read BCI Competition III IVa: tenths of a microvolt, positions from 1, and NaN for the test trials' labels."""
    cues = content["mrk"]
    info = content["nfo"]
    sfreq = float(info["fs"])
    classes = [str(name) for name in as_list(cues.get("className", []))]
    markers = []
    for position, code in zip(np.atleast_1d(cues["pos"]), np.atleast_1d(cues["y"]), strict=True):
        label = UNKNOWN if np.isnan(code) else marker_name(code)
        markers.append(Marker((float(position) - 1) / sfreq, label))
    names = [str(name) for name in info["clab"]]
    recording = from_continuous(path, content["cnt"].T, sfreq, names, markers=markers, labelled=True, scale=1e-7)
    if classes:
        recording.known = "BCI Competition III IVa"
        recording.window = (0.5, 3.5)
        recording.events = {str(code): name for code, name in enumerate(classes, 1)}
        recording.subject = path.stem.split("_")[-1]
    return recording


def is_graz_2003(content: Structure) -> bool:
    return all(np.shape(content.get(name, 0))[:2] == (1152, 3) for name in ("x_train", "x_test"))


def from_graz_2003(path: Path, content: Structure, half: str) -> Recording:
    """Read the `train` or `test` half of BCI Competition II set III.

    It holds (samples, channels, trials), 9 s at 128 Hz, with the cue at 3 s.
    """
    data = content[f"x_{half}"].transpose(2, 1, 0)
    labels = content.get(f"y_{half}", np.full(len(data), np.nan))
    recording = from_epochs(path, data, 128.0, ["C3", "Cz", "C4"], labels, tmin=-3.0, part=half, session=half)
    recording.known = "BCI Competition II III"
    recording.events = {"1": "left", "2": "right"}
    recording.window = (0.5, 5.0)
    recording.scale = 1e-4  # the unit is arbitrary
    return recording


def _identify_bnci(recording: Recording) -> _BnciSet | None:
    """Fill in what a name such as `A01T` says, if the number of channels fits it. Return that data set."""
    match = re.fullmatch(r"(?P<subject>(?P<set>[AB])0\d)(?P<phase>[TE])", recording.path.stem)
    if not match:
        return None
    data_set = _BNCI_SETS[match["set"]]
    if len(data_set.channels) != len(recording.names):
        return None
    recording.known = data_set.name
    recording.names = list(data_set.channels)
    recording.subject = match["subject"]
    recording.window = (0.5, 4.0)
    recording.session = {"T": "1", "E": "2"}[match["phase"]]
    return data_set


def from_bnci(path: Path, run: Structure) -> Recording:
    """Read one run in BNCI Horizon's layout.

    `X` is (samples, channels), `trial` each trial's first sample from 1, and `y` its place in `classes`.
    """
    data = np.asarray(run["X"])
    sfreq = float(run["fs"])
    data = data.reshape(len(data), -1).T
    first_samples = np.ravel(run["trial"])
    codes = [marker_name(code) for code in np.ravel(run["y"])]
    if len(first_samples) != len(codes):
        raise EegdlError(f"{path} has {len(first_samples)} trials, but {len(codes)} labels in `y`.")
    classes = {str(code): marker_name(name) for code, name in enumerate(as_list(run.get("classes", [])), 1)}
    if not set(codes) <= set(classes):
        classes = {}
    names = [str(name) for name in as_list(run.get("channels", []))]
    recording = from_continuous(path, data, sfreq, names_or_blanks(names, len(data)), labelled=True, scale=1e-6)
    data_set = _identify_bnci(recording)
    seconds_to_cue = 0.0
    if data_set:
        seconds_to_cue = data_set.seconds_to_cue
    else:
        recording.warnings.append("its `trial` positions are taken as the cues; if they come earlier, move --window")
    onsets = ((first_samples.astype(float) - 1) / sfreq + seconds_to_cue).tolist()
    recording.markers = _coded_markers(onsets, codes, classes)
    artifacts = np.ravel(run.get("artifacts", []))
    recording.rejected = [(onset, onset) for onset, is_bad in zip(onsets, artifacts, strict=False) if is_bad]
    return recording


def number_sessions_of_2b(recordings: list[Recording]) -> None:
    """Number the structures in BNCI Horizon's `B01T` as sessions 1 to 3, and those in `B01E` as 4 and 5.

    In 2a's files, the structures are runs.
    """
    of_2b = [recording for recording in recordings if recording.known == _BNCI_SETS["B"].name]
    for number, recording in enumerate(of_2b, 1):
        sessions_before = 0 if recording.path.stem.endswith("T") else 3
        recording.session = str(sessions_before + number)


def from_openbmi(path: Path, run: Structure) -> Recording:
    """Read one run of Lee et al. 2019.

    `x` is (samples, channels) in microvolts, and `t` each cue's sample from 1. `y_dec` holds codes, and `class` a row
    with the code and the name of each class.
    """
    sfreq = float(np.ravel(run["fs"])[0])
    cue_samples = np.ravel(run["t"]).astype(float)
    codes = [marker_name(code) for code in np.ravel(run["y_dec"])]
    if len(cue_samples) != len(codes):
        raise EegdlError(f"{path} has {len(cue_samples)} cues in `t`, but {len(codes)} labels in `y_dec`.")
    cells = [marker_name(cell) for cell in np.ravel(run.get("class", []))]
    class_codes = [cell for cell in cells if cell.isdecimal()]
    class_names = [cell for cell in cells if not cell.isdecimal()]
    classes = dict(zip(class_codes, class_names, strict=False))
    names = [str(name) for name in np.ravel(run["chan"])]
    markers = _coded_markers([(sample - 1) / sfreq for sample in cue_samples.tolist()], codes, classes)
    data = np.reshape(run["x"], (len(run["x"]), -1)).T
    if len(data) != len(names):
        raise EegdlError(f"{path} names {len(names)} channels in `chan`, but `x` has {len(data)} columns.")
    recording = from_continuous(path, data, sfreq, names, markers=markers, labelled=True, scale=1e-6)
    match = re.fullmatch(r"sess(?P<session>\d+)_subj(?P<subject>\d+)_EEG_MI", path.stem)
    if match:
        recording.known = "Lee 2019 (OpenBMI)"
        recording.window = (0.5, 4.0)
        recording.session = match["session"]
        recording.subject = match["subject"]
    return recording


def _coded_markers(onsets: list[float], codes: list[str], classes: dict[str, str]) -> list[Marker]:
    """Return markers that are named by their code's class, if it has one, and answer to the code too."""
    return [Marker(onset, classes.get(code, code), aliases=(code,)) for onset, code in zip(onsets, codes, strict=True)]
