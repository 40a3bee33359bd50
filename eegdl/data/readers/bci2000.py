"""Reads BCI2000's .dat. MNE's reader leaves out the channels' names, and the targets of a cursor task."""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from eegdl import limits
from eegdl.data.checks.units import volts_per_unit
from eegdl.data.clock import Clock
from eegdl.data.labels.markers import TriggerLine, trigger_markers
from eegdl.data.options import ReadOptions
from eegdl.data.readers.columns import names_or_blanks
from eegdl.data.readers.stamps import no_rate_error
from eegdl.data.recording import Recording
from eegdl.errors import EegdlError

_CUE_STATES = ("StimulusCode", "TargetCode")
_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}


class _Header(NamedTuple):
    n_bytes: int
    n_channels: int
    sample_dtype: np.dtype  # with the fields `eeg` and `states`
    text: str  # after the first line: the definitions of the states, and the parameters


def _read_header(path: Path) -> _Header:
    with path.open("rb") as handle:
        first_line = handle.readline(1000).decode("latin1")
        fields = dict(re.findall(r"(\w+)= *(\S+)", first_line))
        n_bytes = int(fields["HeaderLen"])
        n_channels = int(fields["SourceCh"])
        if not 0 < n_channels <= limits.CHANNELS or n_bytes > min(path.stat().st_size, limits.LABEL_BYTES):
            raise EegdlError(f"{path} is damaged: its header claims {n_bytes} bytes and {n_channels} channels.")
        text = handle.read(n_bytes - handle.tell()).decode("latin1").replace("\r", "")
    n_state_bytes = int(fields.get("StatevectorLen") or fields["StateVectorLength"])
    value_dtype = _DTYPES[fields.get("DataFormat", "int16")]
    sample_dtype = np.dtype([("eeg", value_dtype, (n_channels,)), ("states", "u1", (n_state_bytes,))])
    return _Header(n_bytes, n_channels, sample_dtype, text)


def _list_parameter(header: _Header, name: str) -> list[str]:
    """Return the values of a list parameter. Before them stands their number, or their labels in braces."""
    match = re.search(rf"^\S+ \w*list {name}= *(\d+|[{{\[].*?[}}\]])(.*)", header.text, re.MULTILINE)
    if not match:
        return []
    length_or_labels = match[1]
    words = match[2].split()
    if length_or_labels.isdigit():
        return words[: int(length_or_labels)]
    labels = length_or_labels[1:-1].split()
    return words[: len(labels)]


def _sampling_rate(header: _Header, user_rate: float | None) -> float | None:
    match = re.search(r" SamplingRate= *([\d.]+)(k?)", header.text)
    if not match:
        return user_rate
    if match[2] == "k":
        return float(match[1]) * 1000
    return float(match[1])


def _gain_in_volts(text: str) -> float:
    """Read a gain such as `0.1muV`. Without a unit, it is in microvolts."""
    number = text
    unit = "uV"
    if text.endswith("V"):
        number, unit = re.split(r"(?=[mun]*V$)", text, maxsplit=1)
    return float(number) * (volts_per_unit(unit.replace("mu", "u")) or 1e-6)


def _state_values(state_bytes: np.ndarray, header: _Header, name: str) -> np.ndarray | None:
    """Return a state's value at each sample, or None if the header does not define it.

    A state is a little-endian field of bits in `state_bytes` (samples, bytes).
    """
    match = re.search(rf"^{name} (\d+) \d+ (\d+) (\d+)\s*$", header.text, re.MULTILINE)
    if not match:
        return None
    n_bits, first_byte, first_bit = map(int, match.groups())
    n_bytes = (first_bit + n_bits + 7) // 8
    field_bytes = state_bytes[:, first_byte : first_byte + n_bytes].astype(np.int64)
    place_values = 1 << (8 * np.arange(field_bytes.shape[1]))
    mask = (1 << n_bits) - 1
    return np.asarray(((field_bytes @ place_values) >> first_bit) & mask)


def read(path: Path, options: ReadOptions) -> list[Recording]:
    header = _read_header(path)
    n_samples = (path.stat().st_size - header.n_bytes) // header.sample_dtype.itemsize
    samples = np.memmap(path, header.sample_dtype, "r", offset=header.n_bytes, shape=n_samples)
    sfreq = _sampling_rate(header, options.sfreq)
    if not sfreq:
        raise no_rate_error(path)
    stated_gains = [_gain_in_volts(gain) for gain in _list_parameter(header, "SourceChGain")]
    stated_offsets = [float(offset) for offset in _list_parameter(header, "SourceChOffset")]
    gains = np.resize(stated_gains or [1.0], header.n_channels)[:, None]
    offsets = np.resize(stated_offsets or [0.0], header.n_channels)[:, None]

    def source(start: int, stop: int, rows: list[int]) -> np.ndarray:
        return np.asarray((samples["eeg"][start:stop].T[rows] - offsets[rows]) * gains[rows])

    clock = Clock.even(sfreq, len(samples))
    names = [unquote(name) for name in _list_parameter(header, "ChannelNames")]
    recording = Recording(path, clock, names_or_blanks(names, header.n_channels), source)
    if stated_gains:
        recording.scale = 1.0
    lines = {}
    for name in _CUE_STATES:
        values = _state_values(samples["states"], header, name)
        if values is not None:
            lines[name] = TriggerLine(values, clock)
    recording.markers = trigger_markers(lines, recording.warnings)
    return [recording]
