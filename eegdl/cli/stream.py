"""`eegdl stream`: decode a live source or a replay."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, redirect_stdout
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.printing import status_line, to_stderr
from eegdl.cli.stream_json import as_json_line, write_json_lines
from eegdl.cli.stream_output import show_commands_as_json, show_commands_with_bars, show_probabilities
from eegdl.errors import EegdlError, warn

if TYPE_CHECKING:
    from eegdl.live.broadcast import Broadcaster
    from eegdl.live.outlets import Publisher
    from eegdl.online.decision import Decision
    from eegdl.online.info import ModelInfo


def _at_speed(decisions: Iterable["Decision"], speed: float, duration: float | None) -> Iterator["Decision"]:
    """Yield a replay's decisions at `speed` times real time, or at once if it is 0, for `duration` seconds at most."""
    start = time.monotonic()
    for decision in decisions:
        if duration is not None and time.monotonic() - start > duration:
            return
        if speed:
            due = start + decision.onset / speed
            time.sleep(max(0.0, due - time.monotonic()))
        yield decision


def _is_terminal() -> bool:
    return sys.stdout.isatty()


def _check_one_input(source: str | None, replay: str | None) -> None:
    from eegdl.live.sources.opening import describe_sources

    message = "Give either --source NAME or --replay FILE."
    if source is None and replay is None:
        raise EegdlError(f"{message} {describe_sources()}")
    if source is not None and replay is not None:
        raise EegdlError(message)


def _open_publisher(name: str, classes: tuple[str, ...], is_self_paced: bool) -> "Publisher | None":
    """Open the outgoing streams. Return None if they have no name, or with a warning if they cannot be opened."""
    from eegdl.live.outlets import Publisher

    if not name:
        return None
    try:
        return Publisher(name, classes, is_self_paced)
    except EegdlError as error:
        warn(f"Probabilities are not published. {error}")
        return None


def _open_broadcaster(port: int, origins: list[str]) -> "Broadcaster":
    from eegdl.live.broadcast import Broadcaster
    from eegdl.live.origins import Origins

    broadcaster = Broadcaster(port, Origins(origins, to_stderr))
    to_stderr(f"Serving each step at {broadcaster.url}")
    return broadcaster


def _published(
    decisions: Iterable["Decision"], info: "ModelInfo", publisher: "Publisher | None", broadcaster: "Broadcaster | None"
) -> Iterator["Decision"]:
    for decision in decisions:
        if publisher:
            publisher.publish(decision)
        if broadcaster:
            broadcaster.send(as_json_line(decision, info), has_command=decision.command is not None)
        yield decision


def _show(decisions: Iterable["Decision"], info: "ModelInfo") -> None:
    """Print the decisions on real windows. That a stream is lost is said on standard error."""
    show = show_probabilities
    if info.commands:
        show = show_commands_with_bars if _is_terminal() else show_commands_as_json
    show((decision for decision in decisions if decision.is_from_signal), info.signal)


@options.with_shared(options.LIVE_SOURCE | {"axes": options.READING["axes"]})
def stream(
    model: options.ModelPath,
    source: options.Source = None,
    replay: Annotated[str | None, Option(metavar="FILE", help="A recording to play in place of a --source.")] = None,
    speed: Annotated[float, Option(metavar="X", min=0, help="Of a replay; 0 is as fast as possible.")] = 1.0,
    step: options.Step = None,
    smooth: Annotated[float, Option(metavar="0..1", help="The weight of earlier probabilities.")] = 0.0,
    threshold: Annotated[float, Option(metavar="0..1", help='Under this probability, answer "none".')] = 0.0,
    publish: Annotated[str, Option(metavar="LSL_NAME", help="The name of the outgoing stream; '' for none.")] = "eegdl",
    as_json: Annotated[bool, Option("--json", help="Print a line of JSON for every step.")] = False,
    serve: Annotated[
        int | None,
        Option(metavar="PORT", min=0, max=65535, help="Send those lines over a WebSocket on 127.0.0.1; 0 is any port."),
    ] = None,
    origin: Annotated[
        list[str] | None,
        Option(metavar="URL", help="Let this site's pages use --serve, such as http://127.0.0.1:8000. Repeatable."),
    ] = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this time.")] = None,
    false_per_minute: options.Budget = None,
    fill_missing: options.FillMissing = False,
    align: options.Align = None,
    device: options.Device = "cpu",
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Decode a live stream or a replay.

    It publishes the probabilities and faults, and a self-paced model's evidence and commands.

    MODEL is a run folder, model file, checkpoint or export. For a source without channel names, --channels names
    them all, in order.
    """
    reading = options.read_options(shared, fill_missing)
    from eegdl.data.opening.sources import open_recordings
    from eegdl.deploy.runtime import open_predictor
    from eegdl.live.listening import listen
    from eegdl.online import decoder as online

    _check_one_input(source, replay)
    if source is not None:
        options.warn_of_unused({"speed": speed != 1, "axes": reading.axes}, "a live stream is no file")
    else:
        options.warn_of_unused({"wait": shared["wait"]}, "a replay is not waited for")
        options.warn_of_unused({"port": shared["port"], "address": shared["address"]}, "a replay has no board")
    if serve is None:
        options.warn_of_unused({"origin": origin}, "nothing is served without --serve PORT")

    stdout = sys.stdout
    with ExitStack() as stack:
        if as_json:
            stack.enter_context(redirect_stdout(sys.stderr))  # for all that a library or the user's network prints
        broadcaster = None
        if serve is not None:
            broadcaster = stack.enter_context(closing(_open_broadcaster(serve, origin or [])))
        with status_line("Loading the model..."):
            predictor = open_predictor(model, trust, device)
        info = predictor.info

        is_self_paced = info.commands is not None or false_per_minute is not None
        if is_self_paced:
            decoding = online.OnlineOptions.for_commands(info, align, fill_missing, false_per_minute)
            if smooth or threshold or step not in (None, decoding.step):
                raise EegdlError(
                    "A self-paced model's threshold holds for its own step and smoothing, so --step, --smooth and "
                    "--threshold do not apply. Use --false-per-minute."
                )
        else:
            step_seconds = (predictor.step or online.DEFAULT_STEP) if step is None else step
            decoding = online.OnlineOptions(step_seconds, align, smooth, threshold, fill_missing=fill_missing)

        sessions: Iterable[Iterable[Decision]]  # the source's decisions, or each recording's
        if source is not None:
            request = options.source_request(source, shared)
            sessions = [listen(predictor, request, decoding, seconds=duration, on_message=to_stderr)]
        else:
            recordings = open_recordings(str(replay), reading)
            replays = (online.replay(predictor, recording, decoding) for recording in recordings)
            sessions = (_at_speed(decisions, speed, duration) for decisions in replays)

        publisher = _open_publisher(publish, info.signal.classes, is_self_paced)
        sessions = (_published(decisions, info, publisher, broadcaster) for decisions in sessions)
        try:
            if as_json:
                write_json_lines(chain.from_iterable(sessions), info, stdout)
            else:
                for decisions in sessions:
                    _show(decisions, info)
        except KeyboardInterrupt:
            to_stderr("Stopped.")
