"""Provides the one clock that times everything live: samples, cues and pauses."""

import time
from collections.abc import Callable


class LiveClock:
    """Counts seconds from an arbitrary start. A replay puts a simulated clock in its place."""

    def now(self) -> float:
        return time.perf_counter()  # on Windows, `time.monotonic` moves in steps of 16 ms

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def lead_of(self, other_clock: Callable[[], float]) -> float:
        """Return the seconds by which another clock is ahead of this one.

        A thread may be held up between reading the two, which lowers the difference. So the largest of three counts.
        """
        return max(other_clock() - self.now() for _ in range(3))


CLOCK = LiveClock()
