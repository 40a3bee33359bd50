"""Recordings as text tables: OpenBCI, BrainFlow, OpenViBE, consumer headsets and home-made loggers."""

from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.labels.markers import add_triggers, column_markers, trigger_codes
from eegdl.data.options import ReadOptions
from eegdl.data.readers.columns import CODES, holds_codes
from eegdl.data.readers.stamps import counted_clock, stamped_clock, ticks_per_second
from eegdl.data.readers.table_layout import Layout, find_layout
from eegdl.data.readers.table_rows import Rows, seconds_in
from eegdl.data.readers.text import Dialect, is_number, lines
from eegdl.data.recording import Marker, NotARecording, Recording, from_continuous, from_timed_epochs, marker_name
from eegdl.errors import EegdlError, listing

_SAMPLE_LINES = 400
_LONGEST_EPOCH = 60.0  # seconds


def _ticks(layout: Layout, rows: Rows) -> float | None:
    return None if layout.time is None else ticks_per_second(rows.stamps, layout.names[layout.time])


def _column(layout: Layout, rows: Rows, kind: str) -> np.ndarray | None:
    found = [row for row, i in enumerate(layout.signals) if layout.left_out.get(i) == kind]
    return rows.signal[:, found[0]] if found else None


def _clock(path: Path, layout: Layout, rows: Rows, given: float | None, warnings: list[str]) -> Clock:
    ticks = _ticks(layout, rows)
    counter = _column(layout, rows, "counter")
    stamps = rows.stamps if ticks else np.full(rows.count, np.nan)
    usual = layout.board.usual_rate(stamps) if layout.board else None
    clock = stamped_clock(path, stamps, ticks, warnings, stated=layout.sfreq, given=given, usual=usual)
    numbers = rows.stamps if layout.time is not None and np.median(np.diff(rows.stamps[:400])) == 1 else counter
    return clock if ticks or numbers is None else counted_clock(numbers, clock.sfreq)


def _only_label(marks: np.ndarray, words: list[str]) -> str | None:
    """The label on nearly all of these rows, or their one marker; None if there are several."""
    if (counts := np.bincount(marks)).max() >= len(marks) - 3 and words[counts.argmax()] not in ("", "0"):
        return words[counts.argmax()]
    steps = [words[mark] for mark in marks[np.r_[True, marks[1:] != marks[:-1]]] if words[mark] not in ("", "0")]
    return None if steps[1:] else next(iter(steps), words[counts.argmax()])


def _as_epochs(path: Path, layout: Layout, rows: Rows, names: list[str], given: float | None) -> Recording | None:
    """Trials one after another, each with its own times after the cue and one label, as MNE's data frames have them."""
    if layout.time is None:
        return None
    steps = np.diff(rows.stamps)
    edges = np.r_[0, np.flatnonzero(steps < -20 * np.nanmedian(np.r_[np.abs(steps[:5000]), 0])) + 1, rows.count]
    parts = [slice(first, stop) for first, stop in pairwise(edges.tolist())]
    if len(parts) < 2 or min(part.stop - part.start for part in parts) < 8:
        return None
    longest = max(parts, key=lambda part: part.stop - part.start)
    ticks = ticks_per_second(rows.stamps[longest], layout.names[layout.time]) or (1000.0 if given == 1000 else None)
    if ticks is None or np.nanmax(np.abs(rows.stamps)) > _LONGEST_EPOCH * ticks:
        return None
    words = [marker_name(word) for word in rows.words]
    labels = []
    for part in parts:
        if (label := _only_label(rows.marks[part], words)) is None:
            return None  # several runs, with their markers
        labels.append(label)
    sfreq = stamped_clock(path, rows.stamps[longest].copy(), ticks, [], stated=layout.sfreq, given=given).sfreq
    kept = [np.flatnonzero(np.isfinite(rows.stamps[part])) + part.start for part in parts]
    epochs = [rows.signal[index].T for index in kept]
    times = [rows.stamps[index] / ticks for index in kept]
    return from_timed_epochs(path, epochs, times, sfreq, names, labels)


def _openvibe_markers(rows: Rows, clock: Clock) -> list[Marker]:
    """Events that share a row are joined by colons, and each has its own date."""
    markers = []
    for row, (marks, text) in rows.dates.items():
        names = marks.split(":")
        dates = [seconds_in(date, rows.dialect) for date in text.split(":")]
        onsets = np.array(dates) - clock.zero if len(dates) == len(names) else np.full(len(names), np.nan)
        onsets[~np.isfinite(onsets)] = clock.time_of(clock.slots_of(row))
        markers += [Marker(onset, marker_name(name)) for onset, name in zip(onsets.tolist(), names, strict=True)]
    return markers


def _row_marker(clock: Clock, sample: int, stamp: float, text: str) -> Marker:
    """A marker on a row of its own belongs to the next sample, unless samples were lost there."""
    on_its_clock = stamp / clock.ticks - clock.zero
    in_loss = sample in clock.resumes and np.isfinite(on_its_clock) and not clock.restarts
    return Marker(on_its_clock if in_loss else float(clock.time_of(clock.slots_of(sample))), marker_name(text))


def _is_analogue(rows: Rows) -> bool:
    if len(rows.words) < 10 or not all(is_number(word) for word in islice(rows.words, 1, 50)):
        return False
    values = np.array([seconds_in(word, rows.dialect) for word in rows.words])
    return bool(np.mean(rows.marks > 0) > 0.5) and trigger_codes(values[rows.marks], "") is None


def _add_markers(recording: Recording, layout: Layout, rows: Rows) -> None:
    clock = recording.clock
    warnings = recording.warnings
    coded = [row for row in recording.rows if holds_codes(rows.signal[:, row])]
    if coded and layout.marker_is_a_guess and all(is_number(word) for word in rows.words if word):
        layout = replace(layout, marker=None)  # a column of codes is likelier than a few stray numbers
    if layout.dates is not None:
        recording.markers = _openvibe_markers(rows, clock)
    elif layout.marker is not None and _is_analogue(rows):
        name = layout.names[layout.marker]
        warnings.append(f"its column {name} varies like an analogue signal, so no markers are taken from it")
    elif layout.marker is not None:
        trial = _column(layout, rows, "trial number")
        edges = None if trial is None else np.flatnonzero(np.abs(np.diff(trial)) > 0) + 1
        recording.markers, held = column_markers(
            rows.marks, clock, warnings, holds_labels=layout.holds_labels, words=list(rows.words), edges=edges
        )
        recording.markers += [_row_marker(clock, *event) for event in rows.events]
        recording.labelled = bool(recording.markers) and (held or layout.all_classes)
    if not recording.markers:
        add_triggers(recording)
    if not recording.markers and coded and layout.marker in (None, *layout.sparse):
        add_triggers(recording, coded[-1:])
    if unread := [layout.names[i] or str(i + 1) for i in layout.sparse if i != layout.marker]:
        warnings.append(f"its column {listing(unread)} is nearly empty at first, and gives no markers")
    recording.left_out |= dict.fromkeys(coded, CODES)


def read(path: Path, options: ReadOptions) -> list[Recording]:
    numbered = list(islice(lines(path), _SAMPLE_LINES))
    if not (sample := [line for _, line in numbered]):
        raise NotARecording(f"{path} is empty.")
    dialect = Dialect.detect(sample[len(sample) // 4 :])
    layout = find_layout(path, sample, dialect)
    if not layout.signals:
        raise NotARecording(f"{path} has no column of samples. Its header: {', '.join(layout.names)[:200]}")
    rows = Rows.read(path, replace(dialect, width=len(layout.names)), layout, numbered[layout.first_line][0])
    if len(rows.faults) > max(3, rows.count / 100) or not rows.count:
        line, fault = rows.faults[0] if rows.faults else (numbered[layout.first_line][0], "holds no sample")
        raise EegdlError(
            f"{path}: {len(rows.faults)} rows cannot be read. Line {line} {fault}. Save the "
            "table with one delimiter and one decimal mark, and without thousands separators."
        )
    names = [layout.names[i] for i in layout.signals]
    warnings = list(layout.warnings)
    recording = _as_epochs(path, layout, rows, names, options.sfreq) or from_continuous(
        path, rows.signal.T, _clock(path, layout, rows, options.sfreq, warnings), names
    )
    recording.scale = layout.scale
    recording.warnings = warnings + recording.warnings
    recording.left_out = {row: layout.left_out[i] for row, i in enumerate(layout.signals) if i in layout.left_out}
    if not recording.epoch:
        _add_markers(recording, layout, rows)
    if rows.faults:
        line, fault = rows.faults[0]
        recording.warnings.append(f"{len(rows.faults)} torn row(s) count as gaps; line {line} {fault}")
    return [recording]
