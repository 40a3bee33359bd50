"""MNE's `Raw` and `Epochs` as recordings."""

from pathlib import Path
from typing import Any

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.labels.markers import add_triggers, is_break
from eegdl.data.readers.cued_session import apply_description
from eegdl.data.recording import MARKED_BAD, Marker, Recording, from_epochs, marker_name
from eegdl.errors import EegdlError

_BRAIN = ("eeg", "csd", "ecog", "seeg", "dbs")


def _describe(recording: Recording, info: Any) -> None:
    kinds = info.get_channel_types()
    reasons = {row: f"{kind} channel" for row, kind in enumerate(kinds) if kind not in _BRAIN}
    if not set(kinds) & set(_BRAIN):  # MNE's default type, in files made from arrays
        reasons = {row: reason for row, reason in reasons.items() if kinds[row] != "misc"}
    recording.left_out = {info.ch_names.index(name): MARKED_BAD for name in info["bads"]} | reasons
    recording.scale = 1.0
    recording.is_voltage = "csd" not in kinds
    recording.started = info["meas_date"].timestamp() if info["meas_date"] else None


def stim_rows(raw: Any) -> list[int]:
    return [row for row, kind in enumerate(raw.get_channel_types()) if kind == "stim"]


def _skipped(raw: Any) -> list[tuple[int, int]]:
    """The stretches in which nothing was acquired, in samples. MNE fills them with zeros."""
    skips = raw.annotations[raw.annotations.description == "BAD_ACQ_SKIP"]
    firsts = (skips.onset - raw.first_time) * raw.info["sfreq"]
    ends = firsts + skips.duration * raw.info["sfreq"]
    return [(round(first), round(end)) for first, end in zip(firsts, ends, strict=True)]


def from_raw(path: Path, raw: Any, triggers: bool = True) -> Recording:
    skipped = _skipped(raw)

    def source(start: int, stop: int, rows: list[int]) -> np.ndarray:
        samples = np.asarray(raw.get_data(rows, start, stop, verbose="error"))
        for first, end in skipped:
            if first < stop and end > start:
                samples = samples.copy()
                samples[:, max(0, first - start) : end - start] = np.nan
        return samples

    clock = Clock.even(float(raw.info["sfreq"]), int(raw.n_times), zero=float(raw.first_time))
    recording = Recording(path, clock, list(raw.ch_names), source)
    _describe(recording, raw.info)
    apply_description(recording, raw.info["description"])
    recording.sources = [Path(name) for name in raw.filenames if name]
    notes = zip(raw.annotations.onset, raw.annotations.description, raw.annotations.duration, strict=True)
    recording.markers = [Marker(float(t - clock.zero), marker_name(text), duration=float(s)) for t, text, s in notes]
    if triggers:
        add_triggers(recording, stim_rows(raw))
    return recording


def _overlaps(epochs: Any, events: np.ndarray, data: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of epochs whose events lie closer than their length, if the signal bears that out: events may be made up.

    This finds them also after filtering or resampling, when their samples are no longer equal.
    """
    order = np.argsort(events, kind="stable")
    rate = np.ravel(getattr(epochs, "_raw_sfreq", None) or epochs.info["sfreq"])[0]  # that of the events
    lags = np.rint(np.diff(events[order]) * epochs.info["sfreq"] / rate).astype(int)
    close = [(int(order[i]), int(order[i + 1]), lag) for i, lag in enumerate(lags) if lag < data.shape[2] - 8]

    def likeness(first: int, second: int, lag: int) -> float:
        a, b = (x - x.mean(-1, keepdims=True) for x in (data[first, :, lag:], data[second, :, : data.shape[2] - lag]))
        return float(np.median((a * b).sum(-1) / (np.sqrt((a * a).sum(-1) * (b * b).sum(-1)) + 1e-300)))

    real = bool(close) and np.median([likeness(*pair) for pair in close[:200]]) > 0.7
    return [(first, second) for first, second, _ in close] if real else []


def _narrowed(data: np.ndarray) -> np.ndarray:
    """In float32 if that loses nothing. MNE gives float64, also for files that hold float32."""
    with np.errstate(over="ignore"):
        narrow = data.astype(np.float32)
    return narrow if np.array_equal(narrow, data) else data


def from_mne_epochs(path: Path, epochs: Any, *more: Any) -> Recording:
    parts = [epochs, *more]
    if any(part.ch_names != epochs.ch_names or not np.array_equal(part.times, epochs.times) for part in more):
        raise EegdlError("These Epochs differ in their channels or times, and cannot be joined.")
    arrays = [part.get_data(verbose="error") for part in parts]
    data = np.concatenate(arrays) if more else arrays[0]
    names = [{code: name for name, code in part.event_id.items()} for part in parts]
    labels = [name_of_code[code] for name_of_code, part in zip(names, parts, strict=True) for code in part.events[:, 2]]
    sfreq = float(epochs.info["sfreq"])
    tmin = float(epochs.tmin)
    recording = from_epochs(path, _narrowed(data), sfreq, list(epochs.ch_names), labels, tmin)
    _describe(recording, epochs.info)
    recording.overlaps = _overlaps(epochs, np.concatenate([part.events[:, 0] for part in parts]), data)
    return recording


def bad_in_epochs(recording: Recording, epochs: Any) -> list[tuple[float, float]]:
    """The stretches of the epochs, laid end to end, that their annotations mark as bad."""
    if not epochs.annotations or not any(map(is_break, epochs.annotations.description)):
        return []
    return [
        (cue.onset + max(onset, epochs.tmin), cue.onset + min(onset + duration, epochs.tmax))
        for cue, notes in zip(recording.markers, epochs.get_annotations_per_epoch(), strict=True)
        for onset, duration, text, *_ in notes
        if is_break(text)
    ]
