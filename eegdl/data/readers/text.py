"""Parses delimited text as people save it: delimiters, quotes, and ways of writing numbers and times."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from eegdl.errors import EegdlError
from eegdl.files import open_text

DELIMITERS = ("\t", ";", "|", ",", None)  # in the order in which they are tried; None is any run of spaces
MISSING = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"))
TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)$")
_ONE_COLUMN = "\n"  # as a delimiter, which no line holds
_LONGEST_LINE = 1 << 20  # characters
_BLOCK_SIZE = 1 << 22  # characters
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED_NUMBER = re.compile(r"[+-]?\d{1,3}([.,' \xa0\u202f’]\d{3})+([.,]\d+)?", re.ASCII)  # noqa: RUF001


class Line(NamedTuple):
    number: int  # from 1
    text: str


def cleaned(line: str) -> str:
    """Return the line without its ending and stray control characters; empty if it holds nothing but delimiters."""
    if not line.strip(' \t\r\n,;|"\x1a\x00\xa0\ufeff'):
        return ""
    return line.rstrip("\r\n\x1a").replace("\x00", "").lstrip("\ufeff")


def _read_line(handle: TextIO, path: Path, number: int) -> str:
    line = handle.readline(_LONGEST_LINE)
    if len(line) == _LONGEST_LINE:
        raise EegdlError(f"{path}, line {number}, is over 1 MB long. A table needs one row for each sample.")
    return line


def read_lines(path: Path) -> Iterator[Line]:
    """Yield each line that holds more than delimiters."""
    try:
        with open_text(path) as handle:
            for number in count(1):
                line = _read_line(handle, path, number)
                if not line:
                    return
                text = cleaned(line)
                if text:
                    yield Line(number, text)
    except OSError as error:
        raise EegdlError(f"Cannot read {path}: {error.strerror}.") from error


def read_blocks(path: Path, first_line: int) -> Iterator[tuple[int, str]]:
    """From `first_line` on, yield a few MB of whole lines at a time, after the number of their first."""
    with open_text(path) as handle:
        for number in range(1, first_line):
            _read_line(handle, path, number)
        while text := handle.read(_BLOCK_SIZE):
            last_line = first_line + text.count("\n")
            text += _read_line(handle, path, last_line)
            yield first_line, text.removesuffix("\n") + "\n"
            first_line = last_line + 1


def count_cells(text: bytes, delimiter: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the position after each line's end, and each line's number of cells."""
    characters = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(characters == ord("\n")) + 1
    if delimiter is None:  # count the first character of each word
        is_blank = characters <= ord(" ")
        is_counted = ~is_blank & np.r_[True, is_blank[:-1]]
    else:
        is_counted = characters == ord(delimiter)
    if b'"' in text:
        is_quote = characters == ord('"')
        is_quoted = np.logical_xor.accumulate(is_quote)
        is_counted &= ~is_quoted | is_quote
    counted_before_end = np.searchsorted(np.flatnonzero(is_counted), ends)
    n_cells = np.diff(counted_before_end, prepend=0)
    if delimiter not in (None, _ONE_COLUMN):
        n_cells += 1  # no delimiter follows the last cell
    return ends, n_cells


def split(line: str, delimiter: str | None) -> list[str]:
    """Split into trimmed cells; a delimiter of None is any run of spaces."""
    if '"' not in line or len(line) > csv.field_size_limit():
        cells = line.split(delimiter)
    elif delimiter:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = next(csv.reader([line.strip()], delimiter=" ", skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    """Return whether a line is a comment. A spreadsheet's `#VALUE!` at the start of a row is a faulty cell instead."""
    return line.startswith(("#", "%")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|#+[,;\t]+[-\d\w]", line)


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark, perhaps with its digits grouped in thousands."""
    cell = cell.replace("−", "-")
    return bool(_NUMBER.fullmatch(cell) or _GROUPED_NUMBER.fullmatch(cell))


def written_time(cell: str) -> float:
    """Return the seconds of a time of day, or the Unix time of a date (UTC unless it says); NaN for anything else."""
    has_date = re.match(r"\d{4}-", cell)
    time_of_day = None if has_date else TIME_OF_DAY.search(cell)
    if time_of_day:
        hours, minutes, seconds = time_of_day.groups()
        return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    try:
        moment = datetime.fromisoformat(cell)
        if not moment.tzinfo:
            moment = moment.replace(tzinfo=UTC)
        return moment.timestamp()
    except ValueError:
        return float("nan")


@dataclass(frozen=True)
class Dialect:
    """How one table is written."""

    delimiter: str | None  # None is any run of spaces
    width: int  # the usual number of cells in a row
    decimal_mark: str

    @classmethod
    def detect(cls, lines: list[str]) -> "Dialect":
        """Take the first delimiter, commas late, that cuts most lines, and the commonest number of their cells."""
        delimiter: str | None = _ONE_COLUMN
        width = 1
        for candidate in DELIMITERS:
            widths = [len(split(line, candidate)) for line in lines]
            cut_widths = [n_cells for n_cells in widths if n_cells > 1]
            if len(cut_widths) >= 0.6 * len(lines):
                delimiter = candidate
                width = Counter(cut_widths).most_common()[0][0]
                break
        numbers = [cell for line in lines for cell in split(line, delimiter) if is_number(cell)]
        return cls(delimiter, width, _decimal_mark(numbers))

    def split(self, line: str) -> list[str]:
        return split(line, self.delimiter)

    def number(self, cell: str) -> float:
        """Return the number, or NaN for a missing one. Raise ValueError for anything not in this table's notation."""
        if cell.lower() in MISSING:
            return float("nan")
        cell = cell.replace("−", "-")
        other_mark = "." if self.decimal_mark == "," else ","
        if _GROUPED_NUMBER.fullmatch(cell):
            # Digits grouped in thousands are taken only where the decimal mark beside them leaves no doubt.
            is_unambiguous = other_mark not in cell or cell.rfind(other_mark) < cell.rfind(self.decimal_mark)
            if is_unambiguous:
                cell = re.sub(rf"[^\d{self.decimal_mark}+-]", "", cell)
        if other_mark in cell or not _NUMBER.fullmatch(cell):
            raise ValueError(cell)
        return float(cell.replace(",", "."))

    def number_or_nan(self, cell: str) -> float:
        try:
            return self.number(cell)
        except ValueError:
            return float("nan")

    def time_or_number(self, cell: str) -> float:
        """Return the seconds of a written time, or else the number; NaN for anything else."""
        if ":" in cell:
            return written_time(cell)
        return self.number_or_nan(cell)


def _decimal_mark(numbers: Iterable[str]) -> str:
    """Return the comma if it is the last mark in more of the numbers than the point is, or else the point."""
    last_marks = Counter(max(".,", key=cell.rfind) for cell in numbers if "," in cell or "." in cell)
    if last_marks[","] > last_marks["."]:
        return ","
    return "."
