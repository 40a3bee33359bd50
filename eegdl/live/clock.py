"""The one clock of all that is live. Samples, cues and pauses are timed by it."""

import time
from collections.abc import Callable


class LiveClock:
    """Seconds from an arbitrary start. A replay puts a simulated one in its place."""

    def now(self) -> float:
        return time.perf_counter()  # on Windows, `time.monotonic` moves in steps of 16 ms

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def lead_of(self, other_clock: Callable[[], float]) -> float:
        """The seconds by which another clock is ahead. The best of three, as a thread may be held up between both."""
        return max(other_clock() - self.now() for _ in range(3))


CLOCK = LiveClock()
