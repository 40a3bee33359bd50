"""Writing files whole or not at all, and reading text as people save it."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from eegdl.errors import EegdlError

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


def detect_encoding(path: Path) -> str:
    """Go by the byte-order mark, else UTF-16 by its zero bytes, else UTF-8, else Windows-1252."""
    with path.open("rb") as handle:
        block = handle.read(1 << 20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if block[offset:400:2].count(0) > len(block[:400]) / 4:
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = handle.read(1 << 20)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with newlines as `\\n`."""
    try:
        if path.stat().st_size > limit:
            raise EegdlError(f"{path} has {path.stat().st_size:,} bytes; the limit for such a file is {limit:,}.")
        return path.read_text(detect_encoding(path))
    except OSError as error:
        raise EegdlError(f"Cannot read {path}: {error.strerror or error}.") from error
    except UnicodeError as error:
        raise EegdlError(f"{path} is not text in a known encoding. Save it as UTF-8.") from error
