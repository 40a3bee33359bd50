"""Lets one command at a time write to a run folder, or several that work on the same study.

Each writer holds a lock of its own, whose name says what it works on. It takes that only in its turn at the folder's
gate, after a look at the others.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from eegdl.errors import EegdlError, warn
from eegdl.locks import lock_file, locked, new_name
from eegdl.shortage import raise_if_shortage

_GATE_SECONDS = 60
_LOOK_SECONDS = 0.3  # another command that only looks at a lock holds it for far less


def _busy_error(folder: Path) -> EegdlError:
    return EegdlError(f"Another eegdl command is writing to {folder}. Wait for it to end, or give another --out.")


@contextmanager
def _explaining_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise _busy_error(folder) from None
    except OSError as error:
        raise_if_shortage(error, f"writing {folder}")
        raise EegdlError(f"Cannot write {folder}: {error.strerror or error}.") from error


def refuse_other_writers(folder: Path, shared_work: str | None = None) -> None:
    """Refuse a folder that a running command writes to, unless the name of its work begins with `shared_work`."""
    with _explaining_failure(folder):
        for file in folder.glob(lock_file(folder, "writer-*").name):
            if shared_work is None or not file.name.startswith(f".eegdl-writer-{shared_work}"):
                with locked(file, _LOOK_SECONDS):
                    pass  # its command was killed, and now its file goes too


@contextmanager
def gate(folder: Path) -> Iterator[None]:
    """Create the folder, and keep all other commands from joining it during the block."""
    with _explaining_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(lock_file(folder, "gate"), _GATE_SECONDS) as has_locks:
            if not has_locks:
                warn(f"The drive of {folder} has no file locks, so nothing keeps a second command from writing there.")
            yield


@contextmanager
def as_writer(folder: Path, work: str) -> Iterator[None]:
    """Show other commands that this one writes to the folder. Enter it at the `gate`."""
    try:
        with locked(lock_file(folder, f"writer-{work}-{new_name()}")):
            yield
    finally:
        _remove_abandoned_locks(folder)


def _remove_abandoned_locks(folder: Path) -> None:
    for file in folder.glob(lock_file(folder, "*").name):
        with suppress(OSError), locked(file, seconds=0):
            pass


@contextmanager
def turn_to_write_results(folder: Path, on_message: Callable[[str], None]) -> Iterator[None]:
    """Wait until no other worker of the study writes its model and scores, so that all files are of one model."""
    file = lock_file(folder, "results")
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(file, _LOOK_SECONDS))
        except TimeoutError:
            on_message("Waiting for another worker of this study to write its results.")
            stack.enter_context(locked(file))
        yield
