"""MATLAB and NumPy arrays in any axis order."""

from pathlib import Path

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import are_electrodes
from eegdl.data.labels.markers import add_triggers, column_markers, trigger_markers
from eegdl.data.options import ReadOptions
from eegdl.data.readers.brainflow import brainflow_board
from eegdl.data.readers.columns import CODES, holds_codes, running_kind
from eegdl.data.readers.labels import find_sidecar, read_labels
from eegdl.data.readers.stamps import stamped_clock, ticks_per_second
from eegdl.data.readers.structures import read_structures
from eegdl.data.readers.variables import find, flatten, label_vector, load_matlab, load_variables
from eegdl.data.recording import UNKNOWN, NotARecording, Recording, from_continuous, from_epochs
from eegdl.errors import EegdlError, listing

Variables = dict[str, np.ndarray]
_Timing = tuple[Clock, list[str]]  # with its warnings
_AXES = ("trials", "channels", "samples")
_RATES = ("sfreq", "fs", "srate", "sampling_rate", "samplerate", "sample_rate", "sampfreq", "fsample", "sr")
_NAMES = ("channels", "ch_names", "channel_names", "clab", "chnames", "chans", "electrodes")
_TRIGGERS = ("trig", "trigger", "triggers", "stim", "markers", "events")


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


def _signal(path: Path, variables: Variables) -> str:
    """The name of the one variable that holds the signal."""
    signals = {name: a for name, a in variables.items() if a.dtype.kind in "iuf" and a.ndim >= 2 and a.size >= 64}
    signals = {name: a for name, a in signals.items() if np.squeeze(a).ndim >= 2} or signals
    if not signals:
        shapes = listing(f"{name} {array.shape}" for name, array in variables.items())
        raise NotARecording(f"{path} holds no signal, only {shapes}. A file of labels goes after --labels.")
    name = max(signals, key=lambda key: signals[key].size)
    data = signals[name]
    rivals = [other for other, a in signals.items() if a.ndim == data.ndim and a.size > data.size / 20]
    if len(rivals) > 1 or (data.ndim > 3 and np.squeeze(data).ndim not in (2, 3)):
        shapes = listing(f"{other} {signals[other].shape}" for other in rivals)
        raise EegdlError(f"{path} holds {shapes}. Save one signal of two or three axes to a file, with its labels.")
    return name


def _clock(path: Path, variables: Variables, times: np.ndarray, usual: float | None, given: float | None) -> _Timing:
    """times: a stamp for each sample, or NaN."""
    found = find(variables, *_RATES)
    warnings = list[str]()
    stated = float(found.flat[0]) if found is not None and found.size and found.dtype.kind != "U" else None
    ticks = ticks_per_second(times, "")
    if ticks is None and (stated or given) == 1000 and np.isfinite(times).any():
        ticks = 1000.0
    return stamped_clock(path, times, ticks, warnings, stated=stated, given=given, usual=usual), warnings


def _times(variables: Variables, count: int) -> np.ndarray:
    found = find(variables, "times", "time", "t", "timestamps", "time_stamps", "timevec")
    fits = found is not None and found.size == count and found.dtype.kind in "iuf"
    return np.ravel(found).astype(float) if fits and found is not None else np.full(count, np.nan)


def _continuous(path: Path, variables: Variables, data: np.ndarray, names: list[str], given: float | None) -> Recording:
    """Unnamed rows may be BrainFlow's, or a clock, a counter and a trigger, as Simulink and g.tec write them."""
    head = data[:, :400].T
    times = _times(variables, data.shape[1])
    unnamed = not any(names)
    warnings: list[str] = []
    board = brainflow_board(head, warnings) if unnamed else None
    left_out = {row: kind for row in range(len(data)) if (kind := running_kind(head[:, row]))}
    if clocks := [len(data) - 2] if board else [row for row, kind in left_out.items() if kind == "clock"]:
        times = times if np.isfinite(times).any() else data[clocks[0]].astype(float)
    clock, of_the_clock = _clock(path, variables, times, board.usual_rate(times) if board else None, given)
    warnings += of_the_clock
    if board:
        recording = from_continuous(
            path, data[board.eeg], clock, [""] * len(board.eeg), scale=board.scale, warnings=warnings
        )
        recording.markers = trigger_markers({"marker": (data[-1], clock)}, warnings)
        return recording
    coded = [row for row in range(len(data)) if row not in left_out and holds_codes(data[row])]
    recording = from_continuous(path, data, clock, names, warnings=warnings)
    recording.left_out = left_out | dict.fromkeys(coded, CODES)
    labels = label_vector(variables)
    trigger = find(variables, *_TRIGGERS)
    if labels is not None:
        recording.markers, recording.labelled = column_markers(labels, clock, warnings, holds_labels=True)
    elif trigger is not None and trigger.size == data.shape[1] and trigger.dtype.kind != "U":
        recording.markers = trigger_markers({"trigger": (trigger.ravel(), clock)}, warnings)
    else:
        add_triggers(recording, coded[-1:] if unnamed else [])
    return recording


def _generic(path: Path, variables: Variables, options: ReadOptions) -> Recording:
    name = _signal(path, variables)
    data = variables.pop(name)
    data = data if data.ndim <= 3 else np.squeeze(data)
    named = find(variables, *_NAMES)
    for key in [key for key, value in variables.items() if value.dtype.kind == "U" and are_electrodes(value.ravel())]:
        electrodes = variables.pop(key)  # whatever they are called, they are no classes
        named = electrodes if named is None else named
    names = [str(n) for n in named.flat] if named is not None and named.dtype.kind == "U" else []
    labels = label_vector(variables)
    sidecar = find_sidecar(path, options)
    n_labels = len(labels) if labels is not None else len(read_labels(sidecar).markers) if sidecar else None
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
    if data.ndim == 2:
        return _continuous(path, variables, data, names, options.sfreq)
    clock, warnings = _clock(path, variables, _times(variables, data.shape[2]), None, options.sfreq)
    tmin = find(variables, "tmin", "xmin")
    known = [UNKNOWN] * len(data) if labels is None else labels
    start = round(clock.zero, 9) if tmin is None else float(tmin.flat[0])
    return from_epochs(path, data, clock.sfreq, names, known, start, warnings=warnings)


def read(path: Path, options: ReadOptions) -> list[Recording]:
    if path.suffix.lower() != ".mat":
        return [_generic(path, load_variables(path), options)]
    content = load_matlab(path)
    return read_structures(path, content) or [_generic(path, flatten(content), options)]
