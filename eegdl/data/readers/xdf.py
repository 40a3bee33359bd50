"""XDF, as LabRecorder writes it."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from eegdl.data.checks.units import volts_per_unit
from eegdl.data.clock import Clock
from eegdl.data.labels.markers import add_triggers
from eegdl.data.options import ReadOptions
from eegdl.data.readers.stamps import stamped_clock, written_time
from eegdl.data.recording import Marker, Recording, from_continuous, marker_name
from eegdl.errors import EegdlError, listing

_TRIGGERS = ("stim", "trigger", "trg", "marker", "markers", "event")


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


def _holds_markers(stream: dict[str, Any]) -> bool:
    kind = _field(stream, "type").lower()
    return _field(stream, "channel_format") == "string" or "marker" in kind or kind.removesuffix("s") in _TRIGGERS


def _markers(stream: dict[str, Any], clock: Clock) -> list[Marker]:
    """Each keeps its own stamp. A stream that does send at its stated rate is a trigger line, and only steps count."""
    stamps = stream["time_stamps"]
    rate = float(_field(stream, "nominal_srate") or 0)
    names = [marker_name(row[0]) for row in stream["time_series"]]
    if rate and len(stamps) > max(50, 0.5 * rate * np.ptp(stamps)) and np.mean(np.equal(names[1:], names[:-1])) > 0.5:
        names = [name if name not in (last, "0") else "" for name, last in zip(names, ["", *names], strict=False)]
    return [Marker(stamp - clock.zero, name) for stamp, name in zip(stamps.tolist(), names, strict=True) if name]


def _place(recording: Recording, markers: list[Marker]) -> None:
    clock = recording.clock
    onsets = np.array([marker.onset for marker in markers])
    if markers and clock.restarts:
        recording.unplaced = f"the EEG's time stamps run backwards, so its {len(markers)} markers cannot be placed"
    elif markers and not np.any((onsets >= 0) & (onsets <= clock.seconds)):
        recording.unplaced = (
            f"all {len(markers)} markers lie outside the EEG's time span: they are stamped "
            f"{onsets.min() + clock.zero:.1f} to {onsets.max() + clock.zero:.1f} s, and the EEG {clock.zero:.1f} to "
            f"{clock.zero + clock.seconds:.1f} s. Both streams must be stamped by LSL's own clock"
        )
    else:
        recording.markers = markers


def read(path: Path, options: ReadOptions) -> list[Recording]:
    faults = _Faults()
    logger = logging.getLogger("pyxdf")
    logger.addHandler(faults)
    try:  # pyxdf's dejittering would draw one line through drop-outs, and through markers that state a rate
        streams, header = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        logger.removeHandler(faults)
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    numeric = [stream for stream in streams if not _holds_markers(stream)]
    signals = [stream for stream in numeric if _field(stream, "type").lower() in ("eeg", "exg")] or numeric
    if not signals:
        raise EegdlError(f"{path} holds no EEG stream, only {listing(_field(s, 'name') for s in streams)}.")
    eeg = max(signals, key=lambda stream: stream["time_series"].size)
    warnings = list[str]()
    stated = float(_field(eeg, "nominal_srate") or 0) or None
    clock = stamped_clock(path, eeg["time_stamps"], 1.0, warnings, stated=stated, given=options.sfreq)
    recording = from_continuous(path, eeg["time_series"].T, clock, _described(eeg, "label"), warnings=warnings)
    if header and math.isfinite(date := written_time(_field(header, "datetime"))):
        recording.started = date
    kinds = [kind.lower() for kind in _described(eeg, "type")]
    recording.left_out = {row: f"{kind} channel" for row, kind in enumerate(kinds) if kind not in ("", "eeg", "exg")}
    scales = [volts_per_unit(unit) for row, unit in enumerate(_described(eeg, "unit")) if row in recording.rows]
    recording.scale = max(scales, key=scales.count, default=None)
    marking = [
        stream
        for stream in streams
        if stream is not eeg
        and (
            _holds_markers(stream)
            or (not float(_field(stream, "nominal_srate")) and len(stream["time_series"][0]) == 1)
        )
    ]
    _place(recording, [marker for stream in marking for marker in _markers(stream, clock)])
    add_triggers(recording, [row for row, kind in enumerate(kinds) if kind in _TRIGGERS])
    if len(signals) > 1:
        warnings.append(f"it holds {len(signals)} signal streams; the largest, {_field(eeg, 'name')}, is used")
    if faults.found:
        warnings.append("it is damaged or cut short, and was read as far as it goes")
    return [recording]
