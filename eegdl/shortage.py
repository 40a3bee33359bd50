"""Tells a lack of memory or disk space from other errors, so that no file or model is blamed for it."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from eegdl.errors import EegdlError

# Few libraries have an error type for these. The others are known by their words.
_OUT_OF_MEMORY_WORDS = (
    "out of memory",
    "allocate memory",
    "not enough memory",
    "bad_alloc",
    "ALLOC_FAILED",
    "Invalid buffer size",
    "can't start new thread",
    "failed to map segment",
)
_FULL_DISK_WORDS = (
    "No space left on device",
    "database or disk is full",  # SQLite
    " requested and ",  # NumPy: "800 requested and 500 written"
    "No usable temporary directory",  # `tempfile`, which could write its probe nowhere
)
_FULL_DISK_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LONGEST_REASON = 160  # characters


class ShortageError(EegdlError):
    """The machine could not go on, for lack of memory or disk space, or as it killed a worker. The input is sound."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, EegdlError):  # its words may be a user's
        return False
    return isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY_WORDS)


def _is_full_disk(error: BaseException) -> bool:
    if isinstance(error, EegdlError):
        return False
    if isinstance(error, OSError) and error.errno in _FULL_DISK_CODES:
        return True
    return any(words in str(error) for words in _FULL_DISK_WORDS)


def _with_causes(error: BaseException) -> Iterator[BaseException]:
    """Yield `error`, and then what led to it, as a traceback would show."""
    seen = set()
    link: BaseException | None = error
    while link is not None and id(link) not in seen:
        seen.add(id(link))
        yield link
        link = link.__cause__ if link.__suppress_context__ else link.__context__


def _reason(error: BaseException) -> str:
    text = getattr(error, "strerror", None) or str(error)
    first_line = text.strip().partition("\n")[0]
    return first_line[:_LONGEST_REASON].rstrip(".") or type(error).__name__


def raise_if_shortage(error: BaseException, doing: str = "") -> None:
    """Raise a `ShortageError` if a lack of memory or disk space is behind `error`. doing: such as "reading FILE"."""
    if isinstance(error, ShortageError):
        raise error
    when = f" while {doing}" if doing else ""
    for cause in _with_causes(error):
        if isinstance(cause, ShortageError):
            raise ShortageError(str(cause)) from error
        if is_out_of_memory(cause):
            raise ShortageError(
                f"Out of memory{when} ({_reason(cause)}). Free some, or use fewer recordings, channels or bands."
            ) from error
        if _is_full_disk(cause):
            raise ShortageError(f"The disk is full{when} ({_reason(cause)}). Free some space.") from error


@contextmanager
def naming_shortages(doing: str = "") -> Iterator[None]:
    """Let a lack of memory or disk space leave the block, or the decorated function, only as a `ShortageError`."""
    try:
        yield
    except Exception as error:
        raise_if_shortage(error, doing)
        raise
