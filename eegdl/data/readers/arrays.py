"""MATLAB and NumPy arrays in any axis order, and the two competition sets that come as MATLAB files."""

from pathlib import Path

import numpy as np

from eegdl.data.options import ReadOptions
from eegdl.data.readers.clock import no_rate
from eegdl.data.readers.labels import find_sidecar, read_labels
from eegdl.data.readers.variables import find, label_vector, load_variables
from eegdl.data.recording import (
    UNKNOWN,
    Marker,
    NotARecording,
    Recording,
    column_markers,
    from_continuous,
    from_epochs,
    marker_name,
)
from eegdl.errors import EegdlError, listing

Variables = dict[str, np.ndarray]
_AXES = ("trials", "channels", "samples")


def _berlin(path: Path, variables: Variables) -> Recording:
    """BCI Competition III IVa: tenths of a microvolt, positions from 1, and NaN for the test trials' labels."""
    sfreq = float(variables["nfo.fs"])
    classes = [str(name) for name in variables["mrk.className"]] if "mrk.className" in variables else []
    cues = zip(np.atleast_1d(variables["mrk.pos"]), np.atleast_1d(variables["mrk.y"]), strict=True)
    markers = [Marker((float(at) - 1) / sfreq, UNKNOWN if np.isnan(y) else marker_name(y)) for at, y in cues]
    names = [str(name) for name in variables["nfo.clab"]]
    recording = from_continuous(path, variables["cnt"].T, sfreq, names, markers=markers, labelled=True, scale=1e-7)
    if classes:
        recording.known, recording.window = "BCI Competition III IVa", (0.5, 3.5)
        recording.events = {str(i + 1): name for i, name in enumerate(classes)}
        recording.subject = path.stem.split("_")[-1]
    return recording


def _graz_2003(path: Path, variables: Variables) -> list[Recording]:
    """BCI Competition II set III: samples x channels x trials, 9 s at 128 Hz, with the cue at 3 s."""
    recordings = []
    for part in ("train", "test"):
        data = variables[f"x_{part}"].transpose(2, 1, 0)
        labels = variables.get(f"y_{part}", np.full(len(data), np.nan))
        recording = from_epochs(path, data, 128.0, ["C3", "Cz", "C4"], labels, -3.0, part=part, session=part)
        recording.known, recording.events = "BCI Competition II III", {"1": "left", "2": "right"}
        recording.window, recording.scale = (0.5, 5.0), 1e-4  # the unit is arbitrary
        recordings.append(recording)
    return recordings


def _order(
    path: Path, shape: tuple[int, ...], axes: str | None, n_labels: int | None, n_names: int | None
) -> list[int]:
    """Return the positions of the trial, channel and sample axes; without trials for a 2-D array."""
    roles = _AXES[3 - len(shape) :]
    if axes:
        given = [
            word.strip().lower().replace("times", "samples").replace("epochs", "trials") for word in axes.split(",")
        ]
        if sorted(given) != sorted(roles):
            raise EegdlError(f"{path} holds an array of {shape}, so --axes must put {','.join(roles)} in order.")
        return [given.index(role) for role in roles]
    if len(shape) == 2:
        return [0, 1] if shape[0] <= shape[1] else [1, 0]
    fits = [
        [trials, channels, 3 - trials - channels]
        for trials in range(3)
        for channels in range(3)
        if trials != channels and shape[channels] < shape[3 - trials - channels] and n_labels in (None, shape[trials])
    ]
    fits = [fit for fit in fits if shape[fit[1]] == n_names] or fits
    if n_labels is None:
        fits = [fit for fit in fits if shape[fit[2]] == max(shape)] or fits
    if len(fits) != 1:
        labels = f" with {n_labels} labels" if n_labels else ""
        raise EegdlError(
            f"{path} holds an array of {shape}{labels}, which leaves its axes in doubt. Name them in order, "
            "such as --axes trials,channels,samples."
        )
    return fits[0]


def _generic(path: Path, variables: Variables, options: ReadOptions) -> Recording:
    signals = {name: a for name, a in variables.items() if a.dtype.kind in "iuf" and a.ndim >= 2 and a.size >= 64}
    if not signals:
        shapes = listing(f"{name} {array.shape}" for name, array in variables.items())
        raise NotARecording(f"{path} holds no signal, only {shapes}. A file of labels goes after --labels.")
    name = max(signals, key=lambda key: signals[key].size)
    data = signals[name] if signals[name].ndim <= 3 else np.squeeze(signals[name])
    rivals = [other for other, a in signals.items() if a.ndim == signals[name].ndim and a.size > data.size / 20]
    if len(rivals) > 1 or data.ndim not in (2, 3):
        shapes = listing(f"{other} {signals[other].shape}" for other in rivals)
        raise EegdlError(f"{path} holds {shapes}. Save one signal of two or three axes to a file, with its labels.")
    stated = find(
        variables, "sfreq", "fs", "srate", "sampling_rate", "samplerate", "sample_rate", "sampfreq", "fsample"
    )
    sfreq = float(stated.flat[0]) if stated is not None and stated.size and stated.dtype.kind != "U" else options.sfreq
    if not sfreq:
        raise no_rate(path)
    named = find(variables, "channels", "ch_names", "channel_names", "clab", "chnames", "chans", "electrodes")
    names = [str(n) for n in named.flat] if named is not None and named.dtype.kind == "U" else []
    labels, sidecar = label_vector(variables), find_sidecar(path, options)
    n_labels = len(labels) if labels is not None else len(read_labels(sidecar, sfreq)[0]) if sidecar else None
    data = data.transpose(
        _order(path, data.shape, options.axes, n_labels, len(names or options.channels or []) or None)
    )
    if names and len(names) != data.shape[-2]:
        raise EegdlError(f"{path} names {len(names)} channels, but its signal has {data.shape[-2]}. Check --axes.")
    names = names or [""] * data.shape[-2]
    if labels is not None and len(labels) != (len(data) if data.ndim == 3 else data.shape[1]):
        raise EegdlError(
            f"{path} has {len(labels)} labels for a signal of {data.shape}. Give one for each trial or sample, or an "
            "events table after --labels."
        )
    if data.ndim == 3:
        tmin = find(variables, "tmin")
        known = [UNKNOWN] * len(data) if labels is None else labels
        return from_epochs(path, data, sfreq, names, known, 0.0 if tmin is None else float(tmin.flat[0]))
    markers, labelled = ([], False) if labels is None else column_markers(labels, sfreq, holds_labels=True)
    return from_continuous(path, data, sfreq, names, markers=markers, labelled=labelled)


def read(path: Path, options: ReadOptions) -> list[Recording]:
    variables = load_variables(path)
    if {"cnt", "mrk.pos", "mrk.y", "nfo.fs", "nfo.clab"} <= set(variables):
        return [_berlin(path, variables)]
    if all(name in variables and variables[name].shape[:2] == (1152, 3) for name in ("x_train", "x_test")):
        return _graz_2003(path, variables)
    return [_generic(path, variables, options)]
