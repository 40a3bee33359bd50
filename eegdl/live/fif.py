"""Writes a FIF file that grows, and that MNE can read at every moment.

A FIF file is a chain of tags, each with a header of 16 bytes. Ours always ends in a tag that says "no more". New tags
are written behind that one, and become part of the file when their first header takes its place. So a kill or a full
disk leaves the file as it was before or after a write, and never in between.
"""

import os
import struct
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from eegdl.live.timeline import Piece
from eegdl.locks import scratch_folder

_HEADER = struct.Struct(">iiii")  # a tag's kind, type, size, and where the next one lies
_END_TAG = _HEADER.pack(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, 0, FIFF.FIFFV_NEXT_NONE)


class Annotation(NamedTuple):
    """A stretch of the file with a text. first, n_slots: in samples, from the file's start."""

    first: int
    n_slots: int
    text: str


class _ByteRange(NamedTuple):
    position: int
    size: int


def _tag(kind: int, data_type: int, data: bytes) -> bytes:
    return _HEADER.pack(kind, data_type, len(data), FIFF.FIFFV_NEXT_SEQ) + data


def _integer_tag(kind: int, value: int) -> bytes:
    return _tag(kind, FIFF.FIFFT_INT, struct.pack(">i", value))


def _floats_tag(kind: int, values: Any) -> bytes:
    with np.errstate(over="ignore"):
        return _tag(kind, FIFF.FIFFT_FLOAT, np.asarray(values).astype(">f4").tobytes())


def _escaped(letter: str) -> str:
    """Return a letter as FIF can hold it. That is Latin-1, and MNE reads others from references with six digits."""
    if letter == "&" or ord(letter) > 255:
        return f"&#{ord(letter):06};"
    return letter


def _names_tag(kind: int, names: Sequence[str]) -> bytes:
    text = ":".join(name.replace(":", "{COLON}") for name in names)
    escaped = "".join(_escaped(letter) for letter in text)
    return _tag(kind, FIFF.FIFFT_STRING, escaped.encode("latin1"))


def file_start(info: Any, started: datetime) -> bytes:
    """Return all that MNE writes before a file's first sample."""
    raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    raw.set_meas_date(started)
    with scratch_folder() as folder:
        path = folder / "start_raw.fif"
        raw.save(path, verbose="error")
        content = path.read_bytes()
    position = 0
    while True:
        kind, _, size, _ = _HEADER.unpack_from(content, position)
        if kind == FIFF.FIFF_DATA_BUFFER:
            return content[:position]
        position += _HEADER.size + size


class GrowingFif:
    """A FIF file that samples and annotations are appended to. It never replaces a file.

    A method that raises an OSError has changed nothing, and may be called again.

    start: from `file_start`.
    n_slots: the file's samples, with those in gaps.
    size: its bytes, up to the end tag.
    """

    def __init__(self, path: Path, start: bytes, sfreq: float) -> None:
        self.path = path
        self.n_slots = 0
        self.size = 0
        self._start = start
        self._sfreq = sfreq
        self._file: Any = None
        self._annotation_blocks: list[_ByteRange] = []  # those not yet blanked, oldest first

    def _write(self, position: int, content: bytes) -> None:
        self._file.seek(position)
        while content:
            n_written = self._file.write(content)
            content = content[n_written:]

    def _create(self, tags: bytes) -> None:
        """Create the file together with its first tags, as MNE cannot open one without samples."""
        self._file = self.path.open("xb", buffering=0)
        try:
            self._write(0, self._start + tags + _END_TAG)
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
            # The first header goes last: by replacing the end tag, it makes the new tags part of the file.
            self._write(self.size + _HEADER.size, tags[_HEADER.size :] + _END_TAG)
            self._write(self.size, tags[: _HEADER.size])
        self.size += len(tags)

    def add_samples(self, piece: Piece) -> None:
        """Append samples in volts. MNE reads the slots that are passed over as zeros, marked as BAD_ACQ_SKIP."""
        rows = piece.samples.T
        n_skipped = piece.first - self.n_slots
        if n_skipped:
            # A skip is counted in buffers as long as the next one. So that one holds a single sample.
            tags = _integer_tag(FIFF.FIFF_DATA_SKIP, n_skipped) + _floats_tag(FIFF.FIFF_DATA_BUFFER, rows[:1])
            if len(rows) > 1:
                tags += _floats_tag(FIFF.FIFF_DATA_BUFFER, rows[1:])
        else:
            tags = _floats_tag(FIFF.FIFF_DATA_BUFFER, rows)
        self._append(tags)
        self.n_slots = piece.first + len(rows)

    def set_annotations(self, annotations: Sequence[Annotation]) -> None:
        """Replace the file's annotations.

        MNE reads a file's first block of them. So a new block is appended, and then the old one is blanked.
        """
        onsets = np.array([annotation.first for annotation in annotations])
        ends = onsets + [annotation.n_slots for annotation in annotations]
        tags = [
            _integer_tag(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_MNE_ANNOTATIONS),
            _floats_tag(FIFF.FIFF_MNE_BASELINE_MIN, onsets / self._sfreq),
            _floats_tag(FIFF.FIFF_MNE_BASELINE_MAX, ends / self._sfreq),
            _names_tag(FIFF.FIFF_COMMENT, [annotation.text for annotation in annotations]),
            _integer_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MNE_ANNOTATIONS),
        ]
        position = self.size
        self._append(b"".join(tags))
        self._annotation_blocks.append(_ByteRange(position, self.size - position))
        self._blank_old_annotations()

    def _blank_old_annotations(self) -> None:
        """Turn each block of annotations but the newest into one tag that readers pass over."""
        while len(self._annotation_blocks) > 1:
            block = self._annotation_blocks[0]
            header = _HEADER.pack(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, block.size - _HEADER.size, FIFF.FIFFV_NEXT_SEQ)
            self._write(block.position, header)
            del self._annotation_blocks[0]

    def sync(self) -> None:
        """Have the system put the file on the disk, against a loss of power. This may take long."""
        if self._file is not None:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """End the file's open blocks, and close it. It is closed also if this raises."""
        if self._file is None:
            return
        with self._file:
            ends = [_integer_tag(FIFF.FIFF_BLOCK_END, block) for block in (FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_MEAS)]
            self._append(b"".join(ends))
            self._file.truncate(self.size + len(_END_TAG))
            self.sync()
