"""Checks and converts what people pass to a `Decoder`: arrays, MNE's Epochs, and their labels."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.data.checks.levels import Levels
from eegdl.data.checks.units import is_plausible
from eegdl.data.labels.trial_labels import as_labels, spelled_as
from eegdl.data.opening.sources import is_mne_object
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_SHORTEST_TRIAL = 0.25  # seconds
_MOST_ELECTRODES = 300
_TRIALS_FOR_UNIT_CHECK = 16
_TRIALS_FOR_HUM_CHECK = 4


def is_epochs(data: Any) -> bool:
    """Return whether this is one of MNE's Epochs, without importing MNE."""
    return hasattr(data, "event_id")


def refuse_continuous_data(data: Any) -> None:
    """Refuse the name of a file, and any object of MNE's other than Epochs."""
    if isinstance(data, str | os.PathLike):
        raise EegdlError("A Decoder takes trials, not the names of files. Read them first, with eegdl.read.")
    if is_mne_object(data) and not is_epochs(data):
        raise EegdlError(f"This {type(data).__name__} is not cut into trials. eegdl.read(raw) cuts a Raw at its cues.")


def _as_float32(data: Any) -> np.ndarray:
    try:
        if hasattr(data, "detach"):  # a torch tensor
            data = data.detach().cpu()
        array = np.asarray(data)
        if array.dtype.kind == "c":
            raise TypeError("its values are complex")
        return array.astype(np.float32, copy=False)
    except (TypeError, ValueError) as error:
        raise EegdlError(
            f"Expected an array of trials x channels x samples, all of one shape. This is none: {error}"
        ) from error


def _has_channels_last(shape: tuple[int, ...], sfreq: float, channel_counts: Sequence[int]) -> bool:
    """Return whether a shape is (n_trials, n_samples, n_channels). In doubt, warn and return False.

    channel_counts: the numbers of channels that are expected, if any are.
    """
    _, middle, last = shape
    if channel_counts:
        return middle not in channel_counts and last in channel_counts
    if middle <= last:
        return False
    is_too_short_for_a_trial = last < _SHORTEST_TRIAL * sfreq
    if middle > _MOST_ELECTRODES or (is_too_short_for_a_trial and middle > 4 * last):
        return True
    warn(f"This array has {middle} channels of only {last} samples. Its axes must be trials, channels, samples.")
    return False


def as_array(data: Any, sfreq: float, channel_counts: Sequence[int] = ()) -> np.ndarray:
    """Return the data as float32 (n_trials, n_channels, n_samples). Any other number of axes is left to the caller.

    channel_counts: the numbers of channels that are expected, if any are.
    """
    array = _as_float32(data)
    if array.ndim == 4:  # with one colour plane, as networks for images take them
        if array.shape[1] == 1:
            array = array.squeeze(1)
        elif array.shape[3] == 1:
            array = array.squeeze(3)
    if array.ndim == 3 and _has_channels_last(array.shape, sfreq, channel_counts):
        warn(f"The axes of this array of shape {array.shape} are taken to be trials, samples, channels.")
        return np.ascontiguousarray(array.swapaxes(1, 2))
    return array


def with_unit_correction(trials: Trials, volts_per_unit: float) -> Trials:
    """Scale trials as the training data were scaled, unless they are plausible as volts already.

    Epochs that were built from microvolts are corrected for the fit, and so is an array that is taken from them.
    """
    if volts_per_unit == 1:
        return trials
    median_level = Levels.of(trials.data[:_TRIALS_FOR_UNIT_CHECK], trials.sfreq).quantile(0.5)
    if is_plausible(median_level):
        return trials
    return replace(trials, data=trials.data * np.float32(volts_per_unit))


def warn_of_hum(trials: Trials) -> None:
    """Warn if the first trials have strong mains hum."""
    if len(trials) == 0:
        return
    hum = Levels.of(trials.data[:_TRIALS_FOR_HUM_CHECK], trials.sfreq).hum()
    if hum and hum.is_strong:
        warn(f"These trials have {hum.describe()}.")


def with_labels(trials: Trials, labels: Any, known_classes: Sequence[str] = ()) -> tuple[Trials, str]:
    """Return the trials with these labels, and the name of the labels' NumPy type.

    known_classes: those of a model to fine-tune, whose spelling the labels take.
    """
    text_labels, values, has_changed_type = as_labels(labels, len(trials))
    if len(text_labels) != len(trials):
        message = f"Found {len(trials)} trials but {len(text_labels)} labels."
        if len(text_labels) in trials.shape:
            message += " The array's first axis must be that of the trials."
        raise EegdlError(message)
    sorted_names = as_labels(values, len(values)).text  # numbers by their value, so that 2 comes before 10
    classes = tuple(dict.fromkeys(spelled_as(sorted_names, known_classes).tolist()))
    if has_changed_type:
        warn(f"The labels {listing(classes)} are not all numbers or all text, so they are all predicted as text.")
    if len({name.casefold() for name in classes}) < len(classes):
        warn(f"The labels {listing(classes)} are all taken as different classes, though some differ only in case.")
    label_type = "str" if values.dtype.kind == "U" else values.dtype.name
    return replace(trials, labels=spelled_as(text_labels, known_classes), classes=classes), label_type


def with_model_classes(trials: Trials, labels: Any, classes: Sequence[str]) -> Trials:
    """Return the trials with `labels`, or else their own, spelled as a model's `classes` are."""
    text_labels = trials.labels
    if labels is not None:
        text_labels = as_labels(labels, len(trials)).text
    return replace(trials, labels=spelled_as(text_labels, classes), classes=tuple(classes))
