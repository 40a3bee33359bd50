"""The files of a recording's runs: their names, and writing each as the samples come."""

import re
import time
from collections import deque
from concurrent.futures import Executor, Future
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegdl.data.electrodes.channels import why_not_eeg
from eegdl.data.readers.cued_session import CuedSession
from eegdl.errors import EegdlError
from eegdl.live.fif import Annotation, GrowingFif, file_start
from eegdl.live.sources.base import Layout
from eegdl.live.timeline import Piece

SIMULATED_SUBJECT = "simulated"
_MOST_WAITING_SECONDS = 60.0  # of signal that is held while the disk takes none
_NEARLY_FULL_BYTES = 1_900_000_000  # a FIF file ends at 2 GiB


class RunNames:
    """Without a `session`, it is the subject's next in that folder."""

    def __init__(self, folder: Path, subject: str, session: str | None) -> None:
        for flag, label in (("--subject", subject), ("--session", session)):
            if label is not None and not re.fullmatch(r"[^\W_]{1,64}", label):
                raise EegdlError(f"{flag} '{label}' must be letters and digits alone, as in BIDS.")
        self.folder = folder
        self.subject = subject
        self.session = session or self._next_session()

    def _next_session(self) -> str:
        pattern = re.compile(rf"sub-{self.subject}_ses-(\d+)_", re.IGNORECASE)
        found = (pattern.match(file.name) for file in self.folder.glob("sub-*"))
        return str(1 + max((int(match[1]) for match in found if match), default=0))

    def next_path(self) -> Path:
        paths = (self.folder / f"sub-{self.subject}_ses-{self.session}_run-{run}_raw.fif" for run in count(1))
        return next(path for path in paths if not path.exists())


def eeg_rows(layout: Layout) -> list[int]:
    """The channels whose names do not show them to be something else, such as AUX."""
    rows = [row for row, name in enumerate(layout.channels) if not why_not_eeg(name)]
    return rows or list(range(len(layout.channels)))


def measurement_info(layout: Layout, session: CuedSession) -> Any:
    if foreign := [name for name in layout.channels if not (name.isascii() and name.isprintable())]:
        raise EegdlError(f"A FIF file takes channel names in ASCII, unlike '{foreign[0]}'. Rename them by --channels.")
    rows = eeg_rows(layout)
    kinds = ["eeg" if row in rows else "misc" for row in range(len(layout.channels))]
    info = mne.create_info(layout.channels, layout.sfreq, kinds, verbose="error")
    info["description"] = session.description()
    return info


class RunFile:
    """What the disk does not take waits for the next `write`. Slots are those of the session's timeline.

    first: the file's first samples. background: where slow work on the disk is done.
    failure: why the last write failed, if it did. n_dropped: samples that never reached the disk.
    """

    def __init__(self, names: RunNames, info: Any, first: Piece, background: Executor) -> None:
        self.path = names.next_path()
        self.first_slot = first.first
        self.failure = ""
        self.n_dropped = 0
        self._names = names
        self._info = info
        self._sfreq = float(info["sfreq"])
        self._background = background
        self._started = datetime.fromtimestamp(time.time() - first.samples.shape[1] / self._sfreq, UTC)
        self._fif: GrowingFif | None = None
        self._syncing: Future[None] | None = None
        self._waiting = deque[Piece]()
        self._n_waiting = 0
        self._marks: dict[tuple[int, str], int] = {}  # a first slot and a text, to the number of slots
        self._written_marks: list[Annotation] = []
        self.add(first)
        self.write()

    @property
    def is_nearly_full(self) -> bool:
        return self._fif is not None and self._fif.size > _NEARLY_FULL_BYTES

    def seconds_at(self, slot: int) -> float:
        return (slot - self.first_slot) / self._sfreq

    def add(self, piece: Piece) -> None:
        n_samples = piece.samples.shape[1]
        if self._n_waiting > _MOST_WAITING_SECONDS * self._sfreq:
            self.n_dropped += n_samples
            return
        self._waiting.append(Piece(piece.first - self.first_slot, piece.samples))
        self._n_waiting += n_samples

    def mark(self, first_slot: int, n_slots: int, text: str) -> None:
        """Marking the same slot with the same text again changes that mark's length."""
        self._marks[max(0, first_slot - self.first_slot), text] = n_slots

    def _write_samples(self, fif: GrowingFif) -> None:
        while self._waiting:
            first = self._waiting[0].first
            joined = []
            end = first
            for piece in self._waiting:
                if piece.first != end:
                    break
                joined.append(piece.samples)
                end += piece.samples.shape[1]
            fif.add_samples(Piece(first, np.concatenate(joined, axis=1)))
            self._n_waiting -= end - first
            for _ in joined:
                self._waiting.popleft()

    def _write_marks(self, fif: GrowingFif, is_final: bool) -> None:
        """Each once the samples have reached it. Until the file is final, one may last beyond them."""
        marks = [
            Annotation(first, min(n_slots, fif.n_slots - first) if is_final else n_slots, text)
            for (first, text), n_slots in sorted(self._marks.items())
            if first < fif.n_slots
        ]
        if marks != self._written_marks:
            fif.set_annotations(marks)
            self._written_marks = marks

    def write(self, is_final: bool = False) -> None:
        try:
            if self._fif is None:
                self.path = self._names.next_path()
                self._fif = GrowingFif(self.path, file_start(self._info, self._started), self._sfreq)
            self._write_samples(self._fif)
            self._write_marks(self._fif, is_final)
            if self._syncing is None or self._syncing.done():
                synced = self._syncing
                self._syncing = self._background.submit(self._fif.sync)
                if synced is not None:
                    synced.result()  # a network drive may fail only now
            self.failure = ""
        except FileExistsError:  # another recording has just taken that name
            self._fif = None
        except OSError as error:
            self.failure = error.strerror or str(error)

    def close(self) -> None:
        self.write(is_final=True)
        self.n_dropped += self._n_waiting
        if self._fif is not None:
            self._background.submit(self._fif.close)  # if that fails, the file is whole nonetheless
