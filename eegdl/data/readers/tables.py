"""Recordings as text tables: OpenBCI, BrainFlow, OpenViBE, consumer headsets and home-made loggers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np

from eegdl.data.cache import allocate
from eegdl.data.options import ReadOptions
from eegdl.data.readers.clock import no_rate, pauses, read_clock
from eegdl.data.readers.table_layout import Layout, find_layout
from eegdl.data.readers.text import Dialect, is_comment, is_number, lines
from eegdl.data.recording import Marker, NotARecording, Recording, column_markers, from_continuous, marker_name
from eegdl.errors import EegdlError

_SAMPLE_LINES, _CHUNK_LINES = 400, 8192
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)$")


def _seconds(cell: str, dialect: Dialect) -> float:
    try:
        if ":" not in cell:
            return dialect.number(cell)
        if not re.match(r"\d{4}-", cell) and (clock := _TIME_OF_DAY.search(cell)):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        return datetime.fromisoformat(cell).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return float("nan")


class _Body:
    """The data rows. A torn row stays as a sample of NaN, so that what follows keeps its place in time."""

    def __init__(self, path: Path, dialect: Dialect, layout: Layout) -> None:
        self.dialect, self.layout = dialect, layout
        self.signal = allocate((sum(1 for _ in lines(path)) - layout.first_line, len(layout.signals)))
        self.stamps = np.full(len(self.signal), np.nan)
        self.marks: list[str] = []
        self.events: list[tuple[int, str]] = []  # markers on rows of their own, between samples
        self.dates: dict[int, str] = {}
        self.faults: list[tuple[int, str]] = []
        rows = islice(lines(path), layout.first_line, None)
        while chunk := list(self._cells(islice(rows, _CHUNK_LINES))):
            self._store(chunk)
        self.signal, self.stamps = self.signal[: len(self.marks)], self.stamps[: len(self.marks)]

    def _cells(self, rows: Iterator[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        width, needed = self.dialect.width, max(self.layout.signals) + 1
        for number, line in rows:
            cells = self.dialect.split(line)
            is_event = len(cells) == width and _TIME_OF_DAY.search(cells[0])
            if is_comment(line) or not (is_event or any(map(is_number, cells))):
                continue  # a comment, a footer, or the header once more
            # Only empty cells may be missing or extra, and a row that stops at its last sample may be cut within it.
            if len(cells) < min(width, needed + (self.layout.marker != needed)) or any(cells[width:]):
                if self.layout.marker is None and len(cells) > width and not any(map(is_number, cells[width:])):
                    yield number, cells  # a remark after the last column
                    continue
                self.faults.append((number, f"has {len(cells)} cells where the others have {width}"))
                cells = [""] * width
                if self.layout.holds_labels and self.layout.marker is not None:
                    cells[self.layout.marker] = "\0"
            yield number, cells + [""] * (width - len(cells))

    def _numbers(self, chunk: list[tuple[int, list[str]]]) -> np.ndarray:
        columns = self.layout.signals
        if not self.dialect.decimal_comma:
            try:
                return np.array([[cells[i] for i in columns] for _, cells in chunk], dtype=float)
            except ValueError:
                pass
        values = np.full((len(chunk), len(columns)), np.nan)
        for row, (number, cells) in zip(values, chunk, strict=True):
            try:
                row[:] = [self.dialect.number(cells[i]) for i in columns]
            except ValueError as error:
                self.faults.append(
                    (number, f"has '{str(error)[:30]}', which is not a number as the others are written")
                )
        return values

    def _store(self, chunk: list[tuple[int, list[str]]]) -> None:
        layout, start, rows = self.layout, len(self.marks), chunk
        if layout.marker is not None and not layout.all_classes:
            chunk = []
            for number, cells in rows:
                if cells[layout.marker].strip("\0") and not any(cells[i] for i in layout.signals):
                    self.events.append((start + len(chunk), cells[layout.marker]))
                else:
                    chunk.append((number, cells))
        with np.errstate(over="ignore"):
            self.signal[start : start + len(chunk)] = self._numbers(chunk).reshape(-1, len(layout.signals))
        for row, (_, cells) in enumerate(chunk, start):
            mark = "" if layout.marker is None else cells[layout.marker]
            previous = self.marks[-1] if self.marks else ""
            self.marks.append(previous if mark in ("\0", previous) else mark)
            if layout.time is not None:
                self.stamps[row] = _seconds(cells[layout.time], self.dialect)
            if layout.dates is not None and mark:
                self.dates[row] = cells[layout.dates]


def _rate(path: Path, layout: Layout, body: _Body, given: float | None) -> tuple[float, np.ndarray, list[str]]:
    """A stated rate wins; then `--sfreq`, unless a steady clock contradicts it; then the clock."""
    header = "" if layout.time is None else layout.names[layout.time]
    measured, certain, seconds = read_clock(body.stamps, header)
    if layout.board_rate and not certain and not given:
        measured, certain = layout.board_rate, True
    sfreq = layout.sfreq or (measured if certain else None) or given or measured
    if not sfreq:
        raise no_rate(path)
    notes = []
    if sfreq == measured and not certain and not given:
        notes.append(
            f"it states no rate; its uneven time stamps give {sfreq:g} Hz on average. If that is wrong, give --sfreq"
        )
    elif measured and abs(measured / sfreq - 1) > 0.02:
        notes.append(f"it is read at {sfreq:g} Hz, but its time stamps give {measured:g} Hz: samples may be missing")
    return sfreq, seconds, notes


def _openvibe_markers(body: _Body, sfreq: float) -> list[Marker]:
    """Events that share a row are joined by colons, and each has its own date."""
    markers = []
    for row, text in body.dates.items():
        names, dates = body.marks[row].split(":"), [_seconds(date, body.dialect) for date in text.split(":")]
        onsets = np.array(dates) - body.stamps[0] if len(dates) == len(names) else np.full(len(names), np.nan)
        markers += [
            Marker(o if np.isfinite(o) else row / sfreq, marker_name(n)) for o, n in zip(onsets, names, strict=True)
        ]
    return markers


def _coded_columns(signal: np.ndarray) -> list[int]:
    """Columns of a few small whole numbers that seldom change: labels or triggers under a name that we do not know."""
    found = []
    for column in range(signal.shape[1]):
        values = signal[:, column][np.isfinite(signal[:, column])]
        stepwise = len(values) > 100 and 0 < np.mean(values[1:] != values[:-1]) < 0.02
        if (
            stepwise
            and np.all(values == values.round())
            and np.abs(values).max() < 40_000
            and len(np.unique(values)) <= 64
        ):
            found.append(column)
    return found


def read(path: Path, options: ReadOptions) -> list[Recording]:
    sample = [line for _, line in islice(lines(path), _SAMPLE_LINES)]
    if not sample:
        raise NotARecording(f"{path} is empty.")
    dialect = Dialect.detect(sample[len(sample) // 4 :])
    layout = find_layout(path, sample, dialect)
    dialect = replace(dialect, width=len(layout.names))
    if not layout.signals:
        raise NotARecording(f"{path} has no column of samples. Its header: {', '.join(layout.names)[:200]}")
    body = _Body(path, dialect, layout)
    if len(body.faults) > max(3, len(body.marks) / 100):
        raise EegdlError(
            f"{path}: {len(body.faults)} rows cannot be read. Line {body.faults[0][0]} {body.faults[0][1]}. Save the "
            "table with one delimiter and one decimal mark, and without thousands separators."
        )
    sfreq, seconds, notes = _rate(path, layout, body, options.sfreq)
    recording = from_continuous(path, body.signal.T, sfreq, [layout.names[i] for i in layout.signals], warnings=notes)
    recording.scale, recording.breaks = layout.scale, [((sample + 0.5) / sfreq,) * 2 for sample in pauses(seconds)]
    recording.left_out = {row: layout.left_out[i] for row, i in enumerate(layout.signals) if i in layout.left_out}
    coded = [row for row in _coded_columns(body.signal) if row not in recording.left_out]
    recording.left_out |= dict.fromkeys(coded, "holds codes, not a signal")
    if layout.dates is not None:
        recording.markers = _openvibe_markers(body, sfreq)
    elif layout.marker is not None:
        marks = np.array(body.marks, dtype=object)
        recording.markers, held = column_markers(marks, sfreq, holds_labels=layout.holds_labels)
        recording.markers += [Marker(row / sfreq, marker_name(name)) for row, name in body.events]
        recording.labelled = held or layout.all_classes
    elif coded:
        recording.markers, _ = column_markers(np.nan_to_num(body.signal[:, coded[-1]]), sfreq, holds_labels=False)
    if body.faults:
        line, fault = body.faults[0]
        recording.warnings.append(f"{len(body.faults)} torn row(s) count as gaps; line {line} {fault}")
    return [recording]
