"""The commands that use a model: predict and export."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.printing import aside, command, meanwhile, say
from eegdl.errors import EegdlError, warn

if TYPE_CHECKING:
    from eegdl.data.options import ReadOptions
    from eegdl.online.predictor import Predictor


def _commands(
    predictor: "Predictor", data: list[str], options: "ReadOptions", budget: float | None, align: str | None
) -> tuple[str, int]:
    from eegdl.data.sources import open_recordings
    from eegdl.deploy.commands import command_rule, commands_in
    from eegdl.deploy.predictions import commands_csv

    command_rule(predictor, budget)  # refuses a cued model before any file is read
    recordings = open_recordings(data, predictor.info.reading(options))
    found = [(recording.name, commands_in(predictor, recording, budget, align)) for recording in recordings]
    return commands_csv(found), sum(len(own) for _, own in found)


@o.taking(o.READING)
def predict(
    model: o.ModelPath,
    data: o.Data = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Where to write; by default, standard output.")] = None,
    align: o.Align = None,
    step: o.Step = None,
    commands: Annotated[bool, Option("--commands", help="Write a self-paced model's commands instead.")] = False,
    false_per_minute: o.Budget = None,
    fill_missing: o.FillMissing = False,
    device: o.Device = "cpu",
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Predict each trial, or each step of a sliding window.

    MODEL is a run folder, model file, checkpoint or export. DATA is files, folders or globs. A window slides where
    there are no cues, or with --step.
    """
    options = o.read_options(shared, fill_missing)
    import numpy as np

    from eegdl.data.checks.seen import UNVOUCHED
    from eegdl.deploy.inputs import read_for
    from eegdl.deploy.predictions import Table, check_target, predictions_csv
    from eegdl.deploy.runtime import open_predictor
    from eegdl.files import write_text
    from eegdl.online.answers import Answers, is_answered

    if not data:
        raise EegdlError("Give the recordings to predict after MODEL.")
    if (commands and step is not None) or (false_per_minute is not None and not commands):
        raise EegdlError("--false-per-minute goes with --commands, and --step without it.")
    if out:
        check_target(out)
    with meanwhile("Loading the model..."):
        predictor = open_predictor(model, trust, device)
    if commands:
        of_cues = {name: shared[name] for name in ("events", "classes", "window", "labels")}
        o.warn_of_unused(of_cues, "--commands uses no cue, and the model's own window")
        text, count = _commands(predictor, data, options, false_per_minute, align)
        write_text(out, text) if out else sys.stdout.write(text)
        aside(f"Gave {count} commands.{f' Wrote {out}.' if out else ''}")
        return
    known, tables, seen = predictor.info.signal.classes, [], []
    for trials in read_for(predictor.info, data, options, step):
        for note in trials.notes:
            aside(note)
        seen.append(predictor.info.seen.knows(trials, whole_blocks=False))
        tables.append(Table(trials.origin, trials.labels, predictor.answer(trials, align, fill_missing)))
    channels = predictor.info.signal.channels
    answers = Answers.joined([table.answers for table in tables])
    for remark in answers.remarks(channels):
        warn(remark)
    text = predictions_csv(known, channels, tables)
    write_text(out, text) if out else sys.stdout.write(text)
    truth = np.concatenate([table.labels for table in tables])
    matches = (truth == answers.labels(known)) & is_answered(answers.probabilities)
    scored, old = np.isin(truth, known), np.concatenate(seen)
    agreement = f"; {matches.sum()} of {scored.sum()} match their labels" if scored.any() else ""
    aside(
        f"Predicted {len(truth)} trials with alignment "
        f"{align or predictor.info.align}{agreement}.{f' Wrote {out}.' if out else ''}"
    )
    if old.any():
        new = scored & ~old
        rest = f" Of the others, {matches[new].sum()} of {new.sum()} match." if new.any() else ""
        aside(f"{old.sum()} of the {len(old)} trials are known to the model from training, so this is no score.{rest}")
    elif not predictor.info.seen.complete and scored.any():
        warn(f"This model {UNVOUCHED}.")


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
    say(f"Next      {command('predict', out)} DATA{' --commands' * bool(source.info.commands)}")
