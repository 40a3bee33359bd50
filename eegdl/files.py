"""Writing files whole or not at all, and reading text as people save it."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from eegdl.errors import EegdlError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only if the block completes."""
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as handle:
            os.fsync(handle.fileno())
        draft.replace(path)
    except OSError as error:
        raise EegdlError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_bytes(text.encode("utf-8", errors="replace"))


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("eegdl-windows-1252", _as_windows_1252)


def open_text(path: Path) -> TextIO:
    """Go by the byte-order mark, else UTF-16 by its zero bytes, else UTF-8, whose stray bytes are Windows-1252."""
    with path.open("rb") as handle:
        block = handle.read(1 << 20)
    marked = [encoding for mark, encoding in _MARKS if block.startswith(mark)]
    marked += [
        name for at, name in ((1, "utf-16-le"), (0, "utf-16-be")) if block[at:400:2].count(0) > len(block[:400]) / 4
    ]
    if marked:
        return path.open(encoding=marked[0], errors="replace")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError as error:
        line = block.count(b"\n", 0, error.start) + 1
        word = block[error.start : error.start + 8].splitlines()[0]
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252: line {line} has "
            f"'{word.decode('cp1252', 'replace')}'. "
            "If that looks wrong, save the file as UTF-8."
        )
    return path.open(encoding="utf-8", errors="eegdl-windows-1252")


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with newlines as `\\n`."""
    try:
        if path.stat().st_size > limit:
            raise EegdlError(f"{path} has {path.stat().st_size:,} bytes; the limit for such a file is {limit:,}.")
        with open_text(path) as handle:
            return handle.read()
    except OSError as error:
        raise EegdlError(f"Cannot read {path}: {error.strerror or error}.") from error
