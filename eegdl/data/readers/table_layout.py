"""Decides what each column of a recording's table holds, from its header or, without one, from its values."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from eegdl import limits
from eegdl.data.checks.units import volts_per_unit
from eegdl.data.electrodes.channels import is_electrode, why_not_eeg
from eegdl.data.readers.brainflow import Board, brainflow_board
from eegdl.data.readers.columns import counter_or_clock
from eegdl.data.readers.table_header import first_data_row, looks_numeric, names_and_units, padded
from eegdl.data.readers.text import MISSING, TIME_OF_DAY, Dialect, is_number
from eegdl.data.recording import NotARecording
from eegdl.errors import EegdlError

_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\b(?:srate|sfreq|fs)\b)\D{0,12}?(\d+(?:[.,]\d+(?=\s*hz))?\.?\d*)", re.I
)
_TIME = re.compile(r".*time.*|(t|seconds?|secs?|ms|zeit|temps|tiempo)(\W.*|_.*)?")
_LABEL = re.compile(
    r"(class[ _]?)?labels?|class(es)?|direction|condition|task|target|y|state|action|category|trial_type"
)
_MARKER = re.compile(
    r"(elements|markers?|triggers?|trig|trg|stim\w*|events?|annotations?|cues?)"
    r"([ _]?(id|value|code|channel|type))?(int|0)?"
)
_ABOUT_MARKERS = re.compile(r"mark|trig|event|stim|cue|label|class|annot")
_STATED_UNIT = re.compile(r"\w*units?\b\W{1,8}((?:[uµμmn]|micro|milli)?(?:volts?|V))\b", re.I)
_OTHER_SENSOR = re.compile(r"acc|gyr|aux|analog|batt|imped", re.I)
_UNIT_IN_NAME = re.compile(r"[\s_(\[]([uµμmn]?V|microvolts?)[)\]]?$", re.I)
_BOOKKEEPING = re.compile(r"(subject|session|run|trial|block|participant)([ _]?(id|no|number))?")
_OPENVIBE_TIME = re.compile(r"time:(\d+(?:\.\d+)?)hz")
_SPARSE_SHARE = 0.1  # a column is nearly empty if less than this share of its cells is filled
_MOST_LABELS = 20  # in a column of words that no header calls labels


@dataclass
class Layout:
    """The role of each column of a table. Columns are counted from 0."""

    first_line: int  # index of the first data row among the lines that are not blank
    names: list[str]  # one for each column, and each empty if there is no header
    signal_columns: list[int]
    time_column: int | None = None
    marker_column: int | None = None
    holds_labels: bool = False  # a value that is held in the marker column labels a stretch
    sparse_columns: list[int] = field(default_factory=list)  # nearly empty at first; the marker column may be one
    marker_is_a_guess: bool = False
    all_classes: bool = False  # the header says that every value is a class
    event_date_column: int | None = None  # OpenViBE's exact event times
    sfreq: float | None = None  # if the table states it
    board: Board | None = None
    scale: float | None = None  # volts per unit
    left_out: dict[int, str] = field(default_factory=dict)  # column to reason
    warnings: list[str] = field(default_factory=list)


def _matching_columns(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [column for column, name in enumerate(names) if pattern.fullmatch(name)]


def _assign_marker_by_name(layout: Layout, names: list[str]) -> None:
    """Take the first column of labels, or else of markers, among which one with `value` in its name goes first."""
    label_columns = _matching_columns(_LABEL, names)
    if "x" in names:  # then `y` is a coordinate
        label_columns = [column for column in label_columns if names[column] != "y"]
    if label_columns:
        layout.marker_column = label_columns[0]
        layout.holds_labels = True
        layout.all_classes = True
        return
    marker_columns = _matching_columns(_MARKER, names)
    layout.marker_column = min(marker_columns, key=lambda column: "value" not in names[column], default=None)


def _assign_openvibe(layout: Layout, names: list[str], sfreq: float) -> None:
    """Apply OpenViBE's order: the time, the epoch, the channels, and then the columns of events."""
    layout.sfreq = sfreq
    layout.time_column = 0
    if "event date" in names:
        layout.event_date_column = names.index("event date")
    end = names.index("event id") if "event id" in names else len(names)
    layout.signal_columns = list(range(2, end))


def _assign_by_names(layout: Layout, text_columns: list[int]) -> None:
    names = [name.lower().removeprefix("eeg.") for name in layout.names]
    _assign_marker_by_name(layout, names)
    openvibe_time = _OPENVIBE_TIME.fullmatch(names[0])
    if openvibe_time:
        _assign_openvibe(layout, names, float(openvibe_time[1]))
    else:
        time_columns = _matching_columns(_TIME, names)
        layout.time_column = min(time_columns, key=lambda column: column in text_columns, default=None)  # numbers first
        layout.left_out |= dict.fromkeys(time_columns, "clock")
    for column, name in enumerate(names):
        match = _BOOKKEEPING.fullmatch(name)
        if match and match[1] == "trial":
            layout.left_out[column] = "trial number"
        elif match:
            layout.left_out[column] = "bookkeeping column"


def _assign_by_values(layout: Layout, values: np.ndarray) -> None:
    """Recognise BrainFlow's tables, counters and clocks in `values` (rows, columns), which are NaN without a number."""
    width = values.shape[1]
    if not any(layout.names):
        layout.board = brainflow_board(values, layout.warnings)
    if layout.board:
        layout.signal_columns = list(layout.board.eeg)
        layout.scale = layout.board.scale
        layout.time_column = width - 2
        layout.marker_column = width - 1
        return
    if layout.event_date_column is not None:  # OpenViBE's header has said it all
        return
    for column in layout.signal_columns:
        kind = counter_or_clock(values[:, column])
        if kind:
            layout.left_out[column] = kind
        if kind == "clock" and layout.time_column is None:
            layout.time_column = column


def _time_of_day_column(filled: list[list[str]], text_columns: list[int]) -> int | None:
    for column in text_columns:
        if filled[column] and TIME_OF_DAY.search(filled[column][0]):
            return column
    return None


def _keep_old_openbci_channels(layout: Layout, preamble: str) -> None:
    """Drop what follows the EEG in OpenBCI's files from before it wrote a header.

    Those have an index, 4, 8 or 16 channels, then motion or auxiliary columns and the time.
    """
    stated = re.search(r"%Number of channels = (\d+)", preamble)
    if stated:
        n_channels = int(stated[1])
    else:
        n_unexplained = len(set(layout.signal_columns) - {0, layout.time_column, *layout.left_out})
        n_channels = max((size for size in (4, 8, 16) if n_unexplained - size in (0, 1, 2, 3, 6)), default=0)
    if n_channels:
        first = 0 if 0 in layout.left_out else 1  # the index stays if it was recognised
        layout.signal_columns = [column for column in layout.signal_columns if first <= column <= n_channels]


def _guess_label_column(layout: Layout, filled: list[list[str]], text_columns: list[int]) -> None:
    """Take the last column that holds a few different words for the labels."""
    for column in reversed(text_columns):
        cells = filled[column]
        if column != layout.time_column and 0 < len(set(cells)) <= _MOST_LABELS and not is_number(cells[0][:2]):
            layout.marker_column = column
            layout.holds_labels = True
            return


def _guess_sparse_marker_column(layout: Layout, filled: list[list[str]], n_rows: int) -> None:
    """Take a nearly empty column for the markers, as the first cue may come long after the first `n_rows`."""
    for column, name in enumerate(layout.names):
        is_sparse = len(filled[column]) < _SPARSE_SHARE * n_rows and (name or filled[column])
        could_be_markers = why_not_eeg(name) in (None, "trigger channel") and not is_electrode(name)
        is_explained = column == layout.time_column or column in layout.left_out
        if is_sparse and could_be_markers and not is_explained:
            layout.sparse_columns.append(column)
    if not layout.sparse_columns:
        return
    named_like_markers = [
        column for column in layout.sparse_columns if _ABOUT_MARKERS.search(layout.names[column].lower())
    ]
    candidates = named_like_markers or layout.sparse_columns
    # Numbers from the first rows on are more often a slow sensor's.
    still_empty = [column for column in candidates if not filled[column]]
    layout.marker_column = max(still_empty or candidates)
    layout.holds_labels = True
    layout.marker_is_a_guess = not named_like_markers


def _leave_out_dsi_auxiliaries(layout: Layout) -> None:
    for column, name in enumerate(layout.names):
        if re.fullmatch(r"X[1-3](\W.*)?", name):
            layout.left_out[column] = "auxiliary channel"


def _unit_in_name(name: str) -> str:
    match = _UNIT_IN_NAME.search(name)
    return match[1] if match else ""


def _scale(path: Path, layout: Layout, units: list[str], preamble_lines: list[str]) -> float | None:
    """Return the volts per unit: from a row of units or the names, else from the lines above, else the board's."""
    units = units or [_unit_in_name(name) for name in layout.names]
    scales = {volts_per_unit(units[column]) for column in layout.signal_columns} - {None}
    if len(scales) > 1:
        raise EegdlError(f"{path} mixes units of voltage between its columns. Save them all in one unit.")
    if scales:
        return scales.pop()
    stated = _STATED_UNIT.search(" ".join(line for line in preamble_lines if not _OTHER_SENSOR.search(line)))
    if stated:
        return volts_per_unit(stated[1])
    if any("openbci" in line.lower() for line in preamble_lines):
        return 1e-6
    return layout.scale


def _text_columns(names: list[str], filled: list[list[str]]) -> list[int]:
    """Return the columns that do not mostly hold numbers."""
    columns = []
    for column, cells in enumerate(filled):
        if not cells and is_electrode(names[column]):  # an electrode may be NaN at first
            continue
        if sum(map(looks_numeric, cells)) <= len(cells) / 2:
            columns.append(column)
    return columns


def find_layout(path: Path, first_lines: list[str], dialect: Dialect) -> Layout:
    """Return the layout of a table, from its first lines that are not blank."""
    if dialect.width > limits.CHANNELS:
        raise EegdlError(
            f"{path} has {dialect.width} columns; the limit is {limits.CHANNELS}. A table needs one row for each "
            "sample."
        )
    rows = [dialect.split(line) for line in first_lines]
    first_row = first_data_row(rows, dialect.width)
    if first_row is None:
        raise NotARecording(f"{path} holds no table of numbers, with one row for each sample.")
    names, units = names_and_units(rows[:first_row], dialect.width)
    names = names or [""] * dialect.width
    width = len(names)  # a marker column that is mostly empty may be left off the rows
    body = [padded(row, width) for row in rows[first_row:] if dialect.width <= len(row) <= width]
    filled = []  # for each column, its cells that hold anything
    for column in range(width):
        filled.append([row[column] for row in body if row[column].lower() not in MISSING])
    text_columns = _text_columns(names, filled)
    layout = Layout(first_row, names, [column for column in range(width) if column not in text_columns])

    preamble = " ".join(first_lines[:first_row])
    stated_rate = _RATE.search(preamble)
    if stated_rate:
        layout.sfreq = float(stated_rate[1].replace(",", "."))
    if all(name.isdecimal() for name in names if name):  # pandas numbers the columns that have no names
        layout.names = [""] * width
    else:
        _assign_by_names(layout, text_columns)
    values = np.array([dialect.number_or_nan(cell) for row in body for cell in row]).reshape(-1, width)
    _assign_by_values(layout, values)
    if layout.time_column is None:
        layout.time_column = _time_of_day_column(filled, text_columns)
    if not any(layout.names) and re.search("%OpenBCI|%Number of channels", preamble):
        _keep_old_openbci_channels(layout, preamble)
    if layout.marker_column is None:
        _guess_label_column(layout, filled, text_columns)
    if layout.marker_column is None:
        _guess_sparse_marker_column(layout, filled, len(body))
    if "Sensor_Data_Units" in preamble:  # DSI-Streamer's
        _leave_out_dsi_auxiliaries(layout)

    other_columns = {layout.time_column, layout.marker_column, *layout.sparse_columns}
    layout.signal_columns = [column for column in layout.signal_columns if column not in other_columns]
    layout.scale = _scale(path, layout, units, first_lines[:first_row])
    layout.names = [_UNIT_IN_NAME.sub("", name).strip() for name in layout.names]
    return layout
