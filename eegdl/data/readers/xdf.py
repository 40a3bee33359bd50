"""Reads XDF, as LabRecorder writes it."""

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
from eegdl.data.readers.columns import names_or_blanks
from eegdl.data.readers.stamps import stamped_clock
from eegdl.data.readers.text import written_time
from eegdl.data.recording import Marker, Recording, from_continuous, marker_name
from eegdl.errors import EegdlError, listing

_Stream = dict[str, Any]  # as pyxdf gives it
_EEG_TYPES = ("eeg", "exg")
_TRIGGER_TYPES = ("stim", "trigger", "trg", "marker", "markers", "event")


class _ErrorWatcher(logging.Handler):
    """Notes whether an error was logged, as pyxdf reports a torn file in its log alone."""

    saw_error = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            self.saw_error = True


def _text_of(element: dict[str, Any], name: str) -> str:
    """Return the text of an XML element's child, which pyxdf wraps in a list; empty if there is none."""
    children = element.get(name)
    if not children:
        return ""
    return children[0] or ""


def _info(stream: _Stream, name: str) -> str:
    return str(_text_of(stream["info"], name))


def _stated_rate(stream: _Stream) -> float:
    """Return the stream's rate in Hz, or 0 if it states none."""
    return float(_info(stream, "nominal_srate") or 0)


def _channel_info(stream: _Stream, name: str) -> list[str]:
    """Return one field of each channel's description, or empty texts unless every channel is described."""
    try:
        channels = stream["info"]["desc"][0]["channels"][0]["channel"]
        values = [_text_of(channel, name) for channel in channels]
    except (TypeError, KeyError, IndexError):
        values = []
    return names_or_blanks(values, stream["time_series"].shape[1])


def _declares_markers(stream: _Stream) -> bool:
    stream_type = _info(stream, "type").lower()
    is_text = _info(stream, "channel_format") == "string"
    return is_text or "marker" in stream_type or stream_type.removesuffix("s") in _TRIGGER_TYPES


def _gives_markers(stream: _Stream) -> bool:
    """Return whether a stream is declared as markers, or has one channel and no rate."""
    if _declares_markers(stream):
        return True
    return not float(_info(stream, "nominal_srate")) and len(stream["time_series"][0]) == 1


def _is_trigger_line(stream: _Stream, names: list[str]) -> bool:
    """Return whether a stream does send at its stated rate, and mostly repeats its last value."""
    stamps = stream["time_stamps"]
    rate = _stated_rate(stream)
    if not rate:
        return False
    keeps_its_rate = len(stamps) > max(50, 0.5 * rate * np.ptp(stamps))
    return bool(keeps_its_rate and np.mean(np.equal(names[1:], names[:-1])) > 0.5)


def _markers(stream: _Stream, clock: Clock) -> list[Marker]:
    """Return a stream's markers, each at its own stamp. Of a trigger line, only steps to a value other than 0 count."""
    names = [marker_name(row[0]) for row in stream["time_series"]]
    is_trigger_line = _is_trigger_line(stream, names)
    markers = []
    previous = ""
    for stamp, name in zip(stream["time_stamps"].tolist(), names, strict=True):
        is_idle = is_trigger_line and name in (previous, "0")
        if name and not is_idle:
            markers.append(Marker(stamp - clock.zero, name))
        previous = name
    return markers


def _place_markers(recording: Recording, markers: list[Marker]) -> None:
    """Give the recording its markers, or the reason why they cannot be placed on its clock."""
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


def _signal_streams(path: Path, streams: list[_Stream]) -> list[_Stream]:
    """Return the streams that are declared as EEG, or else all that are not declared as markers."""
    numeric = [stream for stream in streams if not _declares_markers(stream)]
    if not numeric:
        raise EegdlError(f"{path} holds no EEG stream, only {listing(_info(stream, 'name') for stream in streams)}.")
    return [stream for stream in numeric if _info(stream, "type").lower() in _EEG_TYPES] or numeric


def _from_streams(path: Path, eeg: _Stream, others: list[_Stream], user_rate: float | None) -> Recording:
    warnings: list[str] = []
    stated_rate = _stated_rate(eeg) or None
    clock = stamped_clock(path, eeg["time_stamps"], 1.0, warnings, stated=stated_rate, from_user=user_rate)
    recording = from_continuous(path, eeg["time_series"].T, clock, _channel_info(eeg, "label"), warnings=warnings)
    channel_types = [kind.lower() for kind in _channel_info(eeg, "type")]
    for row, kind in enumerate(channel_types):
        if kind and kind not in _EEG_TYPES:
            recording.left_out[row] = f"{kind} channel"
    units = _channel_info(eeg, "unit")
    scales = [volts_per_unit(units[row]) for row in recording.rows]
    recording.scale = max(scales, key=scales.count, default=None)  # the commonest
    marker_streams = [stream for stream in others if _gives_markers(stream)]
    _place_markers(recording, [marker for stream in marker_streams for marker in _markers(stream, clock)])
    add_triggers(recording, [row for row, kind in enumerate(channel_types) if kind in _TRIGGER_TYPES])
    return recording


def read(path: Path, options: ReadOptions) -> list[Recording]:
    watcher = _ErrorWatcher()
    logger = logging.getLogger("pyxdf")
    logger.addHandler(watcher)
    try:  # pyxdf's dejittering would draw one line through drop-outs, and through markers that state a rate
        streams, header = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        logger.removeHandler(watcher)
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    signals = _signal_streams(path, streams)
    eeg = max(signals, key=lambda stream: stream["time_series"].size)
    recording = _from_streams(path, eeg, [stream for stream in streams if stream is not eeg], options.sfreq)
    if header:
        started = written_time(_info(header, "datetime"))
        if math.isfinite(started):
            recording.started = started
    if len(signals) > 1:
        recording.warnings.append(f"it holds {len(signals)} signal streams; the largest, {_info(eeg, 'name')}, is used")
    if watcher.saw_error:
        recording.warnings.append("it is damaged or cut short, and was read as far as it goes")
    return [recording]
