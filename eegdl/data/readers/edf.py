"""Reads EDF, BDF and GDF through MNE, and handles what it leaves to us: channels at several rates, and pauses."""

import functools
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import why_not_eeg
from eegdl.data.labels.markers import TriggerLine, add_markers, trigger_markers, trigger_rows, whole_row
from eegdl.data.options import ReadOptions
from eegdl.data.readers import edf_header
from eegdl.data.readers.mne_files import FILE_IS_SHORT, mne_remarks
from eegdl.data.readers.mne_objects import from_raw, stim_rows
from eegdl.data.recording import Recording, Source
from eegdl.data.trials import resample
from eegdl.errors import EegdlError, listing


class _Channel(NamedTuple):
    group: Recording  # of all the channels that have its rate
    row: int  # within that group


def _open_raw(path: Path, include: list[str] | None = None, **keywords: Any) -> Any:
    """Return MNE's `Raw` of all channels, or of those in `include`."""
    kind = path.suffix.lower()[1:]
    if include:
        keywords["include"] = include
        if kind != "gdf":
            keywords["exclude_after_unique"] = True
    read_raw = getattr(mne.io, f"read_raw_{kind}")
    try:
        return read_raw(path, **keywords)
    except Exception as error:
        if kind != "gdf" and "latin1" in str(error):
            return read_raw(path, encoding="latin1", **keywords)
        raise


def _names_by_rate(raw: Any) -> list[list[str]]:
    """Return the channels of each rate, beginning with the rate that has most of the EEG."""
    extras = raw._raw_extras[0]
    record_lengths = np.asarray(extras["n_samps"])[extras["sel"]].tolist()  # each channel's samples in a record
    stim = stim_rows(raw)
    names_by_length: dict[int, list[str]] = {}
    n_eeg = Counter[int]()
    for row, (name, length) in enumerate(zip(raw.ch_names, record_lengths, strict=True)):
        names_by_length.setdefault(length, []).append(name)
        if row not in stim and not why_not_eeg(name):
            n_eeg[length] += 1
    lengths = sorted(names_by_length, key=lambda length: (-n_eeg[length], length))
    return [names_by_length[length] for length in lengths]


def _rate_groups(path: Path, raw: Any, names_by_rate: list[list[str]]) -> list[Recording]:
    """Return a recording for each rate. MNE garbles a slice of channels at several rates, so each is read alone."""
    if len(names_by_rate) == 1:
        return [from_raw(path, raw, triggers=False)]
    return [from_raw(path, _open_raw(path, names), triggers=False) for names in names_by_rate]


def _paused_clock(group: Recording, record_starts: np.ndarray, record_seconds: float) -> Clock:
    record_length = round(group.sfreq * record_seconds)
    n_records = min(len(record_starts), group.n_samples // record_length)
    first_samples = record_length * np.arange(n_records)
    return Clock.of_stretches(group.sfreq, group.n_samples, first_samples, record_starts[:n_records])


def _joined_source(main: Recording, channels: list[_Channel]) -> Source:
    """Return a source of all channels at the rate of `main`. One at another rate is resampled whole, when needed."""
    main_source = main.source

    @functools.cache
    def resampled(channel: _Channel) -> np.ndarray:
        return resample(whole_row(channel.group, channel.row), channel.group.sfreq, main.sfreq)

    def source(start: int, stop: int, rows: list[int]) -> np.ndarray:
        wanted = [channels[row] for row in rows]
        main_rows = [channel.row for channel in wanted if channel.group is main]
        main_signals = iter(main_source(start, stop, main_rows) if main_rows else ())
        signals: list[np.ndarray] = []
        for channel in wanted:
            if channel.group is main:
                signals.append(next(main_signals))
            else:
                signals.append(resampled(channel)[start:stop])
        return np.stack(signals)

    return source


def _trigger_line(path: Path, channel: _Channel) -> TriggerLine:
    """Read a trigger channel at its own rate.

    MNE leaves a BDF trigger unscaled, which is right for BioSemi's. Other programs scale theirs like any signal.
    """
    name = channel.group.names[channel.row]
    if path.suffix.lower() == ".bdf" and name.lower() == "trigger":
        scaled = _open_raw(path, [name], stim_channel=None).get_data()[0]
        if np.abs(scaled).max() < 0.1:  # its codes were taken for microvolts
            scaled *= 1e6
        is_whole = np.abs(scaled - scaled.round()).max() < 0.01
        if is_whole and np.ptp(scaled) > 0.5:
            return TriggerLine(np.asarray(scaled), channel.group.clock)
    return TriggerLine(whole_row(channel.group, channel.row), channel.group.clock)


def _leave_out_or_remark(recording: Recording, group: Recording, remarks: list[str]) -> None:
    """Leave a group's EEG out if it has under a quarter of the recording's rate, or else say that it is resampled."""
    eeg_names = [name for name in group.names if name in recording.channels and not why_not_eeg(name)]
    if group.sfreq < recording.sfreq / 4:
        for name in eeg_names:
            recording.left_out[recording.names.index(name)] = f"recorded at {group.sfreq:g} Hz"
    elif eeg_names:
        remarks.append(f"{listing(eeg_names)} is resampled from {group.sfreq:g} to {recording.sfreq:g} Hz")


def read(path: Path, options: ReadOptions) -> list[Recording]:
    header = edf_header.read_header(path)
    with mne_remarks() as remarks:
        raw = _open_raw(path)
        names_by_rate = _names_by_rate(raw)
        groups = _rate_groups(path, raw, names_by_rate)
        recording = from_raw(path, raw, triggers=False)
    if [group.names for group in groups] != names_by_rate:
        raise EegdlError(f"{path} has channels at several rates, and repeats their names. Export the EEG alone.")

    if edf_header.is_discontinuous(header):
        record_starts, recording.markers = edf_header.read_annotations(path, header)
        if FILE_IS_SHORT in remarks and len(record_starts) >= edf_header.claimed_records(header):
            remarks = [remark for remark in remarks if remark != FILE_IS_SHORT]  # only the pauses made it seem so
        for group in groups:
            group.clock = _paused_clock(group, record_starts, edf_header.record_seconds(header))

    by_name = {name: _Channel(group, row) for group in groups for row, name in enumerate(group.names)}
    recording.clock = groups[0].clock
    recording.source = _joined_source(groups[0], [by_name[name] for name in recording.names])
    trigger_names = [recording.names[row] for row in trigger_rows(recording.names, stim_rows(raw))]
    with mne_remarks():
        lines = {name: _trigger_line(path, by_name[name]) for name in trigger_names}
    add_markers(recording, trigger_markers(lines, recording.warnings))
    for group in groups[1:]:
        _leave_out_or_remark(recording, group, remarks)
    recording.warnings += dict.fromkeys(remarks)
    return [recording]
