"""Stand-ins with which the loop of `eegdl record` runs as fast as it can compute."""

import contextlib
import tempfile
from concurrent.futures import Future
from pathlib import Path

from eegdl.errors import quietly
from eegdl.live.clock import LiveClock
from eegdl.live.displays.base import Display, Key, Screen
from eegdl.live.feedback import Feedback
from eegdl.live.plan import ModelPlan
from eegdl.live.protocol import Protocol
from eegdl.live.run_files import RunNames
from eegdl.live.session import Recorded, record
from eegdl.live.sources.base import Source
from eegdl.live.workers import Host

_SHORTEST_SLEEP = 0.04  # seconds


class SimulatedClock(LiveClock):
    def __init__(self) -> None:
        self.seconds = 0.0

    def now(self) -> float:
        return self.seconds

    def sleep(self, seconds: float) -> None:
        self.seconds += max(seconds, _SHORTEST_SLEEP)


class InstantWorker:
    """Works in this process, while the simulated clock stands still."""

    def __init__(self, niceness: int) -> None:
        self._host = Host()

    def call(self, method: str, *arguments: object) -> Future:
        future = Future()
        try:
            with quietly():
                future.set_result(self._host.call(method, *arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def close(self) -> None:
        self._host = None


class Unseen(Display):
    """Draws each cue at once."""

    def __init__(self, clock: LiveClock) -> None:
        self.clock = clock
        self.screen: Screen | None = None

    def show(self, screen: Screen) -> None:
        self.screen = screen

    def drawn_at(self, cue_number: int) -> float | None:
        return self.clock.now()

    def pressed(self) -> list[Key]:
        return []


def record_at_once(
    protocol: Protocol, source: Source, display: Unseen, out: Path, plan: ModelPlan | None, worker: type = InstantWorker
) -> Recorded:
    """plan: None to record without feedback."""
    out.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        feedback = plan and stack.enter_context(contextlib.closing(Feedback(plan, worker, scratch)))
        return record(protocol, source, RunNames(out, "01", None), lambda: display, feedback, clock=display.clock)
