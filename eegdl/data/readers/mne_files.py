"""EDF, BDF, GDF, FIF, BrainVision and EEGLAB, through MNE."""

import io
import re
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegdl import limits
from eegdl.data.channels import why_not_eeg
from eegdl.data.options import ReadOptions
from eegdl.data.recording import Marker, Recording, column_markers, from_epochs, marker_name
from eegdl.errors import EegdlError

_READERS = {
    ".edf": "edf", ".bdf": "bdf", ".gdf": "gdf", ".fif": "fif", ".gz": "fif", ".vhdr": "brainvision", ".set": "eeglab",
}  # fmt: skip
_BRAIN = ("eeg", "csd", "ecog", "seeg", "dbs")
_BREAK = re.compile(r"bad([ _].*)?|edge([ _].*)?|boundary|new segment/?", re.IGNORECASE)
_SHORT = re.compile(r"does not match the file size|truncated|Invalid tag|outside (the )?data range", re.IGNORECASE)


def _check_header(path: Path) -> None:
    """MNE allocates by an EDF header's claims before it compares them with the file."""
    with path.open("rb") as handle:
        header = handle.read(256)
    if path.suffix.lower() == ".gdf":
        channels = int.from_bytes(header[252:256] if header[4:5] == b"1" else header[252:254], "little")
    else:
        channels = int(header[252:256].split(b"\0")[0])
    if not 0 < channels <= limits.CHANNELS or 256 * (channels + 1) > path.stat().st_size:
        raise EegdlError(
            f"{path} is damaged: its header claims {channels} channels, more than the file holds or than the "
            f"limit of {limits.CHANNELS}."
        )


def _open(path: Path) -> Any:
    suffix = path.suffix.lower()
    if suffix in (".edf", ".bdf", ".gdf"):
        _check_header(path)
    read_raw = getattr(mne.io, f"read_raw_{_READERS[suffix]}")  # `read_raw` itself would import every reader
    try:
        return read_raw(path)
    except Exception as error:
        if suffix in (".edf", ".bdf") and "latin1" in str(error):
            return read_raw(path, encoding="latin1")
        if suffix == ".set" and "trials" in str(error):
            return mne.read_epochs_eeglab(path)
        if suffix in (".fif", ".gz") and "No raw data" in str(error):
            return mne.read_epochs(path, proj=False)
        raise


def _left_out(info: Any) -> dict[int, str]:
    kinds = info.get_channel_types()
    reasons = {row: f"{kind} channel" for row, kind in enumerate(kinds) if kind not in _BRAIN}
    if not set(kinds) & set(_BRAIN):  # MNE's default type, in files made from arrays
        reasons = {row: reason for row, reason in reasons.items() if kinds[row] != "misc"}
    return {info.ch_names.index(name): "marked bad" for name in info["bads"]} | reasons


def _triggers(raw: Any) -> list[Marker]:
    rows = [row for row, kind in enumerate(raw.get_channel_types()) if kind == "stim"]
    rows = rows or [row for row, name in enumerate(raw.ch_names) if why_not_eeg(name) == "trigger channel"]
    combined = [row for row in rows if raw.ch_names[row] in ("STI 014", "STI101")]
    markers = []
    for row in combined or rows:
        step = 1 << 18
        pieces = [
            raw.get_data([row], start, min(start + step, raw.n_times))[0] for start in range(0, raw.n_times, step)
        ]
        codes = np.nan_to_num(np.concatenate(pieces))
        if np.abs(codes).max() < 0.1:  # a trigger that was typed as EEG had its codes taken for microvolts
            codes *= 1e6
        values = codes.round().astype(np.int64)
        if raw.ch_names[row].lower() == "status":
            values &= 0xFFFF  # BioSemi keeps the amplifier's state in the upper bits
        markers += column_markers(values, raw.info["sfreq"], holds_labels=False)[0]
    return markers


def from_raw(path: Path, raw: Any) -> Recording:
    def source(start: int, stop: int) -> np.ndarray:
        return np.asarray(raw.get_data(start=start, stop=stop, verbose="error"))

    recording = Recording(path, float(raw.info["sfreq"]), list(raw.ch_names), int(raw.n_times), source, scale=1.0)
    recording.left_out, recording.is_voltage = _left_out(raw.info), "csd" not in raw.get_channel_types()
    recording.sources = [Path(name) for name in raw.filenames if name]
    notes = raw.annotations
    for onset, duration, text in zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True):
        if _BREAK.fullmatch(text):
            cut_out = text.lower() == "boundary"  # its duration is that of what EEGLAB removed
            recording.breaks.append((onset, onset + (0 if cut_out else duration)))
        else:
            recording.markers.append(Marker(float(onset), marker_name(text)))
    noted = {(round(marker.onset * recording.sfreq), marker.name) for marker in recording.markers}
    recording.markers += [m for m in _triggers(raw) if (round(m.onset * recording.sfreq), m.name) not in noted]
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


def from_mne_epochs(path: Path, epochs: Any, *more: Any) -> Recording:
    parts = [epochs, *more]
    if any(part.ch_names != epochs.ch_names or not np.array_equal(part.times, epochs.times) for part in more):
        raise EegdlError("These Epochs differ in their channels or times, and cannot be joined.")
    data = np.concatenate([part.get_data(verbose="error") for part in parts])
    names = [{code: name for name, code in part.event_id.items()} for part in parts]
    labels = [own[code] for own, part in zip(names, parts, strict=True) for code in part.events[:, 2]]
    recording = from_epochs(path, data, float(epochs.info["sfreq"]), list(epochs.ch_names), labels, float(epochs.tmin))
    recording.left_out, recording.scale = _left_out(epochs.info), 1.0
    recording.overlaps = _overlaps(epochs, np.concatenate([part.events[:, 0] for part in parts]), data)
    recording.is_voltage = "csd" not in epochs.get_channel_types()
    return recording


def read(path: Path, options: ReadOptions) -> list[Recording]:
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"), redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        opened = _open(path)
        recording = (from_raw if isinstance(opened, mne.io.BaseRaw) else from_mne_epochs)(path, opened)
    if any(_SHORT.search(str(warning.message)) for warning in caught):
        seconds = recording.n_samples / recording.sfreq
        recording.warnings.append(f"its header or markers claim more than the file holds; read its {seconds:.1f} s")
    if path.suffix.lower() == ".edf" and _is_discontinuous(path):
        recording.warnings.append("it is a discontinuous EDF+D file: markers after a pause may be displaced")
    return [recording]


def _is_discontinuous(path: Path) -> bool:
    with path.open("rb") as handle:
        return handle.read(197)[192:] == b"EDF+D"
