"""Reads recordings in text tables: OpenBCI, BrainFlow, OpenViBE, consumer headsets and home-made loggers."""

from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from eegdl.data.clock import Clock
from eegdl.data.labels.markers import add_triggers, column_markers, run_starts, trigger_codes
from eegdl.data.options import ReadOptions
from eegdl.data.readers.columns import HOLDS_CODES, holds_codes
from eegdl.data.readers.stamps import counted_clock, stamped_clock, ticks_per_second
from eegdl.data.readers.table_layout import find_layout
from eegdl.data.readers.table_rows import Fault, MarkerRow, Rows
from eegdl.data.readers.text import Dialect, is_number, read_lines
from eegdl.data.recording import Marker, NotARecording, Recording, from_continuous, from_timed_epochs, marker_name
from eegdl.errors import EegdlError, listing

_LINES_FOR_LAYOUT = 400
_LONGEST_EPOCH = 60.0  # seconds
_SHORTEST_EPOCH = 8  # samples
_STRAY_LABELS = 3  # rows of an epoch that may have another label
_NO_MARKER = ("", "0")


def _left_out_column(rows: Rows, reason: str) -> np.ndarray | None:
    """Return the values of the first signal column that is left out for this reason."""
    for position, column in enumerate(rows.layout.signal_columns):
        if rows.layout.left_out.get(column) == reason:
            return rows.signal[:, position]
    return None


def _clock(path: Path, rows: Rows, user_rate: float | None, warnings: list[str]) -> Clock:
    """Return the clock of the time stamps, or else of a packet counter, or else an even one."""
    layout = rows.layout
    ticks = None
    if layout.time_column is not None:
        ticks = ticks_per_second(rows.stamps, layout.names[layout.time_column])
    stamps = rows.stamps if ticks else np.full(rows.n_samples, np.nan)
    usual_rate = layout.board.usual_rate(stamps) if layout.board else None
    clock = stamped_clock(path, stamps, ticks, warnings, stated=layout.sfreq, from_user=user_rate, usual=usual_rate)
    if ticks:
        return clock
    if layout.time_column is not None and np.median(np.diff(rows.stamps[:400])) == 1:  # it only counts the samples
        return counted_clock(rows.stamps, clock.sfreq)
    counter = _left_out_column(rows, "counter")
    if counter is not None:
        return counted_clock(counter, clock.sfreq)
    return clock


def _only_label(marker_codes: np.ndarray, words: list[str]) -> str | None:
    """Return the label on nearly all of these rows, or their one marker; None if there are several."""
    counts = np.bincount(marker_codes)
    commonest = words[counts.argmax()]
    if counts.max() >= len(marker_codes) - _STRAY_LABELS and commonest not in _NO_MARKER:
        return commonest
    markers = [words[code] for code in marker_codes[run_starts(marker_codes)] if words[code] not in _NO_MARKER]
    if len(markers) > 1:
        return None
    if markers:
        return markers[0]
    return commonest


def _spans_between_resets(stamps: np.ndarray) -> list[slice]:
    """Cut the rows wherever the time falls back by over 20 typical steps."""
    steps = np.diff(stamps)
    typical_step = np.nanmedian(np.r_[np.abs(steps[:5000]), 0])
    resets = np.flatnonzero(steps < -20 * typical_step) + 1
    return [slice(first, stop) for first, stop in pairwise([0, *resets.tolist(), len(stamps)])]


def _as_epochs(path: Path, rows: Rows, names: list[str], user_rate: float | None) -> Recording | None:
    """Return the table's epochs, or None if it is continuous.

    Epochs follow one another, each with its own times after the cue and one label, as MNE's data frames have them.
    """
    layout = rows.layout
    if layout.time_column is None:
        return None
    spans = _spans_between_resets(rows.stamps)
    if len(spans) < 2 or min(span.stop - span.start for span in spans) < _SHORTEST_EPOCH:
        return None
    longest = max(spans, key=lambda span: span.stop - span.start)
    ticks = ticks_per_second(rows.stamps[longest], layout.names[layout.time_column])
    if ticks is None and user_rate == 1000:
        ticks = 1000.0  # at this rate, milliseconds look like a counter
    if ticks is None or np.nanmax(np.abs(rows.stamps)) > _LONGEST_EPOCH * ticks:
        return None
    words = [marker_name(word) for word in rows.words]
    labels = []
    for span in spans:
        label = _only_label(rows.marker_codes[span], words)
        if label is None:
            return None  # several runs, with their markers
        labels.append(label)
    clock = stamped_clock(path, rows.stamps[longest].copy(), ticks, [], stated=layout.sfreq, from_user=user_rate)
    epochs = []
    times = []
    for span in spans:
        stamped = span.start + np.flatnonzero(np.isfinite(rows.stamps[span]))
        epochs.append(rows.signal[stamped].T)
        times.append(rows.stamps[stamped] / ticks)
    return from_timed_epochs(path, epochs, times, clock.sfreq, names, labels)


def _openvibe_markers(rows: Rows, clock: Clock) -> list[Marker]:
    """Return a marker for each event, at its own date or else at its row."""
    markers = []
    for sample, events in rows.dated_events.items():
        names = events.names.split(":")
        dates = [rows.dialect.time_or_number(date) for date in events.dates.split(":")]
        if len(dates) != len(names):
            dates = [np.nan] * len(names)
        onsets = np.array(dates) - clock.zero
        onsets[~np.isfinite(onsets)] = clock.time_of(clock.slots_of(sample))
        markers += [Marker(onset, marker_name(name)) for onset, name in zip(onsets.tolist(), names, strict=True)]
    return markers


def _marker_of_row(row: MarkerRow, clock: Clock) -> Marker:
    """Place a marker that has a row of its own at the next sample, or by its stamp if samples were lost there."""
    onset = row.stamp / clock.ticks - clock.zero
    is_in_loss = row.next_sample in clock.resumes and np.isfinite(onset) and not clock.restarts
    if not is_in_loss:
        onset = float(clock.time_of(clock.slots_of(row.next_sample)))
    return Marker(onset, marker_name(row.text))


def _marker_column_is_analogue(rows: Rows) -> bool:
    words = rows.words
    if len(words) < 10 or not all(map(is_number, words[1:50])):
        return False
    value_of_code = np.array([rows.dialect.time_or_number(word) for word in words])
    is_mostly_filled = bool(np.mean(rows.marker_codes > 0) > 0.5)
    return is_mostly_filled and trigger_codes(value_of_code[rows.marker_codes], "") is None


def _read_marker_column(recording: Recording, rows: Rows) -> None:
    trial_numbers = _left_out_column(rows, "trial number")
    trial_starts = None
    if trial_numbers is not None:
        trial_starts = np.flatnonzero(np.abs(np.diff(trial_numbers)) > 0) + 1
    recording.markers, are_stretches = column_markers(
        rows.marker_codes,
        recording.clock,
        recording.warnings,
        holds_labels=rows.layout.holds_labels,
        words=rows.words,
        forced_starts=trial_starts,
    )
    recording.markers += [_marker_of_row(row, recording.clock) for row in rows.marker_rows]
    recording.labelled = bool(recording.markers) and (are_stretches or rows.layout.all_classes)


def _add_markers(recording: Recording, rows: Rows) -> None:
    """Take markers from the marker column, or else from channels named as triggers, or else from a column of codes."""
    layout = rows.layout
    marker_column = layout.marker_column
    coded_rows = [row for row in recording.rows if holds_codes(rows.signal[:, row])]
    if coded_rows and layout.marker_is_a_guess and all(is_number(word) for word in rows.words if word):
        marker_column = None  # a column of codes is likelier than a few stray numbers
    if layout.event_date_column is not None:
        recording.markers = _openvibe_markers(rows, recording.clock)
    elif marker_column is not None and _marker_column_is_analogue(rows):
        name = layout.names[marker_column]
        recording.warnings.append(f"its column {name} varies like an analogue signal, so no markers are taken from it")
    elif marker_column is not None:
        _read_marker_column(recording, rows)
    if not recording.markers:
        add_triggers(recording)
    if not recording.markers and coded_rows and marker_column in (None, *layout.sparse_columns):
        add_triggers(recording, coded_rows[-1:])
    unread = [layout.names[column] or str(column + 1) for column in layout.sparse_columns if column != marker_column]
    if unread:
        recording.warnings.append(f"its column {listing(unread)} is nearly empty at first, and gives no markers")
    recording.left_out |= dict.fromkeys(coded_rows, HOLDS_CODES)


def _read_rows(path: Path) -> Rows:
    """Find the table's dialect and layout, and parse its rows. Only a few of them may be faulty."""
    first_lines = list(islice(read_lines(path), _LINES_FOR_LAYOUT))
    if not first_lines:
        raise NotARecording(f"{path} is empty.")
    texts = [line.text for line in first_lines]
    dialect = Dialect.detect(texts[len(texts) // 4 :])  # what stands above the data may follow other rules
    layout = find_layout(path, texts, dialect)
    if not layout.signal_columns:
        raise NotARecording(f"{path} has no column of samples. Its header: {', '.join(layout.names)[:200]}")
    first_data_line = first_lines[layout.first_line].number
    rows = Rows.read(path, replace(dialect, width=len(layout.names)), layout, first_data_line)
    if len(rows.faults) > max(3, rows.n_samples / 100) or not rows.n_samples:
        fault = rows.faults[0] if rows.faults else Fault(first_data_line, "holds no sample")
        raise EegdlError(
            f"{path}: {len(rows.faults)} rows cannot be read. Line {fault.line} {fault.description}. Save the "
            "table with one delimiter and one decimal mark, and without thousands separators."
        )
    return rows


def read(path: Path, options: ReadOptions) -> list[Recording]:
    rows = _read_rows(path)
    layout = rows.layout
    names = [layout.names[column] for column in layout.signal_columns]
    warnings = list(layout.warnings)
    recording = _as_epochs(path, rows, names, options.sfreq)
    if recording is None:
        clock = _clock(path, rows, options.sfreq, warnings)
        recording = from_continuous(path, rows.signal.T, clock, names)
    recording.scale = layout.scale
    recording.warnings = warnings + recording.warnings
    for row, column in enumerate(layout.signal_columns):
        if column in layout.left_out:
            recording.left_out[row] = layout.left_out[column]
    if not recording.epoch:
        _add_markers(recording, rows)
    if rows.faults:
        fault = rows.faults[0]
        recording.warnings.append(
            f"{len(rows.faults)} torn row(s) count as gaps; line {fault.line} {fault.description}"
        )
    return [recording]
