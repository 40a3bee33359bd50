"""Locks files, and removes the temporary files of processes that were killed.

The system releases a lock when its process ends, however it ends. So a lock file that can be locked has no owner.
The lock `.eegdl-NAME.lock` also stands for the temporary files and folders `.eegdl-NAME.*` beside it.
"""

import errno
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_TEMPORARY_NAME = re.compile(r"\.eegdl-([0-9a-f]{8})\..+")
_NO_LOCKS_HERE = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as some network drives answer
_FOR_EVERYONE = 0o666  # so that a colleague's command can try the lock


def lock_file(folder: Path, name: str) -> Path:
    return folder / f".eegdl-{name}.lock"


def new_name() -> str:
    return uuid.uuid4().hex[:8]


@contextmanager
def locked(file: Path, seconds: float = -1) -> Iterator[bool]:
    """Hold a lock, and delete its file afterwards. Yield False if the file system has no locks.

    seconds: how long to wait for another holder before a TimeoutError; by default without end.
    """
    from filelock import FileLock  # slow to import, and most commands write late or never

    lock = FileLock(file, mode=_FOR_EVERYONE, fallback_to_soft=False)  # a soft lock would outlast a kill
    try:
        lock.acquire(seconds)
    except OSError as error:
        if error.errno not in _NO_LOCKS_HERE:
            raise
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):  # Windows deletes no open file; there, releasing does
            file.unlink()
        lock.release()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def remove_leftovers(folder: Path) -> None:
    """Remove the temporary files in `folder` whose process has ended."""
    with suppress(OSError):
        for path in list(folder.glob(".eegdl-*")):
            match = _TEMPORARY_NAME.fullmatch(path.name)
            if match is None:
                continue
            lock = lock_file(folder, match[1])
            with suppress(OSError), locked(lock, seconds=0) as is_abandoned:  # a TimeoutError is an OSError
                if is_abandoned and path != lock:
                    _remove(path)


@contextmanager
def temporary_path(folder: Path, ending: str) -> Iterator[Path]:
    """Yield a free path in `folder`. What is put there goes after the block, or after a kill with the next such."""
    remove_leftovers(folder)
    name = new_name()
    path = folder / f".eegdl-{name}.new.{ending}"
    with locked(lock_file(folder, name)):
        try:
            yield path
        finally:
            _remove(path)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a private folder among the system's temporary files."""
    with temporary_path(Path(tempfile.gettempdir()), "scratch") as folder:
        folder.mkdir(mode=0o700)
        yield folder
