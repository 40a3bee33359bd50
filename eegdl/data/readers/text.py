"""Delimited text as people save it: delimiters, quotes and ways of writing numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TextIO

import numpy as np

from eegdl.errors import EegdlError
from eegdl.files import open_text

_LONGEST_LINE = 1 << 20
_BLOCK = 1 << 22
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}([.,' \xa0\u202f’]\d{3})+([.,]\d+)?", re.ASCII)  # noqa: RUF001
MISSING = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"))


def cleaned(line: str) -> str:
    """Empty if the line holds nothing but delimiters."""
    filled = line.strip(' \t\r\n,;|"\x1a\x00\xa0\ufeff')
    return line.rstrip("\r\n\x1a").replace("\x00", "").lstrip("\ufeff") if filled else ""


def _line(handle: TextIO, path: Path, number: int) -> str:
    if len(line := handle.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise EegdlError(f"{path}, line {number}, is over 1 MB long. A table needs one row for each sample.")
    return line


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that holds more than delimiters."""
    try:
        with open_text(path) as handle:
            for number in count(1):
                if not (line := _line(handle, path, number)):
                    return
                if text := cleaned(line):
                    yield number, text
    except OSError as error:
        raise EegdlError(f"Cannot read {path}: {error.strerror}.") from error


def blocks(path: Path, first: int) -> Iterator[tuple[int, str]]:
    """From line `first` on, yield a few MB of whole lines at a time, with the number of the first."""
    with open_text(path) as handle:
        for number in range(1, first):
            _line(handle, path, number)
        while text := handle.read(_BLOCK):
            whole = text.count("\n")
            yield first, (text + _line(handle, path, first + whole)).removesuffix("\n") + "\n"
            first += whole + 1


def count_cells(text: bytes, delimiter: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Where each line ends, and its number of cells."""
    letters = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(letters == ord("\n")) + 1
    if delimiter is None:
        blank = letters <= ord(" ")
        between = ~blank & np.r_[True, blank[:-1]]
    else:
        between = letters == ord(delimiter)
    if b'"' in text:
        between &= ~np.logical_xor.accumulate(letters == ord('"')) | (letters == ord('"'))
    cells = np.diff(np.searchsorted(np.flatnonzero(between), ends), prepend=0)
    return ends, cells + (delimiter not in (None, "\n"))


def split(line: str, delimiter: str | None) -> list[str]:
    """Split into trimmed cells; a delimiter of None is any run of spaces."""
    if '"' not in line or len(line) > csv.field_size_limit():
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line if delimiter else line.strip()], delimiter=delimiter or " ", skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    """A spreadsheet's `#VALUE!` at the start of a row is a faulty cell, not a comment."""
    return line.startswith(("#", "%")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|#+[,;\t]+[-\d\w]", line)


def is_number(cell: str) -> bool:
    cell = cell.replace("−", "-")
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None
    width: int
    decimal_comma: bool

    @classmethod
    def detect(cls, sample: list[str]) -> "Dialect":
        """Take the first delimiter, commas late, that cuts most lines into the same number of cells."""
        delimiter: str | None = "\n"
        width = 1
        for candidate in ("\t", ";", "|", ",", None):
            counts = Counter(len(split(line, candidate)) for line in sample)
            if sum(lines for cells, lines in counts.items() if cells > 1) >= 0.6 * len(sample):
                delimiter = candidate
                width = next(cells for cells, _ in counts.most_common() if cells > 1)
                break
        numbers = [cell for line in sample for cell in split(line, delimiter) if is_number(cell)]
        return cls(delimiter, width, _uses_decimal_comma(numbers))

    def split(self, line: str) -> list[str]:
        return split(line, self.delimiter)

    def number(self, cell: str) -> float:
        """Raises ValueError for anything but a number in this file's own notation."""
        if cell.lower() in MISSING:
            return float("nan")
        cell = cell.replace("−", "-")
        decimal, other = ",." if self.decimal_comma else ".,"
        # Digits grouped in thousands are taken only where the decimal mark beside them leaves no doubt.
        if _GROUPED.fullmatch(cell) and (other not in cell or cell.rfind(other) < cell.rfind(decimal)):
            cell = re.sub(rf"[^\d{decimal}+-]", "", cell)
        if other in cell or not _NUMBER.fullmatch(cell):
            raise ValueError(cell)
        return float(cell.replace(",", "."))


def _uses_decimal_comma(numbers: Iterable[str]) -> bool:
    marks = Counter(max(".,", key=cell.rfind) for cell in numbers if "," in cell or "." in cell)
    return marks[","] > marks["."]
