"""A FIF file that grows, and that MNE can read at every moment.

A FIF file is a chain of tags, each with a header of 16 bytes. Ours always ends in a tag that says "no more". New tags
are written behind that one, and become part of the file when their first header takes its place. So a kill or a full
disk leaves the file as it was before or after a write, and never in between.
"""

import os
import struct
import tempfile
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from eegdl.live.timeline import Piece

_HEADER = struct.Struct(">iiii")  # a tag's kind, type, size, and where the next one lies
_END = _HEADER.pack(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, 0, FIFF.FIFFV_NEXT_NONE)


class Annotation(NamedTuple):
    """first, n_slots: in samples from the file's start."""

    first: int
    n_slots: int
    text: str


def _tag(kind: int, data_type: int, data: bytes) -> bytes:
    return _HEADER.pack(kind, data_type, len(data), FIFF.FIFFV_NEXT_SEQ) + data


def _integer(kind: int, value: int) -> bytes:
    return _tag(kind, FIFF.FIFFT_INT, struct.pack(">i", value))


def _floats(kind: int, values: Any) -> bytes:
    with np.errstate(over="ignore"):
        return _tag(kind, FIFF.FIFFT_FLOAT, np.asarray(values).astype(">f4").tobytes())


def _names(kind: int, names: Sequence[str]) -> bytes:
    """FIF holds Latin-1, with colons between names. MNE reads other letters from references with six digits."""
    text = ":".join(name.replace(":", "{COLON}") for name in names)
    escaped = "".join(f"&#{ord(letter):06};" if letter == "&" or ord(letter) > 255 else letter for letter in text)
    return _tag(kind, FIFF.FIFFT_STRING, escaped.encode("latin1"))


def file_start(info: Any, started: datetime) -> bytes:
    """Return all that MNE writes before a file's first sample."""
    raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error").set_meas_date(started)
    with tempfile.TemporaryDirectory() as folder:
        raw.save(Path(folder, "start_raw.fif"), verbose="error")
        content = Path(folder, "start_raw.fif").read_bytes()
    position = 0
    while (header := _HEADER.unpack_from(content, position))[0] != FIFF.FIFF_DATA_BUFFER:
        position += _HEADER.size + header[2]
    return content[:position]


class GrowingFif:
    """It never replaces a file. A method that raises an OSError has changed nothing, and may be called again.

    start: from `file_start`. n_slots: its samples, with those in gaps. size: its bytes.
    """

    def __init__(self, path: Path, start: bytes, sfreq: float) -> None:
        self.path = path
        self.n_slots = 0
        self.size = 0
        self._start = start
        self._sfreq = sfreq
        self._file: Any = None
        self._annotation_blocks: list[tuple[int, int]] = []  # their positions and sizes

    def _write(self, position: int, content: bytes) -> None:
        self._file.seek(position)
        while content:
            content = content[self._file.write(content) :]

    def _create(self, tags: bytes) -> None:
        """MNE cannot open a file without samples, so the first come with it."""
        self._file = self.path.open("xb", buffering=0)
        try:
            self._write(0, self._start + tags + _END)
        except OSError:
            self._file.close()
            self._file = None
            self.path.unlink()
            raise
        self.size = len(self._start)

    def _append(self, tags: bytes) -> None:
        if self._file is None:
            self._create(tags)
        else:
            self._write(self.size + _HEADER.size, tags[_HEADER.size :] + _END)
            self._write(self.size, tags[: _HEADER.size])
        self.size += len(tags)

    def add_samples(self, piece: Piece) -> None:
        """In volts. MNE reads the slots that are passed over as zeros, and marks them as BAD_ACQ_SKIP."""
        rows = piece.samples.T
        n_skipped = piece.first - self.n_slots
        if n_skipped:  # a skip counts in buffers as long as the next one
            tags = _integer(FIFF.FIFF_DATA_SKIP, n_skipped) + _floats(FIFF.FIFF_DATA_BUFFER, rows[:1])
            if len(rows) > 1:
                tags += _floats(FIFF.FIFF_DATA_BUFFER, rows[1:])
        else:
            tags = _floats(FIFF.FIFF_DATA_BUFFER, rows)
        self._append(tags)
        self.n_slots = piece.first + len(rows)

    def set_annotations(self, annotations: Sequence[Annotation]) -> None:
        """MNE reads a file's first block of annotations. So a new one is appended, and then the old one blanked."""
        onsets = np.array([annotation.first for annotation in annotations])
        ends = onsets + [annotation.n_slots for annotation in annotations]
        tags = [
            _integer(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_MNE_ANNOTATIONS),
            _floats(FIFF.FIFF_MNE_BASELINE_MIN, onsets / self._sfreq),
            _floats(FIFF.FIFF_MNE_BASELINE_MAX, ends / self._sfreq),
            _names(FIFF.FIFF_COMMENT, [annotation.text for annotation in annotations]),
            _integer(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MNE_ANNOTATIONS),
        ]
        position = self.size
        self._append(b"".join(tags))
        self._annotation_blocks.append((position, self.size - position))
        while len(self._annotation_blocks) > 1:
            position, size = self._annotation_blocks[0]
            self._write(position, _HEADER.pack(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, size - _HEADER.size, 0))
            del self._annotation_blocks[0]

    def sync(self) -> None:
        """Have the system put it on the disk, against a loss of power. This may take long."""
        if self._file is not None:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """It is closed also if this raises."""
        if self._file is None:
            return
        with self._file:
            ends = [_integer(FIFF.FIFF_BLOCK_END, block) for block in (FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_MEAS)]
            self._append(b"".join(ends))
            self._file.truncate(self.size + len(_END))
            self.sync()
