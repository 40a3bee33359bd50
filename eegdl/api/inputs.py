"""From what people pass a `Decoder` to trials: arrays, MNE's Epochs, and their labels."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.data.checks.levels import Levels
from eegdl.data.checks.units import is_plausible
from eegdl.data.labels.given import as_labels, spelled_as
from eegdl.data.opening.sources import is_mne_object
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_SHORTEST_TRIAL = 0.25  # seconds
_MOST_ELECTRODES = 300


def refuse_what_is_not_cut(data: Any) -> None:
    if isinstance(data, str | os.PathLike):
        raise EegdlError("A Decoder takes trials, not the names of files. Read them first, with eegdl.read.")
    if is_mne_object(data) and not hasattr(data, "event_id"):
        raise EegdlError(f"This {type(data).__name__} is not cut into trials. eegdl.read(raw) cuts a Raw at its cues.")


def _as_numbers(data: Any) -> np.ndarray:
    try:
        array = np.asarray(data.detach().cpu() if hasattr(data, "detach") else data)
        if array.dtype.kind == "c":
            raise TypeError("its values are complex")
        return array.astype(np.float32, copy=False)
    except (TypeError, ValueError) as error:
        raise EegdlError(
            f"Expected an array of trials x channels x samples, all of one shape. This is none: {error}"
        ) from error


def _has_channels_last(shape: tuple[int, ...], sfreq: float, n_channels: Sequence[int]) -> bool:
    """n_channels: the numbers that are expected, if any are."""
    _, second, third = shape
    if n_channels:
        return second not in n_channels and third in n_channels
    if second <= third:
        return False
    if second > _MOST_ELECTRODES or (third < _SHORTEST_TRIAL * sfreq and second > 4 * third):
        return True
    warn(f"This array has {second} channels of only {third} samples. Its axes must be trials, channels, samples.")
    return False


def as_array(data: Any, sfreq: float, n_channels: Sequence[int] = ()) -> np.ndarray:
    """Return (trials, channels, samples). n_channels: the numbers that are expected, if any are."""
    array = _as_numbers(data)
    if array.ndim == 4 and 1 in array.shape[1::2]:  # as networks for images take them
        array = array.squeeze(1 if array.shape[1] == 1 else 3)
    if array.ndim == 3 and _has_channels_last(array.shape, sfreq, n_channels):
        warn(f"The axes of this array of shape {array.shape} are taken to be trials, samples, channels.")
        return np.ascontiguousarray(array.swapaxes(1, 2))
    return array


def in_the_unit_of_the_fit(trials: Trials, volts_per_unit: float) -> Trials:
    """Epochs that were built from microvolts are corrected for the fit, and so is an array that is taken from them."""
    if volts_per_unit == 1 or is_plausible(Levels.of(trials.data[:16], trials.sfreq).quantile(0.5)):
        return trials
    return replace(trials, data=trials.data * np.float32(volts_per_unit))


def warn_of_hum(trials: Trials) -> None:
    if len(trials) and (hum := Levels.of(trials.data[:4], trials.sfreq).hum()) and hum.is_strong:
        warn(f"These trials have {hum.describe()}.")


def with_labels(trials: Trials, labels: Any) -> tuple[Trials, np.ndarray]:
    """Return the trials with these labels, and the classes in the labels' own type."""
    text, values = as_labels(labels, len(trials))
    if len(text) != len(trials):
        hint = " The array's first axis must be that of the trials." if len(text) in trials.shape else ""
        raise EegdlError(f"Found {len(trials)} trials but {len(text)} labels.{hint}")
    classes = tuple(values.astype(str).tolist())
    if len({name.casefold() for name in classes}) < len(classes):
        warn(f"The labels {listing(classes)} are all taken as different classes, though some differ only in case.")
    return replace(trials, labels=text, classes=classes), values


def in_the_classes(trials: Trials, labels: Any, classes: Sequence[str]) -> Trials:
    """With `labels`, or else their own, spelled as a model's `classes` are."""
    text = trials.labels if labels is None else as_labels(labels, len(trials)).text
    return replace(trials, labels=spelled_as(text, classes), classes=tuple(classes))
