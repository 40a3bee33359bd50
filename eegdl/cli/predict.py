"""`eegdl predict`: a model's answers, or its commands, for recordings."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.printing import aside, meanwhile
from eegdl.errors import EegdlError, warn

if TYPE_CHECKING:
    import numpy as np

    from eegdl.data.options import ReadOptions
    from eegdl.online.predictor import Predictor


def _deliver(table: str, summary: str, out: Path | None) -> None:
    from eegdl.files import write_text

    if out:
        write_text(out, table)
        aside(f"{summary} Wrote {out}.")
    else:
        sys.stdout.write(table)
        aside(summary)


def _predict_commands(
    predictor: "Predictor",
    data: list[str],
    options: "ReadOptions",
    budget: float | None,
    align: str | None,
    out: Path | None,
) -> None:
    from eegdl.data.opening.sources import open_recordings
    from eegdl.deploy.commands import command_rule, commands_in
    from eegdl.deploy.predictions import commands_csv

    command_rule(predictor, budget)  # refuses a cued model before any file is read
    recordings = open_recordings(data, predictor.info.reading(options))
    by_file = [(recording.name, commands_in(predictor, recording, budget, align)) for recording in recordings]
    n_commands = sum(len(commands) for _, commands in by_file)
    _deliver(commands_csv(by_file), f"Gave {n_commands} commands.", out)


def _tell_of_known_trials(is_known: "np.ndarray", has_label: "np.ndarray", matches: "np.ndarray") -> None:
    """Each argument marks some of the trials."""
    text = f"{is_known.sum()} of the {len(is_known)} trials are known to the model from training, so this is no score."
    if (is_new := has_label & ~is_known).any():
        text += f" Of the others, {matches[is_new].sum()} of {is_new.sum()} match."
    aside(text)


def _predict_trials(
    predictor: "Predictor",
    data: list[str],
    options: "ReadOptions",
    step: float | None,
    align: str | None,
    out: Path | None,
) -> None:
    import numpy as np

    from eegdl.data.checks.seen import UNVOUCHED
    from eegdl.deploy.inputs import read_for
    from eegdl.deploy.predictions import Table, predictions_csv
    from eegdl.online.answers import Answers, is_answered

    info = predictor.info
    classes = info.signal.classes
    tables = []
    known_parts = []
    for trials in read_for(info, data, options, step):
        for note in trials.notes:
            aside(note)
        known_parts.append(info.seen.knows(trials, whole_blocks=False))
        tables.append(Table(trials.origin, trials.labels, predictor.answer(trials, align, options.fill_missing)))
    answers = Answers.joined([table.answers for table in tables])
    for remark in answers.remarks(info.signal.channels):
        warn(remark)

    labels = np.concatenate([table.labels for table in tables])
    has_label = np.isin(labels, classes)
    matches = (labels == answers.labels(classes)) & is_answered(answers.probabilities)
    summary = f"Predicted {len(labels)} trials with alignment {align or info.align}"
    if has_label.any():
        summary += f"; {matches.sum()} of {has_label.sum()} match their labels"
    _deliver(predictions_csv(classes, info.signal.channels, tables), f"{summary}.", out)

    if (is_known := np.concatenate(known_parts)).any():
        _tell_of_known_trials(is_known, has_label, matches)
    elif has_label.any() and not info.seen.complete:
        warn(f"This model {UNVOUCHED}.")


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
    from eegdl.deploy.predictions import check_target
    from eegdl.deploy.runtime import open_predictor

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
        _predict_commands(predictor, data, options, false_per_minute, align, out)
    else:
        _predict_trials(predictor, data, options, step, align, out)
