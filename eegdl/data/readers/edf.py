"""EDF, BDF and GDF through MNE, with what it leaves to us: channels at several rates, and pauses."""

import functools
import re
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegdl import limits
from eegdl.data.clock import Clock
from eegdl.data.electrodes.channels import why_not_eeg
from eegdl.data.labels.markers import add_markers, trigger_markers, trigger_rows, whole_row
from eegdl.data.options import ReadOptions
from eegdl.data.readers.mne_files import mne_remarks
from eegdl.data.readers.mne_objects import from_raw, stim_rows
from eegdl.data.recording import Marker, Recording, Source, marker_name
from eegdl.data.trials import resample
from eegdl.errors import EegdlError, listing

_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x00")


def _header(path: Path) -> bytes:
    """MNE allocates by a header's claims before it compares them with the file."""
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
        return header + handle.read(256 * channels)


def _open(path: Path, include: list[str] | None = None, **chosen: Any) -> Any:
    kind = path.suffix.lower()[1:]
    chosen |= {"include": include} | ({} if kind == "gdf" else {"exclude_after_unique": True}) if include else {}
    try:
        return getattr(mne.io, f"read_raw_{kind}")(path, **chosen)
    except Exception as error:
        if kind != "gdf" and "latin1" in str(error):
            return getattr(mne.io, f"read_raw_{kind}")(path, encoding="latin1", **chosen)
        raise


def _text(written: bytes) -> str:
    try:
        return written.decode()
    except UnicodeDecodeError:
        return written.decode("latin1")


def _annotations(path: Path, header: bytes) -> tuple[np.ndarray, list[Marker]]:
    """Each record's start and the annotations of an EDF+D or BDF+D file; MNE drops those past its pauseless end."""
    count = len(header) // 256 - 1
    width = 3 if header[0] == 255 else 2
    labels = [header[256 + 16 * i : 272 + 16 * i] for i in range(count)]
    sizes = [width * int(header[256 + 216 * count + 8 * i :][:8]) for i in range(count)]
    edges = np.cumsum([0, *sizes])
    n_records = (path.stat().st_size - len(header)) // sum(sizes)
    records = np.memmap(path, np.uint8, "r", len(header), (n_records, sum(sizes)))
    spans = [slice(edges[i], edges[i + 1]) for i, label in enumerate(labels) if b"DF Annotations" in label]
    starts = list[float]()
    markers = []
    for record in records:
        found = _ANNOTATION.findall(b"\0".join(record[span].tobytes() for span in spans) + b"\0")
        if not found:
            raise EegdlError(f"{path} has pauses, but its record {len(starts) + 1} does not say when it begins.")
        starts.append(float(found[0][0]))
        markers += [
            Marker(float(onset) - starts[0], marker_name(_text(text).partition("@@")[0]), duration=float(duration or 0))
            for onset, duration, texts in found
            for text in texts.split(b"\x14")
            if text
        ]
    if np.any(np.diff(starts) <= 0):
        raise EegdlError(f"{path}: the times of its records do not rise, so its markers cannot be placed.")
    return np.array(starts), markers


def _by_rate(raw: Any) -> list[list[str]]:
    """The channels of each rate, those with most of the EEG first."""
    extras = raw._raw_extras[0]
    sizes = np.asarray(extras["n_samps"])[extras["sel"]].tolist()
    stim = stim_rows(raw)
    eeg = Counter(size for row, size in enumerate(sizes) if row not in stim and not why_not_eeg(raw.ch_names[row]))
    order = sorted(set(sizes), key=lambda size: (-eeg[size], size))
    return [
        [name for name, channel_size in zip(raw.ch_names, sizes, strict=True) if channel_size == size] for size in order
    ]


def _joined(main: Recording, parts: list[Recording], names: list[str]) -> Source:
    """MNE garbles a slice of channels at several rates. So each rate is read alone, and resampled whole when needed."""
    homes = {name: (part, row) for part in parts for row, name in enumerate(part.names)}
    direct = main.source

    @functools.cache
    def converted(name: str) -> np.ndarray:
        part, row = homes[name]
        return resample(whole_row(part, row), part.sfreq, main.sfreq)

    def source(start: int, stop: int, rows: list[int]) -> np.ndarray:
        main_rows = [homes[names[row]][1] for row in rows if homes[names[row]][0] is main]
        held = iter(direct(start, stop, main_rows) if main_rows else ())
        return np.stack([next(held) if homes[names[r]][0] is main else converted(names[r])[start:stop] for r in rows])

    return source


def _trigger(path: Path, part: Recording, row: int) -> np.ndarray:
    """MNE leaves a BDF trigger unscaled, which is right for BioSemi's. Other programs scale theirs like any signal."""
    if path.suffix.lower() == ".bdf" and part.names[row].lower() == "trigger":
        scaled = _open(path, [part.names[row]], stim_channel=None).get_data()[0]
        scaled *= 1e6 if np.abs(scaled).max() < 0.1 else 1
        if np.abs(scaled - scaled.round()).max() < 0.01 and np.ptp(scaled) > 0.5:
            return np.asarray(scaled)
    return whole_row(part, row)


def read(path: Path, options: ReadOptions) -> list[Recording]:
    header = _header(path)
    with mne_remarks() as remarks:
        raw = _open(path)
        groups = _by_rate(raw)
        parts = [from_raw(path, _open(path, names) if groups[1:] else raw, triggers=False) for names in groups]
        recording = from_raw(path, raw, triggers=False)
    if [part.names for part in parts] != groups:
        raise EegdlError(f"{path} has channels at several rates, and repeats their names. Export the EEG alone.")
    if header[192:197] in (b"EDF+D", b"BDF+D"):
        starts, recording.markers = _annotations(path, header)
        remarks = [remark for remark in remarks if "claim more" not in remark or len(starts) < int(header[236:244])]
        for part in parts:
            size = round(part.sfreq * float(header[244:252]))
            count = min(len(starts), part.n_samples // size)
            part.clock = Clock.of_stretches(part.sfreq, part.n_samples, size * np.arange(count), starts[:count])
    homes = {name: (part, row) for part in parts for row, name in enumerate(part.names)}
    recording.clock, recording.source = parts[0].clock, _joined(parts[0], parts, list(recording.names))
    triggers = [recording.names[row] for row in trigger_rows(recording.names, stim_rows(raw))]
    with mne_remarks():
        lines = {name: (_trigger(path, *homes[name]), homes[name][0].clock) for name in triggers}
    add_markers(recording, trigger_markers(lines, recording.warnings))
    for part in parts[1:]:
        if others := [name for name in part.names if name in recording.channels and not why_not_eeg(name)]:
            if part.sfreq < recording.sfreq / 4:
                slow = f"recorded at {part.sfreq:g} Hz"
                recording.left_out |= {recording.names.index(name): slow for name in others}
            else:
                remarks.append(f"{listing(others)} is resampled from {part.sfreq:g} to {recording.sfreq:g} Hz")
    recording.warnings += dict.fromkeys(remarks)
    return [recording]
