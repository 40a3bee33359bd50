"""Showing how far long work has come, and the time that is left."""

import sys
import time

from eegdl.cli.printing import aside
from eegdl.progress import time_left

_SECONDS_BETWEEN_LINES = 15
_SECONDS_ON_A_TERMINAL = 2  # work that ends sooner is not shown
_WIDTH = 70


def _in_place(line: str, end: str) -> None:
    print(f"\r{line:<{_WIDTH}}", end=end, file=sys.stderr, flush=True)


class Counter:
    """Counts in place on a terminal, and elsewhere in a line now and then. It is silent about short work."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.started: float | None = None
        self.done_before = 0  # by an earlier command, so that they say nothing of the pace
        self.shown = 0.0

    def _line(self, done: int, total: int, now: float) -> str:
        if self.started is None:
            self.started = self.shown = now
            self.done_before = done
        line = f"{self.title}: {done} of {total}"
        if self.done_before < done < total:
            seconds_a_step = (now - self.started) / (done - self.done_before)
            line += f", {time_left(seconds_a_step * (total - done))}"
        return line

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        line = self._line(done, total, now)
        if sys.stderr.isatty():
            if now - self.shown > _SECONDS_ON_A_TERMINAL:
                _in_place("" if done == total else line, end="\r")
        elif done < total and now - self.shown > _SECONDS_BETWEEN_LINES:
            aside(line)
            self.shown = now


class FoldCounter(Counter):
    """It shows its first and last count, however short the work is."""

    def __init__(self) -> None:
        super().__init__("Folds done")

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        is_first = self.started is None
        if is_first and done:
            aside(f"Resuming: {done} of {total} folds are done already.")
        line = self._line(done, total, now)
        if sys.stderr.isatty():
            _in_place(line, end="\n" if done == total else "\r")
        elif is_first or done == total or now - self.shown > _SECONDS_BETWEEN_LINES:
            aside(line)
            self.shown = now
