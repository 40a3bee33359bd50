"""XDF, as LabRecorder writes it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from eegdl.data.options import ReadOptions
from eegdl.data.readers.clock import no_rate, pauses
from eegdl.data.recording import Marker, Recording, from_continuous, marker_name
from eegdl.data.units import volts_per_unit
from eegdl.errors import EegdlError, listing


def _field(stream: dict[str, Any], name: str) -> str:
    return str((stream["info"].get(name) or [""])[0] or "")


def _described(stream: dict[str, Any], key: str) -> list[str]:
    count = stream["time_series"].shape[1]
    try:
        values = [(entry.get(key) or [""])[0] or "" for entry in stream["info"]["desc"][0]["channels"][0]["channel"]]
    except (TypeError, KeyError, IndexError):
        values = []
    return values if len(values) == count else [""] * count


class _Faults(logging.Handler):
    """pyxdf reports a torn file in its log alone."""

    found = False

    def emit(self, record: logging.LogRecord) -> None:
        self.found |= record.levelno >= logging.ERROR


def read(path: Path, options: ReadOptions) -> list[Recording]:
    faults, logger = _Faults(), logging.getLogger("pyxdf")
    logger.addHandler(faults)
    try:
        streams = [stream for stream in pyxdf.load_xdf(path)[0] if len(stream["time_stamps"])]
    finally:
        logger.removeHandler(faults)
    numeric = [
        s for s in streams if _field(s, "channel_format") != "string" and "marker" not in _field(s, "type").lower()
    ]
    signals = [stream for stream in numeric if _field(stream, "type").lower() in ("eeg", "exg")] or numeric
    if not signals:
        raise EegdlError(f"{path} holds no EEG stream, only {listing(_field(s, 'name') for s in streams)}.")
    eeg = max(signals, key=lambda stream: stream["time_series"].size)
    stamps, sfreq = eeg["time_stamps"], float(_field(eeg, "nominal_srate")) or options.sfreq
    if not sfreq:
        raise no_rate(path)
    recording = from_continuous(path, eeg["time_series"].T, sfreq, _described(eeg, "label"))
    kinds = [kind.lower() for kind in _described(eeg, "type")]
    recording.left_out = {row: f"{kind} channel" for row, kind in enumerate(kinds) if kind not in ("", "eeg", "exg")}
    recording.scale = volts_per_unit(_described(eeg, "unit")[recording.rows[0]]) if recording.rows else None
    recording.breaks = [((sample + 0.5) / sfreq,) * 2 for sample in pauses(stamps)]
    for stream in streams:
        irregular = not float(_field(stream, "nominal_srate")) and len(stream["time_series"][0]) == 1
        if stream is not eeg and (irregular or not any(stream is other for other in numeric)):
            samples = np.interp(stream["time_stamps"], stamps, np.arange(len(stamps)), left=np.nan, right=np.nan)
            found = [Marker(s / sfreq, marker_name(v[0])) for s, v in zip(samples, stream["time_series"], strict=True)]
            recording.markers += [marker for marker in found if np.isfinite(marker.onset) and marker.name]
    if len(signals) > 1:
        recording.warnings.append(
            f"it holds {len(signals)} signal streams; the largest, {_field(eeg, 'name')}, is used"
        )
    measured = float(np.median(1 / np.maximum(np.diff(stamps), 1e-9)))
    if abs(measured / sfreq - 1) > 0.02:
        recording.warnings.append(f"it states {sfreq:g} Hz, but its time stamps give {measured:.1f} Hz")
    if faults.found:
        recording.warnings.append("it is damaged or cut short, and was read as far as it goes")
    return [recording]
