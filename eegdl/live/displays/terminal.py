"""The screens in a terminal. Into a pipe or a file, they go as lines."""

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
from eegdl.live.displays.base import KEYS, Bar, Display, Key, Screen
from eegdl.live.displays.keyboard import keyboard
from eegdl.live.displays.transcript import Transcript
from eegdl.live.signal_check import Electrode, SignalCheck

_CROSS = ("    ##    ", "    ##    ", "##########", "    ##    ", "    ##    ")
_BAR_CELLS = 20  # to each side
_SIGNS = {"good": "+", "noisy": "~", "flat": "_"}
_TRACE_SIGNS = "_.-'^"
_TRACE_MICROVOLTS = 40
_HEAD_ROWS = 11
_HEAD_COLUMNS = 41
_ESCAPE_SEQUENCE = re.compile(r"\x1b[\[O][0-9;]*.")  # of an arrow or a function key


def _line(text: str, style: str = "") -> Text:
    """Names from a stream must not steer the terminal."""
    return Text("".join(letter if letter.isprintable() else "?" for letter in text), style, justify="center")


def _picture(rows: tuple[str, ...]) -> list[RenderableType]:
    texts = [Text(row) for row in rows]
    for text in texts:
        text.highlight_regex("#+", "reverse")
    return [Align.center(text) for text in texts]


def _bar(bar: Bar | None) -> list[RenderableType]:
    """It grows from the middle to both sides, past the marks of chance."""
    if bar is None:
        return [_line(""), _line("")]
    half = ["#" if cell < round(bar.probability * _BAR_CELLS) else "." for cell in range(_BAR_CELLS)]
    half.insert(round(bar.chance * _BAR_CELLS), "|")
    return [*_picture(("".join(half[::-1] + half),)), _line(bar.verdict)]


def _head(electrodes: list[Electrode]) -> list[str]:
    """The nose is up. Where names would collide, those of failed electrodes lie on top."""
    grid = np.full((_HEAD_ROWS, _HEAD_COLUMNS), " ")

    def put(right: float, front: float, text: str) -> None:
        row = int(np.clip(round((1 - front) / 2 * (_HEAD_ROWS - 1)), 0, _HEAD_ROWS - 1))
        start = round((1 + right) / 2 * (_HEAD_COLUMNS - 1) - (len(text) - 1) / 2)
        start = int(np.clip(start, 0, _HEAD_COLUMNS - len(text)))
        grid[row, start : start + len(text)] = list(text)

    for angle in np.linspace(0, 2 * np.pi, 28, endpoint=False):
        put(np.cos(angle), np.sin(angle), ".")
    put(0, 1, "^")
    for electrode in sorted(electrodes, key=lambda electrode: electrode.state != "good"):
        if electrode.place:
            is_named = electrode.state != "good" or len(electrodes) <= 20
            put(*electrode.place, _SIGNS[electrode.state] + (electrode.name[:5] if is_named else ""))
    return ["".join(row) for row in grid]


def _trace(electrode: Electrode, width: int) -> str:
    points = np.array(electrode.trace[-width:]) / _TRACE_MICROVOLTS
    heights = ((points.clip(-1, 1) + 1) / 2 * (len(_TRACE_SIGNS) - 1)).round().astype(int)
    signs = "".join(_TRACE_SIGNS[height] for height in heights)
    return f"{electrode.name[:6]:6} {_SIGNS[electrode.state]}{electrode.state:5} {signs:{width}}"


def _check(check: SignalCheck, columns: int, rows: int) -> list[RenderableType]:
    """The head beside the traces. If these do not all fit, those of failed electrodes come first."""
    electrodes = check.electrodes
    if len(electrodes) > rows:
        electrodes = sorted(electrodes, key=lambda electrode: electrode.state == "good")[:rows]
    width = int(np.clip(columns - _HEAD_COLUMNS - 18, 8, 60))
    traces = [_trace(electrode, width) for electrode in electrodes]
    head = _head(check.electrodes)
    n_rows = max(len(head), len(traces))
    head += [" " * _HEAD_COLUMNS] * (n_rows - len(head))
    traces += [" " * len(traces[0])] * (n_rows - len(traces))
    table = [Align.center(Text(_line(f"{left}  {right}").plain)) for left, right in zip(head, traces, strict=True)]
    return [*table, *map(_line, check.advice or ["All electrodes are good."])]


def _middle(screen: Screen, columns: int, rows: int) -> list[RenderableType]:
    if screen.kind == "cross":
        return [*_picture(_CROSS), _line(""), _line(""), *_bar(None)]
    if screen.cue:
        name = _line(screen.cue.name, "bold")
        if not screen.cue.drawing:
            return [_line(""), _line(""), name, *[_line("")] * 4, *_bar(screen.bar)]
        return [*_picture(screen.cue.drawing), _line(""), name, *_bar(screen.bar)]
    parts: list[RenderableType] = [_line(screen.title, "bold"), *map(_line, screen.lines), _line(screen.countdown)]
    if screen.check and screen.kind == "break":
        parts += map(_line, screen.check.advice)
    elif screen.check:
        parts += _check(screen.check, columns, max(_HEAD_ROWS, rows - len(parts) - 8))
    return parts


def draw(screen: Screen, columns: int, rows: int, has_keyboard: bool) -> Layout:
    letters = {key: "Space" if letter == " " else letter.upper() for letter, key in KEYS.items()}
    keys = "   ".join(f"{letters[key]}: {action}" for key, action in screen.keys) if has_keyboard else ""
    status = "   ".join(filter(None, ["SIMULATED" if screen.is_simulated else "", screen.status]))
    layout = Layout()
    layout.split_column(
        Layout(_line(status, "dim"), size=1),
        Layout(Align(Group(*_middle(screen, columns, rows)), "center", vertical="middle", width=columns)),
        Layout(_line(keys, "dim"), size=1),
    )
    return layout


class TerminalDisplay(Display):
    """tell: takes the lines. On a terminal, the scores and problems come once it is given back."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._stack = contextlib.ExitStack()
        self._drawn: tuple[int, float] | None = None
        self._n_beeps = 0
        self._live: Live | None = None
        self._console = Console(no_color=True)
        if sys.stdout.isatty() and not self._console.is_dumb_terminal:
            kept: list[str] = []
            self._transcript = Transcript(kept.append, has_trials=False)
            self._stack.callback(lambda: tell("\n".join(kept)))
            self._live = self._stack.enter_context(Live(console=self._console, screen=True, auto_refresh=False))
        else:
            self._transcript = Transcript(tell, has_trials=True)
        self._typed = self._stack.enter_context(keyboard())

    def show(self, screen: Screen) -> None:
        self._transcript.add(screen)
        if self._live:
            self._live.update(draw(screen, *self._console.size, self._typed is not None), refresh=True)
            if screen.n_beeps > self._n_beeps:
                self._console.bell()
        self._n_beeps = screen.n_beeps
        if screen.cue and self.drawn_at(screen.cue_number) is None:
            self._drawn = screen.cue_number, CLOCK.now()

    def drawn_at(self, cue_number: int) -> float | None:
        return self._drawn[1] if self._drawn and self._drawn[0] == cue_number else None

    def pressed(self) -> list[Key]:
        letters = _ESCAPE_SEQUENCE.sub("", self._typed()).lower() if self._typed else ""
        return [KEYS[letter] for letter in letters if letter in KEYS]

    def close(self) -> None:
        with contextlib.suppress(OSError):  # its window was closed
            self._stack.close()
