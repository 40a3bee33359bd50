"""Puts a recording together from its parts, and takes it down again whatever happens."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from eegdl.data.readers.cued_session import CuedSession
from eegdl.errors import EegdlError, warn
from eegdl.live.clock import CLOCK, LiveClock
from eegdl.live.cued_conductor import CuedConductor
from eegdl.live.displays.base import Display
from eegdl.live.feedback import Feedback
from eegdl.live.feedback_table import FeedbackTable
from eegdl.live.outlets import CUE_STREAM, MarkerOutlet
from eegdl.live.outlook import Outlook
from eegdl.live.practice_conductor import PracticeConductor
from eegdl.live.protocol import Protocol
from eegdl.live.recorder import Recorder
from eegdl.live.run_files import SIMULATED_SUBJECT, RunNames
from eegdl.live.sources.base import Source
from eegdl.live.trials import LiveScore, LiveTrial
from eegdl.locks import temporary_path


class Recorded(NamedTuple):
    """What a recording has left behind.

    files: all that were written.
    files_with_trials: those that hold a trial that is not spoilt.
    was_interrupted: by Ctrl-C, or by a signal to end.
    """

    files: list[Path]
    files_with_trials: list[Path]
    classes: tuple[str, ...]
    trials: list[LiveTrial]
    score: LiveScore
    outlook: Outlook
    was_interrupted: bool


def prepare_folder(folder: Path, is_simulated: bool) -> None:
    """Create the output folder, and refuse now what would fail later."""
    if (folder / "run.json").exists():
        raise EegdlError(f"{folder} holds a training run, where recordings would not be found. Give another --out.")
    if not is_simulated and any(folder.glob(f"sub-{SIMULATED_SUBJECT}_*")):
        warn(f"{folder} holds simulated recordings, which `train` would read too. Move them, or give another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with temporary_path(folder, "probe") as probe:
            probe.write_bytes(b"0")
    except OSError as error:
        raise EegdlError(f"Cannot write in {folder}: {error.strerror or error}. Give another --out.") from error


def cue_outlet() -> MarkerOutlet | None:
    """Return the LSL outlet for the cues; None, with a warning, if there can be none."""
    try:
        return MarkerOutlet(CUE_STREAM)
    except EegdlError as error:
        warn(f"The cues are not published. {error}")
        return None


def _signals_to_catch() -> list[signal.Signals]:
    """Return the signals to end that this system has, and that the process is not set to ignore."""
    if threading.current_thread() is not threading.main_thread():
        return []  # only the main thread may set handlers
    available = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in available if signal.getsignal(number) != signal.SIG_IGN]


@contextlib.contextmanager
def _stopping_on_signals(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Call `stop` on a signal to end, and yield the list that collects those signals.

    As an exception, Ctrl-C could strike in the middle of a write.
    """
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        received.append(number)
        stop()

    earlier_handlers = {}
    for number in _signals_to_catch():
        earlier_handlers[number] = signal.signal(number, handle)
    try:
        yield received
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


def record(
    protocol: Protocol,
    source: Source,
    names: RunNames,
    open_display: Callable[[], Display],
    feedback: Feedback | None,
    outlet: MarkerOutlet | None = None,
    clock: LiveClock = CLOCK,
) -> Recorded:
    """Run the protocol to its end, or until it is stopped. The caller closes `source` and `feedback`."""

    def on_cue(label: str, onset: float) -> None:
        source.follow(label, onset, protocol.timing.imagery)
        if outlet:
            outlet.publish(label, onset)

    session = CuedSession(protocol.classes, protocol.window, source.name, source.is_simulated)
    with ThreadPoolExecutor(1) as background:
        recorder = Recorder(source, session, names, clock, background)
        table = None
        if feedback:
            table = FeedbackTable(names, protocol, source.is_simulated, background)
        with contextlib.closing(open_display()) as display:
            conductor_class = PracticeConductor if protocol.is_practice else CuedConductor
            conductor = conductor_class(protocol, recorder, display, feedback, table, on_cue, clock)
            with _stopping_on_signals(conductor.interrupt) as signals:
                conductor.conduct()
        trials = conductor.log.trials
        try:
            if table:
                table.finish(trials)
        except EegdlError as error:
            warn(str(error))
    for remark in conductor.remarks() + recorder.losses():
        warn(remark)
    files = [file.path for file in recorder.files if file.path.exists()]
    return Recorded(
        files=files,
        files_with_trials=conductor.files_with_trials(),
        classes=protocol.classes,
        trials=trials,
        score=LiveScore.of(trials, protocol.classes),
        outlook=conductor.outlook(),
        was_interrupted=bool(signals),
    )
