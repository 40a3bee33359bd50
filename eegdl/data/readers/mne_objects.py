"""Turns MNE's `Raw` and `Epochs` into recordings."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.labels.markers import add_triggers, is_break
from eegdl.data.readers.cued_session import apply_description
from eegdl.data.recording import MARKED_BAD, Marker, Recording, from_epochs, marker_name
from eegdl.errors import EegdlError

_BRAIN_TYPES = ("eeg", "csd", "ecog", "seeg", "dbs")
_NEGLIGIBLE_OVERLAP = 8  # samples
_PAIRS_COMPARED = 200
_OVERLAP_CORRELATION = 0.7  # above which two stretches are taken to be the same signal
_METADATA_COLUMNS = {
    "subject": ("subject", "subjectid", "subj", "sub", "participant", "participantid"),
    "session": ("session", "sessionid", "ses"),
    "run": ("run", "runid"),
}


class _EpochPair(NamedTuple):
    first: int
    second: int
    lag: int  # in samples, by which the second begins after the first


def _apply_info(recording: Recording, info: Any) -> None:
    """Take the channels to leave out, the unit and the date from MNE's `Info`."""
    channel_types = info.get_channel_types()
    kept_types = set(_BRAIN_TYPES)
    if kept_types.isdisjoint(channel_types):
        kept_types.add("misc")  # MNE's default type, in files made from arrays
    marked_bad = {info.ch_names.index(name): MARKED_BAD for name in info["bads"]}
    other_types = {row: f"{kind} channel" for row, kind in enumerate(channel_types) if kind not in kept_types}
    recording.left_out = marked_bad | other_types
    recording.scale = 1.0
    recording.is_voltage = "csd" not in channel_types
    if info["meas_date"]:
        recording.started = info["meas_date"].timestamp()


def stim_rows(raw: Any) -> list[int]:
    return [row for row, kind in enumerate(raw.get_channel_types()) if kind == "stim"]


def _skipped_stretches(raw: Any) -> list[tuple[int, int]]:
    """Return the stretches in which nothing was acquired, in samples. MNE fills them with zeros."""
    skips = raw.annotations[raw.annotations.description == "BAD_ACQ_SKIP"]
    starts = (skips.onset - raw.first_time) * raw.info["sfreq"]
    stops = starts + skips.duration * raw.info["sfreq"]
    return [(round(start), round(stop)) for start, stop in zip(starts, stops, strict=True)]


def _annotation_markers(annotations: Any, clock: Clock) -> list[Marker]:
    return [
        Marker(float(onset - clock.zero), marker_name(text), duration=float(duration))
        for onset, text, duration in zip(annotations.onset, annotations.description, annotations.duration, strict=True)
    ]


def from_raw(path: Path, raw: Any, triggers: bool = True) -> Recording:
    """Return a recording that reads from `raw` on demand. With `triggers`, those channels give markers too."""
    skipped = _skipped_stretches(raw)

    def source(start: int, stop: int, rows: list[int]) -> np.ndarray:
        samples = np.asarray(raw.get_data(rows, start, stop, verbose="error"))
        for skip_start, skip_stop in skipped:
            if skip_start < stop and skip_stop > start:
                samples = samples.copy()
                samples[:, max(0, skip_start - start) : skip_stop - start] = np.nan
        return samples

    clock = Clock.even(float(raw.info["sfreq"]), int(raw.n_times), zero=float(raw.first_time))
    recording = Recording(path, clock, list(raw.ch_names), source)
    _apply_info(recording, raw.info)
    apply_description(recording, raw.info["description"])
    recording.sources = [Path(name) for name in raw.filenames if name]
    recording.markers = _annotation_markers(raw.annotations, clock)
    if triggers:
        add_triggers(recording, stim_rows(raw))
    return recording


def _overlap_correlation(data: np.ndarray, pair: _EpochPair) -> float:
    """Return the median over channels of Pearson's r = sum(a b) / sqrt(sum(a^2) sum(b^2)).

    Here a is the end of the first epoch and b the start of the second, where they would overlap, less their means.
    """
    end = data[pair.first, :, pair.lag :]
    start = data[pair.second, :, : data.shape[2] - pair.lag]
    end = end - end.mean(-1, keepdims=True)
    start = start - start.mean(-1, keepdims=True)
    norms = np.sqrt((end * end).sum(-1) * (start * start).sum(-1))
    return float(np.median((end * start).sum(-1) / (norms + 1e-300)))


def _overlapping_epochs(epochs: Any, event_samples: np.ndarray, data: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs of epochs whose events lie closer than their length, if the signal bears that out.

    Events may be made up. Correlation finds overlaps also after filtering or resampling, when their samples are no
    longer equal.
    """
    order = np.argsort(event_samples, kind="stable")
    event_rate = np.ravel(getattr(epochs, "_raw_sfreq", None) or epochs.info["sfreq"])[0]
    lags = np.rint(np.diff(event_samples[order]) * epochs.info["sfreq"] / event_rate).astype(int)
    neighbours = [_EpochPair(int(order[i]), int(order[i + 1]), lag) for i, lag in enumerate(lags)]
    close_pairs = [pair for pair in neighbours if pair.lag < data.shape[2] - _NEGLIGIBLE_OVERLAP]
    correlations = [_overlap_correlation(data, pair) for pair in close_pairs[:_PAIRS_COMPARED]]
    if correlations and np.median(correlations) > _OVERLAP_CORRELATION:
        return [(pair.first, pair.second) for pair in close_pairs]
    return []


def _float32_if_exact(data: np.ndarray) -> np.ndarray:
    """Narrow to float32 if that loses nothing. MNE gives float64, also for files that hold float32."""
    with np.errstate(over="ignore"):
        narrow = data.astype(np.float32)
    if np.array_equal(narrow, data):
        return narrow
    return data


def _event_names(epochs: Any) -> list[str]:
    name_of_code = {code: name for name, code in epochs.event_id.items()}
    return [name_of_code[code] for code in epochs.events[:, 2]]


def _as_name(value: Any) -> str:
    """Return a cell of metadata as text. A column with a gap holds its whole numbers as floats, and NaN in the gap."""
    text = str(value).strip()
    return "" if text in ("nan", "None", "<NA>") else re.sub(r"^(\d+)\.0$", r"\1", text)


def _metadata_names(epochs: Any, spellings: Sequence[str]) -> list[str]:
    """Return each epoch's value in the first of these columns that its metadata has, or else an empty text."""
    columns = () if epochs.metadata is None else epochs.metadata.columns
    by_key = {re.sub(r"[ _-]", "", str(column)).casefold(): column for column in columns}
    for spelling in spellings:
        if spelling in by_key:
            return [_as_name(value) for value in epochs.metadata[by_key[spelling]].tolist()]
    return [""] * len(epochs.events)


def _apply_metadata(recording: Recording, parts: Sequence[Any]) -> None:
    for field, spellings in _METADATA_COLUMNS.items():
        names = [name for part in parts for name in _metadata_names(part, spellings)]
        if any(names):
            recording.epoch_names[field] = names
            if not all(names):
                recording.warnings.append(f"its metadata names no {field} for some epochs, which count as one more")


def from_mne_epochs(path: Path, epochs: Any, *more: Any) -> Recording:
    """Return one recording of one or several `Epochs`, which must agree in their channels and times."""
    for other in more:
        if other.ch_names != epochs.ch_names or not np.array_equal(other.times, epochs.times):
            raise EegdlError("These Epochs differ in their channels or times, and cannot be joined.")
    parts = [epochs, *more]
    arrays = [part.get_data(verbose="error") for part in parts]
    data = np.concatenate(arrays) if more else arrays[0]
    labels = [name for part in parts for name in _event_names(part)]
    sfreq = float(epochs.info["sfreq"])
    recording = from_epochs(path, _float32_if_exact(data), sfreq, list(epochs.ch_names), labels, float(epochs.tmin))
    _apply_info(recording, epochs.info)
    _apply_metadata(recording, parts)
    event_samples = np.concatenate([part.events[:, 0] for part in parts])
    recording.overlaps = _overlapping_epochs(epochs, event_samples, data)
    return recording


def bad_in_epochs(recording: Recording, epochs: Any) -> list[tuple[float, float]]:
    """Return the stretches of the epochs, laid end to end, that their annotations mark as bad."""
    if not epochs.annotations or not any(map(is_break, epochs.annotations.description)):
        return []
    stretches = []
    for cue, annotations in zip(recording.markers, epochs.get_annotations_per_epoch(), strict=True):
        for onset, duration, text, *_ in annotations:
            if is_break(text):
                start = max(onset, epochs.tmin)
                stop = min(onset + duration, epochs.tmax)
                stretches.append((cue.onset + start, cue.onset + stop))
    return stretches
