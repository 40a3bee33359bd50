"""Names the files of a recording's runs, and writes each as the samples come."""

import re
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegdl.data.electrodes.channels import why_not_eeg
from eegdl.data.opening.file_search import natural_key
from eegdl.data.readers.cued_session import CuedSession
from eegdl.errors import EegdlError
from eegdl.live.fif import Annotation, GrowingFif, file_start
from eegdl.live.sources.base import Layout
from eegdl.live.timeline import Piece

SIMULATED_SUBJECT = "simulated"
_MOST_WAITING_SECONDS = 60.0  # of signal that is held while the disk takes none
_NEARLY_FULL_BYTES = 1_900_000_000  # a FIF file ends at 2 GiB
_BIDS_LABEL = re.compile(r"[^\W_]{1,64}")  # letters and digits


def _file_name(subject: str, session: str, run: str) -> str:
    return f"sub-{subject}_ses-{session}_run-{run}_raw.fif"


class RunNames:
    """Names a session's files as BIDS does. Without a `session`, it takes the subject's next in that folder."""

    def __init__(self, folder: Path, subject: str, session: str | None) -> None:
        for flag, label in (("--subject", subject), ("--session", session)):
            if label is not None and not _BIDS_LABEL.fullmatch(label):
                raise EegdlError(f"{flag} '{label}' must be letters and digits alone, as in BIDS.")
        self.folder = folder
        self.subject = subject
        self.session = session or self._next_session()

    def _next_session(self) -> str:
        pattern = re.compile(rf"sub-{self.subject}_ses-(\d+)_", re.IGNORECASE)
        matches = [pattern.match(file.name) for file in self.folder.glob("sub-*")]
        sessions = [int(match[1]) for match in matches if match]
        return str(max(sessions, default=0) + 1)

    def existing_paths(self) -> list[Path]:
        """Return the subject's runs of all sessions, in their order."""
        return sorted(self.folder.glob(_file_name(self.subject, "*", "*")), key=natural_key)

    def _path(self, run: int) -> Path:
        return self.folder / _file_name(self.subject, self.session, str(run))

    def next_path(self) -> Path:
        """Return the path of the first run that has no file yet."""
        run = 1
        while self._path(run).exists():
            run += 1
        return self._path(run)


def folder_and_subject(paths: Sequence[Path]) -> tuple[Path, str] | None:
    """Return those of these files or folders, if they hold one person's runs from one folder of `record`."""
    files = [file for path in paths for file in (path.glob("*.fif") if path.is_dir() else [path])]
    matches = [re.fullmatch(r"sub-([^\W_]+)_ses-[^\W_]+_run-\d+_raw\.fif", file.name) for file in files]
    origins = {(file.parent, match[1]) if match else None for file, match in zip(files, matches, strict=True)}
    return origins.pop() if len(origins) == 1 else None


def eeg_rows(layout: Layout) -> list[int]:
    """Return the channels whose names do not show them to be something else, such as AUX; all, if none is left."""
    rows = [row for row, name in enumerate(layout.channels) if not why_not_eeg(name)]
    return rows or list(range(len(layout.channels)))


def measurement_info(layout: Layout, session: CuedSession) -> Any:
    """Return the `mne.Info` of a run's file, whose description holds the session."""
    for name in layout.channels:
        if not (name.isascii() and name.isprintable()):
            raise EegdlError(f"A FIF file takes channel names in ASCII, unlike '{name}'. Rename them by --channels.")
    rows = eeg_rows(layout)
    kinds = ["eeg" if row in rows else "misc" for row in range(len(layout.channels))]
    info = mne.create_info(layout.channels, layout.sfreq, kinds, verbose="error")
    info["description"] = session.description()
    return info


class RunFile:
    """Writes one run. What the disk does not take waits for the next `write`.

    Its methods take the slots of the session's timeline. Within, slots count from the file's start.

    first_piece: the file's first samples.
    background: where slow work on the disk is done.
    failure: why the last write failed; "" if it did not.
    n_dropped: the number of samples that never reached the disk.
    """

    def __init__(self, names: RunNames, info: Any, first_piece: Piece, background: Executor) -> None:
        self.path = names.next_path()
        self.first_slot = first_piece.first
        self.failure = ""
        self.n_dropped = 0
        self._names = names
        self._info = info
        self._sfreq = float(info["sfreq"])
        self._background = background
        seconds_so_far = first_piece.samples.shape[1] / self._sfreq
        self._started = datetime.fromtimestamp(time.time() - seconds_so_far, UTC)
        self._fif: GrowingFif | None = None
        self._syncing: Future[None] | None = None
        self._waiting = deque[Piece]()
        self._n_waiting = 0  # samples
        self._marks: dict[tuple[int, str], int] = {}  # a first slot and a text, to the number of slots
        self._written_marks: list[Annotation] = []
        self.add(first_piece)
        self.write()

    @property
    def is_nearly_full(self) -> bool:
        return self._fif is not None and self._fif.size > _NEARLY_FULL_BYTES

    def seconds_at(self, slot: int) -> float:
        """Return a slot's time from the file's start."""
        return (slot - self.first_slot) / self._sfreq

    def add(self, piece: Piece) -> None:
        """Queue samples for the next `write`, or drop them if too many are waiting."""
        n_samples = piece.samples.shape[1]
        if self._n_waiting > _MOST_WAITING_SECONDS * self._sfreq:
            self.n_dropped += n_samples
            return
        self._waiting.append(Piece(piece.first - self.first_slot, piece.samples))
        self._n_waiting += n_samples

    def mark(self, first_slot: int, n_slots: int, text: str) -> None:
        """Annotate a stretch. Marking the same slot with the same text again changes that mark's length."""
        first_in_file = max(0, first_slot - self.first_slot)
        self._marks[first_in_file, text] = n_slots

    def _waiting_before_gap(self) -> list[Piece]:
        """Return the oldest waiting pieces, as far as they follow each other without a gap."""
        pieces = []
        end = self._waiting[0].first
        for piece in self._waiting:
            if piece.first != end:
                break
            pieces.append(piece)
            end += piece.samples.shape[1]
        return pieces

    def _write_samples(self, fif: GrowingFif) -> None:
        """Write the waiting pieces. They leave the queue only once the disk has taken them."""
        while self._waiting:
            pieces = self._waiting_before_gap()
            samples = np.concatenate([piece.samples for piece in pieces], axis=1)
            fif.add_samples(Piece(pieces[0].first, samples))
            self._n_waiting -= samples.shape[1]
            for _ in pieces:
                self._waiting.popleft()

    def _write_marks(self, fif: GrowingFif, is_final: bool) -> None:
        """Write each mark once the samples have reached it. Until the file is final, one may last beyond them."""
        marks = []
        for (first, text), n_slots in sorted(self._marks.items()):
            if first >= fif.n_slots:
                continue
            if is_final:
                n_slots = min(n_slots, fif.n_slots - first)
            marks.append(Annotation(first, n_slots, text))
        if marks != self._written_marks:
            fif.set_annotations(marks)
            self._written_marks = marks

    def _sync_in_background(self, fif: GrowingFif) -> None:
        """Start a sync unless one is under way, and raise the error of the one before."""
        previous = self._syncing
        if previous is not None and not previous.done():
            return
        self._syncing = self._background.submit(fif.sync)
        if previous is not None:
            previous.result()  # a network drive may fail only now

    def write(self, is_final: bool = False) -> None:
        """Write the samples and marks that wait. An error of the disk is not raised, but kept in `failure`."""
        try:
            if self._fif is None:
                self.path = self._names.next_path()
                self._fif = GrowingFif(self.path, file_start(self._info, self._started), self._sfreq)
            self._write_samples(self._fif)
            self._write_marks(self._fif, is_final)
            self._sync_in_background(self._fif)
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
