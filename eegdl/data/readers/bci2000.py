"""BCI2000's .dat. MNE's reader leaves out the channels' names, and the targets of a cursor task."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from eegdl import limits
from eegdl.data.checks.units import volts_per_unit
from eegdl.data.clock import Clock
from eegdl.data.labels.markers import trigger_markers
from eegdl.data.options import ReadOptions
from eegdl.data.readers.stamps import no_rate
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError

_CUES = ("StimulusCode", "TargetCode")
_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}


def _values(header: str, name: str) -> list[str]:
    """A list parameter: its length or its labels in braces, and then as many values."""
    found = re.search(rf"^\S+ \w*list {name}= *(\d+|[{{\[].*?[}}\]])(.*)", header, re.MULTILINE)
    count = 0 if not found else int(found[1]) if found[1].isdigit() else len(found[1][1:-1].split())
    return found[2].split()[:count] if found else []


def _in_volts(text: str) -> float:
    number, unit = re.split(r"(?=[mun]*V$)", text, maxsplit=1) if text.endswith("V") else (text, "uV")
    return float(number) * (volts_per_unit(unit.replace("mu", "u")) or 1e-6)


def _state(vectors: np.ndarray, header: str, name: str) -> np.ndarray | None:
    if not (found := re.search(rf"^{name} (\d+) \d+ (\d+) (\d+)\s*$", header, re.MULTILINE)):
        return None
    bits, byte, bit = map(int, found.groups())
    held = vectors[:, byte : byte + (bit + bits + 7) // 8].astype(np.int64)
    return np.asarray((held @ (1 << 8 * np.arange(held.shape[1])) >> bit) & ((1 << bits) - 1))


def read(path: Path, options: ReadOptions) -> list[Recording]:
    with path.open("rb") as handle:
        first = dict(re.findall(r"(\w+)= *(\S+)", handle.readline(1000).decode("latin1")))
        size = int(first["HeaderLen"])
        count = int(first["SourceCh"])
        if not 0 < count <= limits.CHANNELS or size > min(path.stat().st_size, limits.LABEL_BYTES):
            raise EegdlError(f"{path} is damaged: its header claims {size} bytes and {count} channels.")
        header = handle.read(size - handle.tell()).decode("latin1").replace("\r", "")
    states = int(first.get("StatevectorLen") or first["StateVectorLength"])
    sample = np.dtype([("eeg", _TYPES[first.get("DataFormat", "int16")], (count,)), ("states", "u1", (states,))])
    data = np.memmap(path, sample, "r", size, (path.stat().st_size - size) // sample.itemsize)
    stated = re.search(r" SamplingRate= *([\d.]+)(k?)", header)
    if not (sfreq := float(stated[1]) * (1000 if stated[2] else 1) if stated else options.sfreq):
        raise no_rate(path)
    gains = [_in_volts(gain) for gain in _values(header, "SourceChGain")]
    names = _values(header, "ChannelNames")
    offsets = np.resize([float(offset) for offset in _values(header, "SourceChOffset")] or [0.0], count)[:, None]
    factors = np.resize(gains or [1.0], count)[:, None]

    def source(start: int, stop: int, rows: list[int]) -> np.ndarray:
        return np.asarray((data["eeg"][start:stop].T[rows] - offsets[rows]) * factors[rows])

    clock = Clock.even(sfreq, len(data))
    names = [unquote(name) for name in names]
    recording = Recording(path, clock, names if len(names) == count else [""] * count, source)
    recording.scale = 1.0 if gains else None
    lines = {name: (state, clock) for name in _CUES if (state := _state(data["states"], header, name)) is not None}
    recording.markers = trigger_markers(lines, recording.warnings)
    return [recording]
