"""Opens a study's journal file, and mends what a full disk or a kill has torn.

A journal has one JSON record to a line. A write that is cut short leaves the start of a record without a line break.
Optuna would append the next record to that, and never read the file again.
"""

import os
import re
from pathlib import Path

from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock

from eegdl.errors import EegdlError

_STALE_LOCK_SECONDS = 10  # after which a journal's lock is released by force
_RECORD_START = b'{"op_code":'
_LATER_RECORD = re.compile(rb'\{"op_code": ?\d+, ?"worker_id":')


def _is_start_of_record(text: bytes) -> bool:
    """Return False for what Optuna did not write, as in a file that --storage names by mistake."""
    return _RECORD_START.startswith(text[: len(_RECORD_START)].rstrip(b"\0"))  # a loss of power leaves zeros


def _torn_bytes(line: bytes) -> int:
    """Return the length of the unfinished records that a line begins with."""
    if not _is_start_of_record(line):
        return 0
    if not line.endswith(b"\n"):
        return len(line)
    return max((record.start() for record in _LATER_RECORD.finditer(line)), default=0)


def _mend(journal: Path) -> None:
    """Cut off an unfinished last record, and blank those that a whole one was appended to.

    That needs no room on the disk, and moves no line that another worker has read.
    """
    with journal.open("rb+") as file:
        position = 0
        for line in file.readlines():
            n_torn = _torn_bytes(line)
            if n_torn == len(line):
                file.truncate(position)
            elif n_torn:
                file.seek(position)
                file.write(b" " * n_torn)
            position += len(line)


def _ends_torn(journal: Path) -> bool:
    with journal.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 1))
        return file.read(1) not in (b"", b"\n")


class _MendingLock(JournalFileOpenLock):
    """The lock under which a worker appends. Another worker may have been cut short since the last time."""

    def __init__(self, journal: Path) -> None:
        super().__init__(str(journal), grace_period=_STALE_LOCK_SECONDS)
        self._journal = journal

    def acquire(self) -> bool:
        super().acquire()
        try:
            if _ends_torn(self._journal):
                _mend(self._journal)
        except BaseException:
            self.release()
            raise
        return True


def open_journal(journal: Path) -> JournalStorage:
    """Open or create a journal. Of a torn one, only the unfinished records are lost."""
    journal.parent.mkdir(parents=True, exist_ok=True)
    lock = _MendingLock(journal)
    backend = JournalFileBackend(str(journal), lock)
    with journal.open("rb") as file:
        if not _is_start_of_record(file.readline().lstrip(b" ")):  # spaces stand for a record that was torn
            raise EegdlError("it is not a study's journal. Give another --storage.")
        file.seek(0)
        is_torn = any(map(_torn_bytes, file))
    if is_torn:
        lock.acquire()
        try:
            _mend(journal)
        finally:
            lock.release()
    return JournalStorage(backend)
