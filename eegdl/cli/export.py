"""`eegdl export`: write a model as ONNX or `.pt2`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.printing import command_line, status_line, to_stderr, to_stdout
from eegdl.errors import EegdlError

if TYPE_CHECKING:
    from eegdl.api.export import Exported
    from eegdl.online.info import ModelInfo


def _describe_eeg(exported: "Exported") -> str:
    return f"{len(exported.channels)} channels x {exported.n_samples} samples, in volts, at {exported.sfreq:g} Hz"


def _lines_of_a_plain_file(exported: "Exported", info: "ModelInfo") -> Iterator[str]:
    yield f"Input     eeg: batch x {_describe_eeg(exported)}"
    yield f"Output    probabilities of {', '.join(exported.classes)}"
    parts = "online alignment and the signal checks"
    if info.commands:
        parts = "online alignment, the signal checks and the command rule"
    yield f"Left out  {parts}: eegdl runs those round this file, and --stateful puts them inside"


def _lines_of_a_stateful_file(exported: "Exported", info: "ModelInfo") -> Iterator[str]:
    yield f"Input     eeg: {_describe_eeg(exported)}; state: zeros, and then the last next_state"
    outputs = "next_state, fault, filled"
    if info.commands:
        outputs += ", evidence, threshold, command"
    yield f"Output    probabilities of {', '.join(exported.classes)}; {outputs}"
    if exported.step_samples:
        yield f"Call      every {exported.step_samples} samples, with the newest window"
    else:
        yield "Call      once for each trial; for a sliding window, export with --step"
    if info.align == "session":
        yield "Alignment online, as a file that is called step by step never sees a whole session"


@options.with_shared(options.READING)
def export(
    model: options.ModelPath,
    out: Annotated[Path, Option(metavar="FILE.onnx|FILE.pt2", help="The file to write.")],
    calibrate: Annotated[
        list[str] | None, Option(metavar="DATA", help="A new session to align to; needs no labels.")
    ] = None,
    stateful: Annotated[
        bool, Option("--stateful", help="Write the whole decoder: with its alignment, checks and command rule.")
    ] = False,
    step: Annotated[
        float | None, Option(metavar="SECONDS", help="Between calls of a cued --stateful file; by default, a trial.")
    ] = None,
    false_per_minute: options.Budget = None,
    fill_missing: options.FillMissing = False,
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Write a model as ONNX or torch.export.

    MODEL is a run folder, model file or checkpoint. The export includes its preprocessing. With --stateful it is the
    decoder that was scored, and --sfreq and --channels build it for another headset.
    """
    from eegdl.deploy.stateful.interface import Wishes

    reading = options.read_options(shared, fill_missing)
    unused = shared | {"fill-missing": fill_missing}
    wishes = None
    if stateful:
        wishes = Wishes(reading.sfreq, reading.channels, step, false_per_minute, fill_missing)
        reading = replace(reading, channels=None, sfreq=None)
        unused = {name: value for name, value in shared.items() if name not in ("sfreq", "channels")}
    elif step is not None or false_per_minute is not None:
        raise EegdlError("--step and --false-per-minute go with --stateful: a plain export keeps no time.")
    if not calibrate:
        options.warn_of_unused(unused, "without --calibrate, export reads no recording")
    with status_line("Loading the model..."):
        from eegdl.api.export import run_export
        from eegdl.decoder.model_file import load_model

        trained = load_model(model, trust)
    to_stderr(f"Exporting {trained.info.model} and checking the result.")
    exported = run_export(trained, out, calibrate or None, reading, wishes)
    to_stdout(f"Wrote {out}; it differs from the model by at most {exported.difference:.1g}.")
    describe = _lines_of_a_stateful_file if stateful else _lines_of_a_plain_file
    for line in describe(exported, trained.info):
        to_stdout(line)
    next_command = ["predict", str(out), "DATA"]
    if trained.info.commands:
        next_command.append("--commands")
    to_stdout(f"Next      {command_line(*next_command)}")
