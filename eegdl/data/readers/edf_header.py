"""Parses those parts of an EDF, BDF or GDF file that are not left to MNE: sizes, and the times of records."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from eegdl import limits
from eegdl.data.recording import Marker, marker_name
from eegdl.errors import EegdlError

# A header has one block for the file, and as many bytes again for each channel.
_BLOCK_BYTES = 256
_VARIANT = slice(192, 197)
_N_RECORDS = slice(236, 244)
_RECORD_SECONDS = slice(244, 252)
_N_CHANNELS = slice(252, 256)
_N_CHANNELS_GDF_2 = slice(252, 254)
# After the first block, each field is listed for all channels in turn. Widths and offsets are in bytes per channel.
_LABEL_WIDTH = 16
_SAMPLES_PER_RECORD_OFFSET = 216
_SAMPLES_PER_RECORD_WIDTH = 8

_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x00")  # onset, duration and texts


def _claimed_channels(path: Path, first_block: bytes) -> int:
    if path.suffix.lower() != ".gdf":
        return int(first_block[_N_CHANNELS].split(b"\0")[0])
    if first_block[4:5] == b"1":  # the major version
        return int.from_bytes(first_block[_N_CHANNELS], "little")
    return int.from_bytes(first_block[_N_CHANNELS_GDF_2], "little")


def read_header(path: Path) -> bytes:
    """Return the header if its size is plausible. MNE allocates by its claims before it compares them with the file."""
    with path.open("rb") as handle:
        first_block = handle.read(_BLOCK_BYTES)
        n_channels = _claimed_channels(path, first_block)
        if not 0 < n_channels <= limits.CHANNELS or _BLOCK_BYTES * (n_channels + 1) > path.stat().st_size:
            raise EegdlError(
                f"{path} is damaged: its header claims {n_channels} channels, more than the file holds or than the "
                f"limit of {limits.CHANNELS}."
            )
        return first_block + handle.read(_BLOCK_BYTES * n_channels)


def is_discontinuous(header: bytes) -> bool:
    """Return whether there may be pauses between the file's records."""
    return header[_VARIANT] in (b"EDF+D", b"BDF+D")


def claimed_records(header: bytes) -> int:
    return int(header[_N_RECORDS])


def record_seconds(header: bytes) -> float:
    return float(header[_RECORD_SECONDS])


def _channel_fields(header: bytes, offset: int, width: int) -> list[bytes]:
    """Return one field of each channel."""
    n_channels = len(header) // _BLOCK_BYTES - 1
    fields = header[_BLOCK_BYTES + offset * n_channels :]
    return [fields[width * channel : width * (channel + 1)] for channel in range(n_channels)]


def _record_layout(header: bytes) -> tuple[int, list[slice]]:
    """Return the size of a record in bytes, and where in it the channels of annotations lie."""
    is_bdf = header[0] == 255
    sample_bytes = 3 if is_bdf else 2
    labels = _channel_fields(header, 0, _LABEL_WIDTH)
    sample_counts = _channel_fields(header, _SAMPLES_PER_RECORD_OFFSET, _SAMPLES_PER_RECORD_WIDTH)
    sizes = [sample_bytes * int(count) for count in sample_counts]
    spans = [slice(start, stop) for start, stop in pairwise(np.cumsum([0, *sizes]))]
    return sum(sizes), [span for span, label in zip(spans, labels, strict=True) if b"DF Annotations" in label]


def _annotation_name(written: bytes) -> str:
    try:
        text = written.decode()
    except UnicodeDecodeError:
        text = written.decode("latin1")
    return marker_name(text.partition("@@")[0])


def read_annotations(path: Path, header: bytes) -> tuple[np.ndarray, list[Marker]]:
    """Return each record's start in seconds, and the annotations, of an EDF+D or BDF+D file.

    MNE drops the annotations that lie past where the file would end without its pauses.
    """
    record_bytes, spans = _record_layout(header)
    n_records = (path.stat().st_size - len(header)) // record_bytes
    records = np.memmap(path, np.uint8, "r", offset=len(header), shape=(n_records, record_bytes))
    starts: list[float] = []
    markers = []
    for number, record in enumerate(records, 1):
        content = b"\0".join(record[span].tobytes() for span in spans)
        annotations = _ANNOTATION.findall(content + b"\0")
        if not annotations:
            raise EegdlError(f"{path} has pauses, but its record {number} does not say when it begins.")
        starts.append(float(annotations[0][0]))  # the first onset is that of the record itself
        for onset, duration, texts in annotations:
            for text in filter(None, texts.split(b"\x14")):
                markers.append(Marker(float(onset) - starts[0], _annotation_name(text), duration=float(duration or 0)))
    if np.any(np.diff(starts) <= 0):
        raise EegdlError(f"{path}: the times of its records do not rise, so its markers cannot be placed.")
    return np.array(starts), markers
