"""Parses the data rows of a table. pandas reads the clean ones, and our own parser judges the rest one by one."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.memory.large_arrays import allocate
from eegdl.data.readers.table_layout import Layout
from eegdl.data.readers.text import (
    MISSING,
    TIME_OF_DAY,
    Dialect,
    cleaned,
    count_cells,
    is_comment,
    is_number,
    read_blocks,
)

_FEWEST_FOR_PANDAS = 128  # lines
_N_PIECES = 8  # into which a block is cut that pandas cannot read


class _Samples(NamedTuple):
    """Some consecutive rows, in the arrays that `Rows` has for all."""

    signal: np.ndarray
    stamps: np.ndarray
    marker_codes: np.ndarray

    def between(self, first: int, stop: int) -> "_Samples":
        return _Samples(self.signal[first:stop], self.stamps[first:stop], self.marker_codes[first:stop])


class MarkerRow(NamedTuple):
    """A marker on a row of its own, without a sample."""

    next_sample: int
    stamp: float
    text: str


class DatedEvents(NamedTuple):
    """OpenViBE's events on one row, and their exact times. Several are joined by colons."""

    names: str
    dates: str


class Fault(NamedTuple):
    line: int
    description: str  # continues "Line 7 ..."


@dataclass
class Rows:
    """All rows of a table. A torn row stays as a sample of NaN, so that what follows keeps its place in time."""

    dialect: Dialect
    layout: Layout
    signal: np.ndarray  # (samples, signal columns)
    stamps: np.ndarray  # (samples,), or empty without a time column
    marker_codes: np.ndarray  # (samples,), values of `code_of_word`
    n_samples: int = 0
    code_of_word: dict[str, int] = field(default_factory=lambda: {"": 0})  # each text in the marker column, numbered
    marker_rows: list[MarkerRow] = field(default_factory=list)
    dated_events: dict[int, DatedEvents] = field(default_factory=dict)  # by sample
    faults: list[Fault] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path, dialect: Dialect, layout: Layout, first_line: int) -> "Rows":
        """Parse the file from the line with the number `first_line` on."""
        most_samples = _most_lines(path)
        stamps = np.full(0 if layout.time_column is None else most_samples, np.nan)
        signal = allocate((most_samples, len(layout.signal_columns)))
        rows = cls(dialect, layout, signal, stamps, np.zeros(most_samples, np.int32))
        for line_number, text in read_blocks(path, first_line):
            rows._add_block(line_number, text.encode(errors="replace"))
        rows.signal = rows.signal[: rows.n_samples]
        rows.stamps = rows.stamps[: rows.n_samples]
        rows.marker_codes = rows.marker_codes[: rows.n_samples]
        return rows

    @property
    def words(self) -> list[str]:
        """The texts in the marker column, in the order of their codes. The first is empty."""
        return list(self.code_of_word)

    def _code(self, word: str) -> int:
        return self.code_of_word.setdefault(word.strip(), len(self.code_of_word))

    def _append(self, samples: _Samples) -> None:
        place = slice(self.n_samples, self.n_samples + len(samples.signal))
        with np.errstate(over="ignore"):
            self.signal[place] = samples.signal
        self.marker_codes[place] = samples.marker_codes
        if self.layout.time_column is not None:
            self.stamps[place] = samples.stamps
        self.n_samples = place.stop

    def _append_one(self, values: list[float], stamp: float, marker_code: int) -> None:
        self._append(_Samples(np.array([values]), np.array([stamp]), np.array([marker_code])))

    def _append_torn(self) -> None:
        """Append a sample of NaN. A label that is held goes on through it."""
        marker_code = 0
        if self.layout.holds_labels and self.n_samples:
            marker_code = self.marker_codes[self.n_samples - 1]
        self._append_one([np.nan] * len(self.layout.signal_columns), np.nan, marker_code)

    def _fewest_cells(self) -> int:
        """Return how many cells a whole row has at least.

        Only empty cells may be missing, and a row that stops at its last sample may be cut within it.
        """
        n_cells = max(self.layout.signal_columns) + 1
        marker_comes_next = self.layout.marker_column == n_cells
        if not marker_comes_next:
            n_cells += 1
        return min(self.dialect.width, n_cells)

    def _is_torn(self, cells: list[str]) -> bool:
        """Return whether a row has too few cells or too many. Without a marker column, a remark may follow it."""
        if len(cells) < self._fewest_cells():
            return True
        surplus = cells[self.dialect.width :]
        is_remark = self.layout.marker_column is None and not any(map(is_number, surplus))
        return any(surplus) and not is_remark

    def _add_line(self, line_number: int, text: bytes) -> None:
        layout = self.layout
        width = self.dialect.width
        line = cleaned(text.decode())
        cells = self.dialect.split(line)
        if not line or is_comment(line):
            return
        if not TIME_OF_DAY.search(cells[0]) and not any(map(is_number, cells)):
            return  # a footer, or the header once more
        if self._is_torn(cells):
            self.faults.append(Fault(line_number, f"has {len(cells)} cells where the others have {width}"))
            self._append_torn()
            return

        cells += [""] * (width - len(cells))
        marker = ""
        if layout.marker_column is not None:
            marker = cells[layout.marker_column]
        stamp = np.nan
        if layout.time_column is not None:
            stamp = self.dialect.time_or_number(cells[layout.time_column])
        if marker and not layout.all_classes and not any(cells[column] for column in layout.signal_columns):
            self.marker_rows.append(MarkerRow(self.n_samples, stamp, marker))
            return
        if marker and layout.event_date_column is not None:
            self.dated_events[self.n_samples] = DatedEvents(marker, cells[layout.event_date_column])
        try:
            values = [self.dialect.number(cells[column]) for column in layout.signal_columns]
        except ValueError as error:
            description = f"has '{str(error)[:30]}', which is not a number as the others are written"
            self.faults.append(Fault(line_number, description))
            values = [np.nan] * len(layout.signal_columns)
        self._append_one(values, stamp, self._code(marker))

    def _parse_stamps(self, column: Any) -> np.ndarray:
        """Return a pandas column as numbers; dates and times of day become seconds."""
        import pandas as pd

        if column.dtype.kind in "iuf":
            return np.asarray(column, float)
        first = next((cell for cell in column if isinstance(cell, str)), "")
        has_date = first[4:5] == "-"
        if has_date or TIME_OF_DAY.fullmatch(first):
            text = column if has_date else "1970-01-01 " + column
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
            if dates.notna().all():
                return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds())
        return np.array([self.dialect.time_or_number(str(cell).strip()) for cell in column])

    def _parse_with_pandas(self, text: bytes, n_lines: int, width: int) -> _Samples | None:
        """Return a sample for each line, or None unless every cell of a signal is a plain number or missing."""
        import pandas as pd

        layout = self.layout
        wanted = (*layout.signal_columns, layout.time_column, layout.marker_column)
        columns = [column for column in wanted if column is not None and column < width]
        has_markers = layout.marker_column in columns
        try:
            frame = pd.read_csv(
                io.BytesIO(text),
                sep=self.dialect.delimiter or r"\s+",
                decimal=self.dialect.decimal_mark,
                names=range(width),
                usecols=columns,
                dtype={layout.marker_column: object} if has_markers else None,
                na_values={column: [*MISSING, "NaN", "NA"] for column in layout.signal_columns},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            ).reindex(columns=range(self.dialect.width))
        except ValueError:
            return None
        if len(frame) != n_lines or any(frame[column].dtype.kind not in "iuf" for column in layout.signal_columns):
            return None
        marker_codes = np.zeros(n_lines, np.int32)
        if has_markers:
            word_indices, words = pd.factorize(frame[layout.marker_column])
            codes = [self._code(word) for word in words]
            marker_codes = np.array([*codes, 0])[word_indices]  # a missing cell has the index -1
        stamps = np.zeros(n_lines)
        if layout.time_column is not None:
            stamps = self._parse_stamps(frame[layout.time_column])
        return _Samples(frame[layout.signal_columns].to_numpy(float), stamps, marker_codes)

    def _unusual_lines(self, text: bytes, ends: np.ndarray, n_cells: np.ndarray, samples: _Samples) -> np.ndarray:
        """Mark the lines that our own parser must judge, although pandas has read them as `samples`."""
        characters = np.frombuffer(text, np.uint8)
        ends_in_delimiter = characters[ends - 2] == ord(self.dialect.delimiter or "\n")
        is_short = n_cells < self._fewest_cells()
        is_long = n_cells - ends_in_delimiter > self.dialect.width
        is_empty = np.isnan(samples.signal).all(1)
        may_be_comment = np.isin(characters[np.r_[0, ends[:-1]]], list(b"#%"))
        is_unusual = is_short | is_long | is_empty | may_be_comment
        if self.layout.event_date_column is not None:
            is_unusual |= samples.marker_codes > 0
        return is_unusual

    def _add_block(self, line_number: int, text: bytes) -> None:
        """Add whole lines, of which the first has that number."""
        ends, n_cells = count_cells(text, self.dialect.delimiter)
        starts = np.r_[0, ends[:-1]]
        n_lines = len(ends)

        def add_one_by_one(first: int, stop: int) -> None:
            for index in range(first, stop):
                self._add_line(line_number + index, text[starts[index] : ends[index]])

        if n_lines < _FEWEST_FOR_PANDAS:
            add_one_by_one(0, n_lines)
            return
        samples = None
        if b"\0" not in text:
            samples = self._parse_with_pandas(text, n_lines, int(n_cells.max()))
        if samples is None:  # narrow down on what pandas could not read
            for piece in np.array_split(np.arange(n_lines), _N_PIECES):
                self._add_block(line_number + int(piece[0]), text[starts[piece[0]] : ends[piece[-1]]])
            return
        is_unusual = self._unusual_lines(text, ends, n_cells, samples)
        for first, stop in _runs(is_unusual):
            if is_unusual[first]:
                add_one_by_one(first, stop)
            else:
                self._append(samples.between(first, stop))


def _runs(flags: np.ndarray) -> Iterator[tuple[int, int]]:
    """Return the start and stop of each run of equal flags."""
    edges = np.flatnonzero(np.r_[True, flags[1:] != flags[:-1], True]).tolist()
    return pairwise(edges)


def _most_lines(path: Path) -> int:
    """Return an upper bound on the number of lines. It may be loose: pages that are never written take no memory."""
    n_lines = 1
    with path.open("rb") as handle:
        while block := handle.read(1 << 22):
            characters = np.frombuffer(block, np.uint8)
            n_breaks = np.count_nonzero(characters == ord("\n")) + np.count_nonzero(characters == ord("\r"))
            n_lines += int(n_breaks) - block.count(b"\r\n")
    return n_lines
