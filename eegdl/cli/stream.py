"""`eegdl stream`: decode a live source or a replay."""

import json
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.printing import aside, meanwhile, printable, say
from eegdl.errors import EegdlError, warn

if TYPE_CHECKING:
    from eegdl.data.signal import Signal
    from eegdl.live.outlets import Publisher
    from eegdl.online.commands import CommandRule
    from eegdl.online.decision import Decision

_BAR = 8  # cells up to the threshold


def _paced(decisions: Iterable["Decision"], speed: float, seconds: float | None) -> Iterator["Decision"]:
    start = time.monotonic()
    for decision in decisions:
        if seconds is not None and time.monotonic() - start > seconds:
            return
        if speed:
            time.sleep(max(0.0, start + decision.onset / speed - time.monotonic()))
        yield decision


def _show_probabilities(decisions: Iterable["Decision"], signal: "Signal", out: "Publisher | None") -> None:
    classes = signal.classes
    for decision in decisions:
        if out:
            out.publish(decision)
        shares = " ".join(f"{name} {p:.4f}" for name, p in zip(classes, decision.probabilities, strict=True))
        catching_up = f"skipped {decision.skipped} to catch up" if decision.skipped else ""
        remark = decision.fault or "; ".join(filter(None, [decision.filling(signal.channels), catching_up]))
        say(
            f"{decision.onset:8.2f} s  {decision.label:{max(4, *map(len, classes))}}  "
            f"{shares}{f'  ({remark})' if remark else ''}"
        )


def _is_terminal() -> bool:
    return sys.stdout.isatty()


def _bars(rule: "CommandRule", decision: "Decision", remark: str) -> str:
    def bar(share: float) -> str:
        cells = ("#" * (round(min(share, 1.5) * _BAR) if share > 0 else 0)).ljust(_BAR * 3 // 2, ".")
        return f"{cells[:_BAR]}|{cells[_BAR:]}"

    shown = (
        f"{name} {bar(evidence / rule.threshold)}" for name, evidence in zip(rule.names, rule.evidence, strict=True)
    )
    line = f"{decision.end:8.2f} s  {'  '.join(shown)}  {remark}"
    return printable(line)[: shutil.get_terminal_size().columns - 1]


def _show_commands(
    decisions: Iterable["Decision"], rule: "CommandRule", signal: "Signal", out: "Publisher | None"
) -> None:
    """On a terminal, bars on one line under the commands so far. Piped, only JSON goes to standard output."""
    live = _is_terminal()
    told = set[str]()
    filling = ""
    for decision in decisions:
        command = rule.update(decision.end, decision.sound)
        if not decision.fault and decision.filling(signal.channels) != filling:
            filling = decision.filling(signal.channels)
            if not live:
                aside(f"From {decision.end:.2f} s: {filling or 'all electrodes work again'}.")
        if out:
            out.publish(decision, command)
        if live:
            fired = f"{command.time:8.2f} s  {command.command}  ({command.confidence:.2f})\n" if command else ""
            print(f"\r\x1b[K{printable(fired)}{_bars(rule, decision, decision.fault or filling)}", end="", flush=True)
        elif command:
            print(json.dumps(command._asdict()), flush=True)
        elif decision.fault and (kind := decision.fault[:12]) not in told:
            told.add(kind)
            aside(f"No commands at {decision.end:.2f} s, nor whenever this recurs: {decision.fault}.")
    if live:
        print()


@o.taking(o.LIVE_SOURCE | {"axes": o.READING["axes"]})
def stream(
    model: o.ModelPath,
    source: o.Source = None,
    replay: Annotated[str | None, Option(metavar="FILE", help="A recording to play in place of a --source.")] = None,
    speed: Annotated[float, Option(metavar="X", min=0, help="Of a replay; 0 is as fast as possible.")] = 1.0,
    step: o.Step = None,
    smooth: Annotated[float, Option(metavar="0..1", help="The weight of earlier probabilities.")] = 0.0,
    threshold: Annotated[float, Option(metavar="0..1", help='Under this probability, answer "none".')] = 0.0,
    publish: Annotated[str, Option(metavar="LSL_NAME", help="The name of the outgoing stream; '' for none.")] = "eegdl",
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this time.")] = None,
    false_per_minute: o.Budget = None,
    fill_missing: o.FillMissing = False,
    align: o.Align = None,
    device: o.Device = "cpu",
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Decode a live stream or a replay, and publish the probabilities, and a self-paced model's commands.

    MODEL is a run folder, model file, checkpoint or export. For a source without channel names, --channels names
    them all, in order.
    """
    reading = o.read_options(shared, fill_missing)
    from eegdl.data.opening.sources import open_recordings
    from eegdl.deploy.commands import command_rule
    from eegdl.deploy.runtime import open_predictor
    from eegdl.live.listening import listen
    from eegdl.live.outlets import Publisher
    from eegdl.live.sources.opening import describe_sources
    from eegdl.online import decoder as online

    if (source is None) == (replay is None):
        sources = f" {describe_sources()}" if source is None else ""
        raise EegdlError(f"Give either --source NAME or --replay FILE.{sources}")
    if source is not None:
        o.warn_of_unused({"speed": speed != 1, "axes": reading.axes}, "a live stream is no file")
    else:
        o.warn_of_unused({"wait": shared["wait"]}, "a replay is not waited for")
        o.warn_of_unused({name: shared[name] for name in ("port", "address")}, "a replay has no board")
    with meanwhile("Loading the model..."):
        predictor = open_predictor(model, trust, device)
    info = predictor.info
    classes = predictor.info.signal.classes
    seconds = online.DEFAULT_STEP if step is None else step
    options = online.OnlineOptions(seconds, align, smooth, threshold, fill_missing=fill_missing)
    if self_paced := info.commands is not None or false_per_minute is not None:
        command_rule(predictor, false_per_minute)
        options = online.OnlineOptions.for_commands(info, align, fill_missing)
        if smooth or threshold or step not in (None, options.step):
            raise EegdlError(
                "A self-paced model's threshold holds for its own step and smoothing, so --step, --smooth and "
                "--threshold do not apply. Use --false-per-minute."
            )
    parts: Iterable[Iterable[Decision]]
    if source is not None:
        parts = [listen(predictor, o.source_request(source, shared), options, seconds=duration, tell=aside)]
    else:
        recordings = open_recordings(str(replay), reading)
        parts = (_paced(online.replay(predictor, recording, options), speed, duration) for recording in recordings)
    try:
        publisher = Publisher(publish, classes, self_paced) if publish else None
    except EegdlError as error:
        publisher = None
        warn(f"Probabilities are not published. {error}")
    try:
        for decisions in parts:
            if self_paced:
                _show_commands(decisions, command_rule(predictor, false_per_minute), info.signal, publisher)
            else:
                _show_probabilities(decisions, info.signal, publisher)
    except KeyboardInterrupt:
        aside("Stopped.")
