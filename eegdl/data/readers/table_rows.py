"""The data rows of a table. pandas reads the clean ones, and our own parser judges the rest one by one."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.memory.large_arrays import allocate
from eegdl.data.readers.stamps import TIME_OF_DAY, written_time
from eegdl.data.readers.table_layout import Layout
from eegdl.data.readers.text import MISSING, Dialect, blocks, cleaned, count_cells, is_comment, is_number

_FEWEST_FOR_PANDAS = 128  # lines


class _Part(NamedTuple):
    signal: np.ndarray
    stamps: np.ndarray
    marks: np.ndarray


def seconds_in(cell: str, dialect: Dialect) -> float:
    try:
        return written_time(cell) if ":" in cell else dialect.number(cell)
    except ValueError:
        return float("nan")


@dataclass
class Rows:
    """A torn row stays as a sample of NaN, so that what follows keeps its place in time."""

    dialect: Dialect
    layout: Layout
    signal: np.ndarray
    stamps: np.ndarray
    marks: np.ndarray  # for each sample, an index into `words`
    count: int = 0
    words: dict[str, int] = field(default_factory=lambda: {"": 0})
    events: list[tuple[int, float, str]] = field(default_factory=list)  # sample, stamp and text of rows of their own
    dates: dict[int, tuple[str, str]] = field(default_factory=dict)  # OpenViBE's events and their exact times
    faults: list[tuple[int, str]] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path, dialect: Dialect, layout: Layout, first_line: int) -> "Rows":
        most = _most_lines(path)
        stamps = np.full(most if layout.time is not None else 0, np.nan)
        rows = cls(dialect, layout, allocate((most, len(layout.signals))), stamps, np.zeros(most, np.int32))
        for number, text in blocks(path, first_line):
            rows._block(number, text.encode(errors="replace"))
        rows.signal, rows.stamps, rows.marks = (part[: rows.count] for part in (rows.signal, rows.stamps, rows.marks))
        return rows

    def _code(self, word: str) -> int:
        return self.words.setdefault(word.strip(), len(self.words))

    def _store(self, part: _Part) -> None:
        place = slice(self.count, self.count + len(part.signal))
        with np.errstate(over="ignore"):
            self.signal[place] = part.signal
            self.marks[place] = part.marks
            self.count = place.stop
        if self.layout.time is not None:
            self.stamps[place] = part.stamps

    def _is_whole(self, cells: Any) -> Any:
        """Only empty cells may be missing, and a row that stops at its last sample may be cut within it."""
        needed = max(self.layout.signals) + 1
        return cells >= min(self.dialect.width, needed + (self.layout.marker != needed))

    def _line(self, number: int, text: bytes) -> None:
        layout = self.layout
        width = self.dialect.width
        line = cleaned(text.decode())
        cells = self.dialect.split(line)
        if not line or is_comment(line) or not (TIME_OF_DAY.search(cells[0]) or any(map(is_number, cells))):
            return  # a comment, a footer, or the header once more
        remark = layout.marker is None and not any(map(is_number, cells[width:]))
        if not self._is_whole(len(cells)) or (any(cells[width:]) and not remark):
            self.faults.append((number, f"has {len(cells)} cells where the others have {width}"))
            held = self.marks[self.count - 1] if layout.holds_labels and self.count else 0
            self._store(_Part(np.full((1, len(layout.signals)), np.nan), np.array([np.nan]), np.array([held])))
            return
        cells += [""] * (width - len(cells))
        mark = "" if layout.marker is None else cells[layout.marker]
        stamp = np.nan if layout.time is None else seconds_in(cells[layout.time], self.dialect)
        if mark and not layout.all_classes and not any(cells[i] for i in layout.signals):
            self.events.append((self.count, stamp, mark))
            return
        if layout.dates is not None and mark:
            self.dates[self.count] = mark, cells[layout.dates]
        try:
            values = [self.dialect.number(cells[i]) for i in layout.signals]
        except ValueError as error:
            self.faults.append((number, f"has '{str(error)[:30]}', which is not a number as the others are written"))
            values = [np.nan] * len(layout.signals)
        self._store(_Part(np.array([values]), np.array([stamp]), np.array([self._code(mark)])))

    def _stamps(self, column: Any) -> np.ndarray:
        import pandas as pd

        if column.dtype.kind in "iuf":
            return np.asarray(column, float)
        first = next((cell for cell in column if isinstance(cell, str)), "")
        if TIME_OF_DAY.fullmatch(first) or first[4:5] == "-":
            text = column if first[4:5] == "-" else "1970-01-01 " + column
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
            if dates.notna().all():
                return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds())
        return np.array([seconds_in(str(cell).strip(), self.dialect) for cell in column])

    def _by_pandas(self, text: bytes, n_lines: int, width: int) -> _Part | None:
        """None unless every cell of a signal is a plain number or missing."""
        import pandas as pd

        layout = self.layout
        marker = self.layout.marker
        used = [i for i in (*layout.signals, layout.time, marker) if i is not None and i < width]
        try:
            frame = pd.read_csv(
                io.BytesIO(text),
                sep=self.dialect.delimiter or r"\s+",
                decimal="," if self.dialect.decimal_comma else ".",
                names=range(width),
                usecols=used,
                dtype={marker: object} if marker in used else None,
                na_values={i: [*MISSING, "NaN", "NA"] for i in layout.signals},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            ).reindex(columns=range(self.dialect.width))
        except ValueError:
            return None
        if len(frame) != n_lines or any(frame[i].dtype.kind not in "iuf" for i in layout.signals):
            return None
        marks = np.zeros(n_lines, np.int32)
        if marker in used:
            places, words = pd.factorize(frame[marker])
            marks = np.array([*map(self._code, words), 0])[places]
        stamps = np.zeros(n_lines) if layout.time is None else self._stamps(frame[layout.time])
        return _Part(frame[layout.signals].to_numpy(float), stamps, marks)

    def _block(self, number: int, text: bytes) -> None:
        ends, cells = count_cells(text, self.dialect.delimiter)
        starts = np.r_[0, ends[:-1]]
        part = None
        if len(ends) >= _FEWEST_FOR_PANDAS and b"\0" not in text:
            part = self._by_pandas(text, len(ends), int(cells.max()))
        if part is None and len(ends) >= _FEWEST_FOR_PANDAS:  # narrow down on what pandas could not read
            for some in np.array_split(np.arange(len(ends)), 8):
                self._block(number + int(some[0]), text[starts[some[0]] : ends[some[-1]]])
            return
        odd = np.ones(len(ends), bool)
        if part is not None:
            trailing = np.frombuffer(text, np.uint8)[ends - 2] == ord(self.dialect.delimiter or "\n")
            odd = ~self._is_whole(cells) | (cells - trailing > self.dialect.width) | np.isnan(part.signal).all(1)
            odd |= (part.marks > 0) & (self.layout.dates is not None)
            odd |= np.isin(np.frombuffer(text, np.uint8)[starts], list(b"#%"))
        for first, stop in _runs(odd):
            if part is not None and not odd[first]:
                self._store(_Part(*(values[first:stop] for values in part)))
                continue
            for i in range(first, stop):
                self._line(number + i, text[starts[i] : ends[i]])


def _runs(flags: np.ndarray) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.r_[True, flags[1:] != flags[:-1], True]).tolist()
    return pairwise(edges)


def _most_lines(path: Path) -> int:
    """A bound: pages of an array that are never written take no memory."""
    count = 1
    with path.open("rb") as handle:
        while block := handle.read(1 << 22):
            letters = np.frombuffer(block, np.uint8)
            count += int(np.count_nonzero(letters == 10) + np.count_nonzero(letters == 13)) - block.count(b"\r\n")
    return int(count)
