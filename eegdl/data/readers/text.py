"""Delimited text as people save it: delimiters, quotes and ways of writing numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from eegdl.errors import EegdlError
from eegdl.files import open_text

_LONGEST_LINE = 1 << 20
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}([.,' \xa0\u202f’]\d{3})+([.,]\d+)?", re.ASCII)  # noqa: RUF001
MISSING = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"))


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that holds more than delimiters."""
    try:
        with open_text(path) as handle:
            for number, line in enumerate(iter(lambda: handle.readline(_LONGEST_LINE), ""), 1):
                if len(line) == _LONGEST_LINE:
                    raise EegdlError(
                        f"{path}, line {number}, is over 1 MB long. A table needs one row for each sample."
                    )
                if line.strip(' \t\r\n,;|"\x1a\x00\xa0\ufeff'):
                    yield number, line.rstrip("\r\n\x1a").replace("\x00", "").lstrip("\ufeff")
    except OSError as error:
        raise EegdlError(f"Cannot read {path}: {error.strerror}.") from error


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
                delimiter, width = candidate, next(cells for cells, _ in counts.most_common() if cells > 1)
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
