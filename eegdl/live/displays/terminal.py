"""Shows the screens in a terminal. Into a pipe or a file, they go as lines."""

import contextlib
import re
import sys
from collections.abc import Callable

import numpy as np
from rich.align import Align
from rich.console import Console, Group, RenderableType
from rich.layout import Layout
from rich.live import Live
from rich.text import Text

from eegdl.live.clock import CLOCK
from eegdl.live.displays.base import KEYS_BY_LETTER, Bar, Control, Display, DrawnCue, Key, Screen
from eegdl.live.displays.keyboard import keyboard
from eegdl.live.displays.transcript import Transcript
from eegdl.live.signal_check import Electrode, SignalCheck

_CROSS = ("    ##    ", "    ##    ", "##########", "    ##    ", "    ##    ")
_BAR_CELLS = 20  # to each side
_METER_CELLS = 20  # up to the threshold, with half as many after it
_METER_NAME = 14  # columns
_STATE_SIGNS = {"good": "+", "noisy": "~", "flat": "_"}
_TRACE_SIGNS = "_.-'^"  # from low to high
_TRACE_MICROVOLTS = 40  # at the highest sign
_NARROWEST_TRACE = 8  # columns
_WIDEST_TRACE = 60
_TRACE_MARGIN = 18  # columns for a trace's name and state, and the space around it
_RESERVED_ROWS = 8  # that traces leave for the status, the advice and the keys
_HEAD_ROWS = 11
_HEAD_COLUMNS = 41
_HEAD_DOTS = 28  # of its outline
_MOST_NAMED = 20  # on a head with more electrodes, only the failed ones are named
_ESCAPE_SEQUENCE = re.compile(r"\x1b[\[O][0-9;]*.")  # of an arrow or a function key


def _printable(text: str) -> str:
    """Replace what cannot be printed, as names from a stream must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _line(text: str, style: str = "") -> Text:
    return Text(_printable(text), style, justify="center")


def _blank_lines(count: int) -> list[RenderableType]:
    return [_line("") for _ in range(count)]


def _picture(rows: tuple[str, ...]) -> list[RenderableType]:
    """Return the rows centred, with each # as a filled cell."""
    texts = [Text(row) for row in rows]
    for text in texts:
        text.highlight_regex("#+", "reverse")
    return [Align.center(text) for text in texts]


def _bar(bar: Bar | None) -> list[RenderableType]:
    """Return two lines: the bar and its verdict. It grows from the middle to both sides, past the marks of chance."""
    if bar is None:
        return _blank_lines(2)
    n_filled = round(bar.probability * _BAR_CELLS)
    right_half = ["#" if cell < n_filled else "." for cell in range(_BAR_CELLS)]
    right_half.insert(round(bar.chance * _BAR_CELLS), "|")
    row = "".join(right_half[::-1] + right_half)
    return [*_picture((row,)), _line(bar.verdict)]


def _control(control: Control) -> list[RenderableType]:
    """Return a line for each command's evidence, in which | is the threshold, and two for the event and the fault."""
    n_cells = _METER_CELLS + _METER_CELLS // 2
    lines: list[RenderableType] = []
    for command, level in control.meters:
        cells = ("#" * min(n_cells, round(level * _METER_CELLS))).ljust(n_cells, ".")
        meter = Text(f"{cells[:_METER_CELLS]}|{cells[_METER_CELLS:]}")
        meter.highlight_regex("#+", "reverse")
        name = Text(f"{_printable(command)[:_METER_NAME]:>{_METER_NAME}} ")
        lines.append(Align.center(name + meter + "\N{NO-BREAK SPACE}" * len(name)))
    return [*lines, _line(control.event, "bold"), _line(control.fault, "dim")]


def _head(electrodes: list[Electrode]) -> list[str]:
    """Return the rows of a head, nose up. Where names would collide, those of failed electrodes lie on top."""
    grid = np.full((_HEAD_ROWS, _HEAD_COLUMNS), " ")

    def put(right: float, front: float, text: str) -> None:
        """Centre a text on a place. Both coordinates are from -1 to 1."""
        row = int(np.clip(round((1 - front) / 2 * (_HEAD_ROWS - 1)), 0, _HEAD_ROWS - 1))
        start = round((1 + right) / 2 * (_HEAD_COLUMNS - 1) - (len(text) - 1) / 2)
        start = int(np.clip(start, 0, _HEAD_COLUMNS - len(text)))
        grid[row, start : start + len(text)] = list(text)

    for angle in np.linspace(0, 2 * np.pi, _HEAD_DOTS, endpoint=False):
        put(np.cos(angle), np.sin(angle), ".")
    put(0, 1, "^")
    for electrode in sorted(electrodes, key=lambda electrode: electrode.state != "good"):
        if electrode.place is None:
            continue
        label = _STATE_SIGNS[electrode.state]
        if electrode.state != "good" or len(electrodes) <= _MOST_NAMED:
            label += electrode.name[:5]
        put(*electrode.place, label)
    return ["".join(row) for row in grid]


def _trace(electrode: Electrode, width: int) -> str:
    points = np.array(electrode.trace[-width:]) / _TRACE_MICROVOLTS
    shares = (points.clip(-1, 1) + 1) / 2  # from 0, the lowest, to 1
    heights = np.round(shares * (len(_TRACE_SIGNS) - 1)).astype(int)
    signs = "".join(_TRACE_SIGNS[height] for height in heights)
    return f"{electrode.name[:6]:6} {_STATE_SIGNS[electrode.state]}{electrode.state:5} {signs:{width}}"


def _signal_check(check: SignalCheck, columns: int, rows: int) -> list[RenderableType]:
    """Return the head beside the traces, and the advice. If not all traces fit, failed electrodes come first."""
    electrodes = check.electrodes
    if len(electrodes) > rows:
        electrodes = sorted(electrodes, key=lambda electrode: electrode.state == "good")[:rows]
    width = int(np.clip(columns - _HEAD_COLUMNS - _TRACE_MARGIN, _NARROWEST_TRACE, _WIDEST_TRACE))
    traces = [_trace(electrode, width) for electrode in electrodes]
    head = _head(check.electrodes)
    n_rows = max(len(head), len(traces))
    head += [" " * _HEAD_COLUMNS] * (n_rows - len(head))
    traces += [" " * len(traces[0])] * (n_rows - len(traces))
    lines: list[RenderableType] = []
    for head_row, trace in zip(head, traces, strict=True):
        lines.append(Align.center(Text(_printable(f"{head_row}  {trace}"))))
    advice = check.advice or ["All electrodes are good."]
    return lines + [_line(text) for text in advice]


def _middle(screen: Screen, columns: int, rows: int) -> list[RenderableType]:
    """Return the lines between the status and the keys. The cross and all cues have as many, so nothing jumps."""
    feedback = _control(screen.control) if screen.control else _bar(screen.bar)
    if screen.kind in ("cross", "idle"):
        return [*_picture(_CROSS), *_blank_lines(1), _line(screen.title, "dim"), *feedback]
    if screen.cue:
        name = _line(screen.cue.name, "bold")
        if not screen.cue.drawing:
            return [*_blank_lines(2), name, *_blank_lines(4), *feedback]
        return [*_picture(screen.cue.drawing), *_blank_lines(1), name, *feedback]

    lines: list[RenderableType] = [_line(screen.title, "bold")]
    lines += [_line(text) for text in screen.lines]
    lines.append(_line(screen.countdown))
    if screen.check and screen.kind == "break":
        lines += [_line(text) for text in screen.check.advice]
    elif screen.check:
        free_rows = rows - len(lines) - _RESERVED_ROWS
        lines += _signal_check(screen.check, columns, max(_HEAD_ROWS, free_rows))
    return lines


def _key_help(screen: Screen) -> str:
    names = {key: "Space" if letter == " " else letter.upper() for letter, key in KEYS_BY_LETTER.items()}
    return "   ".join(f"{names[key]}: {action}" for key, action in screen.keys)


def _status(screen: Screen) -> str:
    texts = []
    if screen.is_simulated:
        texts.append("SIMULATED")
    if screen.status:
        texts.append(screen.status)
    return "   ".join(texts)


def draw(screen: Screen, columns: int, rows: int, has_keyboard: bool) -> Layout:
    """Lay a screen out for a terminal of that size: the status on top, and the keys at the bottom."""
    key_help = _key_help(screen) if has_keyboard else ""
    middle = Group(*_middle(screen, columns, rows))
    layout = Layout()
    layout.split_column(
        Layout(_line(_status(screen), "dim"), size=1),
        Layout(Align(middle, "center", vertical="middle", width=columns)),
        Layout(_line(key_help, "dim"), size=1),
    )
    return layout


class TerminalDisplay(Display):
    """Takes over the whole terminal, if standard output is one.

    on_message: takes the transcript's lines. On a terminal, it gets the scores and problems once that is given back.
    """

    def __init__(self, on_message: Callable[[str], None]) -> None:
        self._stack = contextlib.ExitStack()
        self._drawn: DrawnCue | None = None
        self._n_beeps = 0
        self._live: Live | None = None
        self._console = Console(no_color=True)
        if sys.stdout.isatty() and not self._console.is_dumb_terminal:
            held_lines: list[str] = []
            self._transcript = Transcript(held_lines.append, has_trials=False)
            self._stack.callback(lambda: on_message("\n".join(held_lines)))
            self._live = self._stack.enter_context(Live(console=self._console, screen=True, auto_refresh=False))
        else:
            self._transcript = Transcript(on_message, has_trials=True)
        self._read_typed = self._stack.enter_context(keyboard())

    def show(self, screen: Screen) -> None:
        self._transcript.add(screen)
        if self._live:
            columns, rows = self._console.size
            layout = draw(screen, columns, rows, has_keyboard=self._read_typed is not None)
            self._live.update(layout, refresh=True)
            if screen.n_beeps > self._n_beeps:
                self._console.bell()
        self._n_beeps = screen.n_beeps
        if screen.cue and self.drawn_at(screen.cue_number) is None:
            self._drawn = DrawnCue(screen.cue_number, CLOCK.now())

    def drawn_at(self, cue_number: int) -> float | None:
        if self._drawn is None or self._drawn.cue_number != cue_number:
            return None
        return self._drawn.time

    def pressed(self) -> list[Key]:
        if self._read_typed is None:
            return []
        letters = _ESCAPE_SEQUENCE.sub("", self._read_typed()).lower()
        return [KEYS_BY_LETTER[letter] for letter in letters if letter in KEYS_BY_LETTER]

    def close(self) -> None:
        with contextlib.suppress(OSError):  # its window was closed
            self._stack.close()
