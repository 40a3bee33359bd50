"""What each column of a recording's table holds, from its header or, without one, from its values."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from eegdl import limits
from eegdl.data.checks.units import volts_per_unit
from eegdl.data.electrodes.channels import is_electrode, why_not_eeg
from eegdl.data.readers.brainflow import Board, brainflow_board
from eegdl.data.readers.columns import running_kind
from eegdl.data.readers.stamps import TIME_OF_DAY
from eegdl.data.readers.text import MISSING, Dialect, is_comment, is_number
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
_SPARSE = 0.1  # of a column's cells
_UNIT = re.compile(r"[\s_(\[]([uµμmn]?V|microvolts?)[)\]]?$", re.I)


@dataclass
class Layout:
    first_line: int  # index of the first data row among the lines that are not blank
    names: list[str]
    signals: list[int]
    time: int | None = None
    marker: int | None = None
    holds_labels: bool = False  # a value that is held labels a stretch
    sparse: list[int] = field(default_factory=list)  # nearly empty at first; the marker column may be one of them
    marker_is_a_guess: bool = False
    all_classes: bool = False  # the header says that every value is a class
    dates: int | None = None  # OpenViBE's exact event times
    sfreq: float | None = None
    board: Board | None = None
    scale: float | None = None
    left_out: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _is_numeric(cell: str) -> bool:
    """Also numbers that we refuse, like `(1.5)` and `1.5-`: their column is a signal with a fault, not text."""
    return is_number(cell.strip("()-−$%")) or is_number(cell)


def _is_data(cells: list[str], width: int) -> bool:
    numbers = sum(map(_is_numeric, cells))
    words = sum(not _is_numeric(c) and c.lower() not in MISSING for c in cells)
    return abs(len(cells) - width) <= 1 and numbers > 0 and numbers >= words - 1 and not is_comment(",".join(cells))


def _is_unit(cell: str) -> bool:
    unit = cell.strip("()[]").lower()
    return volts_per_unit(unit) is not None or unit in (*MISSING, "s", "ms", "g")


def _header(above: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """Return the names and, if a row under them gives them, the units."""
    rows = [row for row in above if sum(map(bool, row)) > width / 2 and len(row) >= width - 1]
    width = max([width, *(i + 1 for row in rows[-1:] for i, cell in enumerate(row) if cell)])
    rows = [(row + [""] * width)[:width] for row in rows]
    units = rows.pop() if len(rows) > 1 and sum(map(_is_unit, rows[-1])) > width / 2 else []
    names = [name.lstrip("#% ") for name in rows[-1]] if rows else []
    return names, [unit.strip("()[]") for unit in units]


def _is_preamble(rows: list[list[str]], data: list[bool], i: int) -> bool:
    """A row with numbers may still stand above the data: pandas' header 0, 1, 2 ..., or a setting above the header."""
    numbered = [cell for cell in rows[i] if is_number(cell)]
    if len(numbered) > 2 and numbered in ([str(n + k) for n in range(len(numbered))] for k in (0, 1)):
        return True
    return any(not data[j] and not any(map(is_number, rows[j])) and len(rows[j]) > 1 for j in (i + 1, i + 2))


def _by_header(layout: Layout, words: list[int]) -> None:
    lowered = [name.lower().removeprefix("eeg.") for name in layout.names]
    times = [i for i, name in enumerate(lowered) if _TIME.fullmatch(name)]
    layout.time = min(times, key=lambda i: i in words, default=None)
    labels = [i for i, name in enumerate(lowered) if _LABEL.fullmatch(name) and (name != "y" or "x" not in lowered)]
    markers = [i for i, name in enumerate(lowered) if _MARKER.fullmatch(name)]
    markers.sort(key=lambda i: "value" not in lowered[i])
    layout.marker = next(iter(labels + markers), None)
    layout.holds_labels = bool(labels)
    layout.all_classes = bool(labels)
    if stated := re.fullmatch(r"time:(\d+(?:\.\d+)?)hz", lowered[0]):  # OpenViBE
        layout.sfreq = float(stated[1])
        layout.time = 0
        layout.dates = lowered.index("event date") if "event date" in lowered else None
        end = lowered.index("event id") if "event id" in lowered else len(lowered)
        layout.signals = list(range(2, end))
    else:
        layout.left_out |= dict.fromkeys(times, "clock")
    for i, name in enumerate(lowered):
        if found := re.fullmatch(r"(subject|session|run|trial|block|participant)([ _]?(id|no|number))?", name):
            layout.left_out[i] = "trial number" if found[1] == "trial" else "bookkeeping column"


def _by_values(layout: Layout, values: np.ndarray) -> None:
    """values: (rows, columns), NaN where there is no number."""
    width = values.shape[1]
    unnamed = not any(layout.names)
    if board := brainflow_board(values, layout.warnings) if unnamed else None:
        layout.signals = list(board.eeg)
        layout.board = board
        layout.scale = board.scale
        layout.time = width - 2
        layout.marker = width - 1
        return
    for i in layout.signals if layout.dates is None else []:
        if kind := running_kind(values[:, i]):
            layout.left_out[i] = kind
            layout.time = i if layout.time is None and kind == "clock" else layout.time


def _find_sparse_marker(layout: Layout, filled: list[list[str]], n_rows: int) -> None:
    """filled: the cells of each column's first rows that hold anything. The first cue may come long after those."""
    for i, name in enumerate(layout.names):
        could_be_markers = why_not_eeg(name) in (None, "trigger channel") and not is_electrode(name)
        is_known = i == layout.time or i in layout.left_out
        if len(filled[i]) < _SPARSE * n_rows and (name or filled[i]) and could_be_markers and not is_known:
            layout.sparse.append(i)

    def likelihood(i: int) -> tuple[bool, bool, int]:
        """Numbers from the first rows on are more often a slow sensor's."""
        return bool(_ABOUT_MARKERS.search(layout.names[i].lower())), not filled[i], i

    if layout.sparse:
        layout.marker = max(layout.sparse, key=likelihood)
        layout.holds_labels = True
        layout.marker_is_a_guess = not likelihood(layout.marker)[0]


def _old_openbci(layout: Layout, titles: str) -> None:
    """Before it wrote a header: an index, 4, 8 or 16 channels, then motion or auxiliary columns and the time."""
    columns = [i for i in layout.signals if i and i != layout.time and i not in layout.left_out]
    stated = re.search(r"%Number of channels = (\d+)", titles)
    fitting = [size for size in (16, 8, 4) if len(columns) - size in (0, 1, 2, 3, 6)]
    if count := int(stated[1]) if stated else next(iter(fitting), None):
        layout.signals = [i for i in layout.signals if i <= count and (i or i in layout.left_out)]


def find_layout(path: Path, sample: list[str], dialect: Dialect) -> Layout:
    width = dialect.width
    rows = [dialect.split(line) for line in sample]
    if width > limits.CHANNELS:
        raise EegdlError(
            f"{path} has {width} columns; the limit is {limits.CHANNELS}. A table needs one row for each sample."
        )
    data = [_is_data(row, width) for row in rows]
    starts = (i for i in range(len(rows)) if data[i] and sum(data[i : i + 6]) >= 4 and not _is_preamble(rows, data, i))
    first = next(starts, None)
    if first is None:
        raise NotARecording(f"{path} holds no table of numbers, with one row for each sample.")
    names, units = _header(rows[:first], width)
    body = [
        (row + [""] * len(names))[: len(names) or width]
        for row in rows[first:]
        if width <= len(row) <= (len(names) or width)
    ]
    width = len(names) or width  # a marker column that is mostly empty may be left off the rows
    filled = [[row[i] for row in body if row[i].lower() not in MISSING] for i in range(width)]
    names = names or [""] * width
    words = [i for i, cells in enumerate(filled) if sum(map(_is_numeric, cells)) <= len(cells) / 2]
    words = [i for i in words if filled[i] or not is_electrode(names[i])]  # an electrode may be NaN at first
    layout = Layout(first, names, [i for i in range(width) if i not in words])
    titles = " ".join(sample[:first])
    if stated := _RATE.search(titles):
        layout.sfreq = float(stated[1].replace(",", "."))
    if all(name.isdecimal() for name in names if name):  # pandas numbers the columns that have no names
        layout.names = [""] * width
    else:
        _by_header(layout, words)
    _by_values(layout, np.array([[_or_nan(dialect, cell) for cell in row] for row in body]).reshape(-1, width))
    if layout.time is None:
        layout.time = next((i for i in words if filled[i] and TIME_OF_DAY.search(filled[i][0])), None)
    if not any(layout.names) and re.search("%OpenBCI|%Number of channels", titles):
        _old_openbci(layout, titles)
    few = [i for i in words if i != layout.time and 0 < len(set(filled[i])) <= 20 and not is_number(filled[i][0][:2])]
    if layout.marker is None and few:
        layout.marker = few[-1]
        layout.holds_labels = True
    if layout.marker is None:
        _find_sparse_marker(layout, filled, len(body))
    if "Sensor_Data_Units" in titles:  # DSI-Streamer's
        layout.left_out |= {
            i: "auxiliary channel" for i, name in enumerate(names) if re.fullmatch(r"X[1-3](\W.*)?", name)
        }
    layout.signals = [i for i in layout.signals if i not in (layout.time, layout.marker, *layout.sparse)]
    units = units or [found[1] if (found := _UNIT.search(name)) else "" for name in layout.names]
    scales = {volts_per_unit(units[i]) for i in layout.signals} - {None}
    if len(scales) > 1:
        raise EegdlError(f"{path} mixes units of voltage between its columns. Save them all in one unit.")
    if len(scales) == 1:
        layout.scale = scales.pop()
    elif stated := _STATED_UNIT.search(" ".join(line for line in sample[:first] if not _OTHER_SENSOR.search(line))):
        layout.scale = volts_per_unit(stated[1])
    elif any("openbci" in line.lower() for line in sample[:first]):
        layout.scale = 1e-6
    layout.names = [_UNIT.sub("", name).strip() for name in layout.names]
    return layout


def _or_nan(dialect: Dialect, cell: str) -> float:
    try:
        return dialect.number(cell)
    except ValueError:
        return float("nan")
