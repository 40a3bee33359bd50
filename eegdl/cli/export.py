"""`eegdl export`: write a model as ONNX or `.pt2`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.printing import command_line, status_line, to_stderr, to_stdout


@options.with_shared(options.READING)
def export(
    model: options.ModelPath,
    out: Annotated[Path, Option(metavar="FILE.onnx|FILE.pt2", help="The file to write.")],
    calibrate: Annotated[
        list[str] | None, Option(metavar="DATA", help="A new session to align to; needs no labels.")
    ] = None,
    fill_missing: options.FillMissing = False,
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Write a model as ONNX or torch.export.

    MODEL is a run folder, model file or checkpoint. The export includes its preprocessing.
    """
    reading = options.read_options(shared, fill_missing)
    if not calibrate:
        unused = shared | {"fill-missing": fill_missing}
        options.warn_of_unused(unused, "without --calibrate, export reads no recording")
    with status_line("Loading the model..."):
        from eegdl.api.export import run_export
        from eegdl.decoder.model_file import load_model

        trained = load_model(model, trust)
    to_stderr(f"Exporting {trained.info.model} and checking the result.")
    exported = run_export(trained, out, calibrate or None, reading)
    to_stdout(f"Wrote {out}; it differs from the model by at most {exported.difference:.1g}.")
    shape = f"batch x {len(exported.channels)} channels x {exported.n_samples} samples"
    to_stdout(f"Input     eeg: {shape}, in volts, at {exported.sfreq:g} Hz")
    to_stdout(f"Output    probabilities of {', '.join(exported.classes)}")
    next_command = ["predict", str(out), "DATA"]
    if trained.info.commands:
        next_command.append("--commands")
    to_stdout(f"Next      {command_line(*next_command)}")
