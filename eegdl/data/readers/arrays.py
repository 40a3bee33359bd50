"""Reads MATLAB and NumPy arrays, in any order of their axes."""

from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import are_electrodes
from eegdl.data.labels.markers import TriggerLine, add_triggers, column_markers, trigger_markers
from eegdl.data.options import ReadOptions
from eegdl.data.readers.brainflow import Board, brainflow_board
from eegdl.data.readers.columns import HOLDS_CODES, counter_or_clock, holds_codes
from eegdl.data.readers.label_files import find_label_file, read_labels
from eegdl.data.readers.stamps import stamped_clock, ticks_per_second
from eegdl.data.readers.structures import read_structures
from eegdl.data.readers.variables import Variables, find_variable, flatten, label_vector, load_matlab, load_variables
from eegdl.data.recording import UNKNOWN, NotARecording, Recording, from_continuous, from_epochs
from eegdl.errors import EegdlError, listing

_AXES = ("trials", "channels", "samples")
_FEWEST_VALUES = 64  # of a signal
_HEAD_SAMPLES = 400  # from which the kinds of unnamed rows are told

# What the variables beside a signal may be called.
_RATE_NAMES = ("sfreq", "fs", "srate", "sampling_rate", "samplerate", "sample_rate", "sampfreq", "fsample", "sr")
_CHANNEL_NAMES = ("channels", "ch_names", "channel_names", "clab", "chnames", "chans", "electrodes")
_TRIGGER_NAMES = ("trig", "trigger", "triggers", "stim", "markers", "events")
_TIME_NAMES = ("times", "time", "t", "timestamps", "time_stamps", "timevec")


class _AxisOrder(NamedTuple):
    """The position of each axis in an array of epochs."""

    trials: int
    channels: int
    samples: int


def _stated_axis_order(path: Path, shape: tuple[int, ...], axes: str) -> list[int]:
    """Return the positions that `--axes` gives to trials, channels and samples. An array of two axes has no trials."""
    roles = _AXES[3 - len(shape) :]
    words = [word.strip().lower() for word in axes.split(",")]
    stated = [word.replace("times", "samples").replace("epochs", "trials") for word in words]
    if sorted(stated) != sorted(roles):
        raise EegdlError(f"{path} holds an array of {shape}, so --axes must put {','.join(roles)} in order.")
    return [stated.index(role) for role in roles]


def _inferred_axis_order(path: Path, shape: tuple[int, ...], n_labels: int | None, n_names: int | None) -> list[int]:
    """Return the one order with more samples than channels, and as many trials as labels.

    Of several, those win that have a name for each channel and then, without labels, the samples on the longest axis.
    """
    if len(shape) == 2:
        return [0, 1] if shape[0] <= shape[1] else [1, 0]
    orders = [_AxisOrder(*positions) for positions in permutations(range(3))]
    orders = [order for order in orders if shape[order.channels] < shape[order.samples]]
    if n_labels is not None:
        orders = [order for order in orders if shape[order.trials] == n_labels]
    orders = [order for order in orders if shape[order.channels] == n_names] or orders
    if n_labels is None:
        orders = [order for order in orders if shape[order.samples] == max(shape)] or orders
    if len(orders) != 1:
        with_labels = f" with {n_labels} labels" if n_labels else ""
        raise EegdlError(
            f"{path} holds an array of {shape}{with_labels}, which leaves its axes in doubt. Name them in order, "
            "such as --axes trials,channels,samples."
        )
    return list(orders[0])


def _could_be_signal(array: np.ndarray) -> bool:
    return array.dtype.kind in "iuf" and array.ndim >= 2 and array.size >= _FEWEST_VALUES


def _signal_name(path: Path, variables: Variables) -> str:
    """Return the name of the one variable that holds the signal."""
    candidates = {name: array for name, array in variables.items() if _could_be_signal(array)}
    candidates = {name: array for name, array in candidates.items() if np.squeeze(array).ndim >= 2} or candidates
    if not candidates:
        shapes = listing(f"{name} {array.shape}" for name, array in variables.items())
        raise NotARecording(f"{path} holds no signal, only {shapes}. A file of labels goes after --labels.")
    largest = max(candidates, key=lambda name: candidates[name].size)
    signal = candidates[largest]
    rivals = [name for name, array in candidates.items() if array.ndim == signal.ndim and array.size > signal.size / 20]
    has_wrong_axes = signal.ndim > 3 and np.squeeze(signal).ndim not in (2, 3)
    if len(rivals) > 1 or has_wrong_axes:
        shapes = listing(f"{name} {candidates[name].shape}" for name in rivals)
        raise EegdlError(f"{path} holds {shapes}. Save one signal of two or three axes to a file, with its labels.")
    return largest


def _take_channel_names(variables: Variables) -> list[str]:
    """Return the channels' names, if any, and remove each list of electrodes: by whatever name, they are no classes."""
    names = find_variable(variables, *_CHANNEL_NAMES)
    for key, array in list(variables.items()):
        if array.dtype.kind == "U" and are_electrodes(array.ravel()):
            del variables[key]
            if names is None:
                names = array
    if names is None or names.dtype.kind != "U":
        return []
    return [str(name) for name in names.flat]


def _count_labels(path: Path, labels: np.ndarray | None, options: ReadOptions) -> int | None:
    """Return the number of the file's own labels, or else of those in its label file; None without either."""
    label_file = find_label_file(path, options)
    if labels is not None:
        return len(labels)
    if label_file:
        return len(read_labels(label_file).markers)
    return None


def _stated_rate(variables: Variables) -> float | None:
    rate = find_variable(variables, *_RATE_NAMES)
    if rate is None or not rate.size or rate.dtype.kind == "U":
        return None
    return float(rate.flat[0])


def _stamps(variables: Variables, n_samples: int) -> np.ndarray:
    """Return a time stamp for each sample, or NaN throughout."""
    stamps = find_variable(variables, *_TIME_NAMES)
    if stamps is None or stamps.size != n_samples or stamps.dtype.kind not in "iuf":
        return np.full(n_samples, np.nan)
    return np.ravel(stamps).astype(float)


def _clock(
    path: Path,
    variables: Variables,
    stamps: np.ndarray,
    user_rate: float | None,
    warnings: list[str],
    board: Board | None = None,
) -> Clock:
    usual_rate = board.usual_rate(stamps) if board else None
    stated_rate = _stated_rate(variables)
    ticks = ticks_per_second(stamps, "")
    if ticks is None and (stated_rate or user_rate) == 1000 and np.isfinite(stamps).any():
        ticks = 1000.0  # at this rate, milliseconds look like a counter
    return stamped_clock(path, stamps, ticks, warnings, stated=stated_rate, from_user=user_rate, usual=usual_rate)


def _counters_and_clocks(head: np.ndarray) -> dict[int, str]:
    """Return the columns of (samples, columns) that are a counter or a clock, each with that word."""
    kinds: dict[int, str] = {}
    for column, values in enumerate(head.T):
        kind = counter_or_clock(values)
        if kind:
            kinds[column] = kind
    return kinds


def _brainflow_recording(path: Path, data: np.ndarray, board: Board, clock: Clock, warnings: list[str]) -> Recording:
    names = [""] * len(board.eeg)
    recording = from_continuous(path, data[board.eeg], clock, names, scale=board.scale, warnings=warnings)
    recording.markers = trigger_markers({"marker": TriggerLine(data[-1], clock)}, warnings)
    return recording


def _continuous_recording(
    path: Path, variables: Variables, data: np.ndarray, names: list[str], user_rate: float | None
) -> Recording:
    """Return the recording of `data` (channels, samples).

    Unnamed rows may be BrainFlow's, or a clock, a counter and a trigger, as Simulink and g.tec write them.
    """
    n_rows, n_samples = data.shape
    head = data[:, :_HEAD_SAMPLES].T
    stamps = _stamps(variables, n_samples)
    is_unnamed = not any(names)
    warnings: list[str] = []
    board = brainflow_board(head, warnings) if is_unnamed else None
    left_out = _counters_and_clocks(head)
    clock_rows = [row for row, kind in left_out.items() if kind == "clock"]
    if board:
        clock_rows = [n_rows - 2]
    if clock_rows and not np.isfinite(stamps).any():
        stamps = data[clock_rows[0]].astype(float)
    clock = _clock(path, variables, stamps, user_rate, warnings, board)
    if board:
        return _brainflow_recording(path, data, board, clock, warnings)

    coded_rows = [row for row in range(n_rows) if row not in left_out and holds_codes(data[row])]
    recording = from_continuous(path, data, clock, names, warnings=warnings)
    recording.left_out = left_out | dict.fromkeys(coded_rows, HOLDS_CODES)
    labels = label_vector(variables)
    trigger = find_variable(variables, *_TRIGGER_NAMES)
    if labels is not None:
        recording.markers, recording.labelled = column_markers(labels, clock, warnings, holds_labels=True)
    elif trigger is not None and trigger.size == n_samples and trigger.dtype.kind != "U":
        recording.markers = trigger_markers({"trigger": TriggerLine(trigger.ravel(), clock)}, warnings)
    elif is_unnamed:
        add_triggers(recording, coded_rows[-1:])
    else:
        add_triggers(recording)
    return recording


def _epoched_recording(
    path: Path, variables: Variables, data: np.ndarray, names: list[str], user_rate: float | None
) -> Recording:
    """Return the recording of `data` (trials, channels, samples)."""
    warnings: list[str] = []
    clock = _clock(path, variables, _stamps(variables, data.shape[2]), user_rate, warnings)
    stated_tmin = find_variable(variables, "tmin", "xmin")
    tmin = round(clock.zero, 9)
    if stated_tmin is not None:
        tmin = float(stated_tmin.flat[0])
    labels = label_vector(variables)
    trial_labels = [UNKNOWN] * len(data) if labels is None else labels
    return from_epochs(path, data, clock.sfreq, names, trial_labels, tmin, warnings=warnings)


def _plain_recording(path: Path, variables: Variables, options: ReadOptions) -> Recording:
    """Return the recording in a file of plain arrays: one signal, and the variables that describe it."""
    data = variables.pop(_signal_name(path, variables))
    if data.ndim > 3:
        data = np.squeeze(data)
    names = _take_channel_names(variables)
    labels = label_vector(variables)
    n_labels = _count_labels(path, labels, options)
    if options.axes:
        order = _stated_axis_order(path, data.shape, options.axes)
    else:
        n_names = len(names or options.channels or [])
        order = _inferred_axis_order(path, data.shape, n_labels, n_names or None)
    data = data.transpose(order)

    n_channels = data.shape[-2]
    if names and len(names) != n_channels:
        raise EegdlError(f"{path} names {len(names)} channels, but its signal has {n_channels}. Check --axes.")
    names = names or [""] * n_channels
    is_continuous = data.ndim == 2
    n_labels_needed = data.shape[1] if is_continuous else len(data)
    if labels is not None and len(labels) != n_labels_needed:
        raise EegdlError(
            f"{path} has {len(labels)} labels for a signal of {data.shape}. Give one for each trial or sample, or an "
            "events table after --labels."
        )
    if is_continuous:
        return _continuous_recording(path, variables, data, names, options.sfreq)
    return _epoched_recording(path, variables, data, names, options.sfreq)


def read(path: Path, options: ReadOptions) -> list[Recording]:
    if path.suffix.lower() != ".mat":
        return [_plain_recording(path, load_variables(path), options)]
    content = load_matlab(path)
    return read_structures(path, content) or [_plain_recording(path, flatten(content), options)]
