"""`eegdl export`: write a model as ONNX or `.pt2`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.printing import aside, command, meanwhile, say

if TYPE_CHECKING:
    pass


@o.taking(o.READING)
def export(
    model: o.ModelPath,
    out: Annotated[Path, Option(metavar="FILE.onnx|FILE.pt2", help="The file to write.")],
    calibrate: Annotated[
        list[str] | None, Option(metavar="DATA", help="A new session to align to; needs no labels.")
    ] = None,
    fill_missing: o.FillMissing = False,
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Write a model, preprocessing included, as ONNX or torch.export.

    MODEL is a run folder, model file or checkpoint.
    """
    options = o.read_options(shared, fill_missing)
    if not calibrate:
        o.warn_of_unused(shared | {"fill-missing": fill_missing}, "without --calibrate, export reads no recording")
    with meanwhile("Loading the model..."):
        from eegdl.api.export import run_export
        from eegdl.decoder.model_file import load_model

        source = load_model(model, trust)
    aside(f"Exporting {source.info.model} and checking the result.")
    done = run_export(source, out, calibrate or None, options)
    say(f"Wrote {out}; it differs from the model by at most {done.difference:.1g}.")
    shape = f"batch x {len(done.channels)} channels x {done.n_samples} samples"
    say(f"Input     eeg: {shape}, in volts, at {done.sfreq:g} Hz")
    say(f"Output    probabilities of {', '.join(done.classes)}")
    flags = ["--commands"] if source.info.commands else []
    say(f"Next      {command('predict', out, 'DATA', *flags)}")
