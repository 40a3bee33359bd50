"""Shows how far long work has come, and the time that is left."""

import sys
import time

from eegdl.cli.printing import to_stderr
from eegdl.progress import time_left

_SECONDS_BETWEEN_LINES = 15
_SECONDS_ON_A_TERMINAL = 2  # work that ends sooner is not shown
_WIDTH = 70


def _overwrite_line(line: str, end: str = "\r") -> None:
    print(f"\r{line:<{_WIDTH}}", end=end, file=sys.stderr, flush=True)


class StepCounter:
    """Counts in place on a terminal, and elsewhere in a line now and then. It is silent about short work."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.started_at: float | None = None
        self.shown_at = 0.0  # when the last whole line was printed, or else the start
        self.done_before = 0  # by an earlier command, so that they say nothing of the pace

    def _line(self, done: int, total: int, now: float) -> str:
        """Return the count, with the time left once a pace is known. The first call starts the clock."""
        if self.started_at is None:
            self.started_at = now
            self.shown_at = now
            self.done_before = done
        line = f"{self.title}: {done} of {total}"
        if self.done_before < done < total:
            seconds_per_step = (now - self.started_at) / (done - self.done_before)
            line += f", {time_left(seconds_per_step * (total - done))}"
        return line

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        line = self._line(done, total, now)
        if sys.stderr.isatty():
            if done == total:
                line = ""  # wipes the count
            if now - self.shown_at > _SECONDS_ON_A_TERMINAL:
                _overwrite_line(line)
        elif done < total and now - self.shown_at > _SECONDS_BETWEEN_LINES:
            to_stderr(line)
            self.shown_at = now


class FoldCounter(StepCounter):
    """Counts folds. It shows its first and last count, however short the work is."""

    def __init__(self) -> None:
        super().__init__("Folds done")

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        is_first = self.started_at is None
        is_last = done == total
        if is_first and done:
            to_stderr(f"Resuming: {done} of {total} folds are done already.")
        line = self._line(done, total, now)
        if sys.stderr.isatty():
            _overwrite_line(line, end="\n" if is_last else "\r")
        elif is_first or is_last or now - self.shown_at > _SECONDS_BETWEEN_LINES:
            to_stderr(line)
            self.shown_at = now
