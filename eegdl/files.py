"""Writes files whole or not at all, and reads text as people save it."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from eegdl.errors import EegdlError, warn
from eegdl.locks import temporary_path
from eegdl.shortage import raise_if_shortage

_PROBED_BYTES = 1 << 20  # at the start of a file, from which its encoding is told
_PROBED_FOR_UTF16 = 400  # bytes
_QUOTED_BYTES = 8
_STRAY_BYTES_AS_WINDOWS_1252 = "eegdl-windows-1252"  # the name of an error handler
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only if the block completes."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary_path(path.parent, path.name) as draft:
            yield draft
            with draft.open("rb+") as handle:
                os.fsync(handle.fileno())
            draft.replace(path)
    except OSError as error:
        raise_if_shortage(error, f"writing {path}")
        raise EegdlError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    with atomic(path) as draft:
        draft.write_bytes(text.encode("utf-8", errors="replace"))


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES_AS_WINDOWS_1252, _as_windows_1252)


def _evident_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show: by a byte-order mark, or as UTF-16 by its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    probe = head[:_PROBED_FOR_UTF16]
    if probe[1::2].count(0) > len(probe) / 4:
        return "utf-16-le"
    if probe[0::2].count(0) > len(probe) / 4:
        return "utf-16-be"
    return None


def open_text(path: Path) -> TextIO:
    """Open a text file for reading. Unless it shows another encoding it is UTF-8, with stray bytes in Windows-1252."""
    with path.open("rb") as handle:
        head = handle.read(_PROBED_BYTES)
    encoding = _evident_encoding(head)
    if encoding:
        return path.open(encoding=encoding, errors="replace")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # incremental, as `head` may end within a character
    except UnicodeDecodeError as error:
        line = head.count(b"\n", 0, error.start) + 1
        stray_bytes = head[error.start : error.start + _QUOTED_BYTES].splitlines()[0]
        quoted = stray_bytes.decode("cp1252", "replace")
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252: line {line} has '{quoted}'. "
            "If that looks wrong, save the file as UTF-8."
        )
    return path.open(encoding="utf-8", errors=_STRAY_BYTES_AS_WINDOWS_1252)


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with newlines as `\\n`."""
    try:
        if path.stat().st_size > limit:
            raise EegdlError(f"{path} has {path.stat().st_size:,} bytes; the limit for such a file is {limit:,}.")
        with open_text(path) as handle:
            return handle.read()
    except OSError as error:
        raise EegdlError(f"Cannot read {path}: {error.strerror or error}.") from error
