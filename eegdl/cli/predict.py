"""`eegdl predict`: write a model's answers, or its commands, for recordings."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.printing import status_line, to_stderr
from eegdl.errors import EegdlError, warn

if TYPE_CHECKING:
    import numpy as np

    from eegdl.data.options import ReadOptions
    from eegdl.online.predictor import Predictor


def _write_csv(table: str, summary: str, out: Path | None) -> None:
    """Write `table` to `out`, or else to standard output. The summary goes to standard error."""
    from eegdl.files import write_text

    if out:
        write_text(out, table)
        to_stderr(f"{summary} Wrote {out}.")
    else:
        sys.stdout.write(table)
        to_stderr(summary)


def _predict_commands(
    predictor: "Predictor",
    data: list[str],
    reading: "ReadOptions",
    false_per_minute: float | None,
    align: str | None,
    out: Path | None,
) -> None:
    from eegdl.data.opening.sources import open_recordings
    from eegdl.deploy.commands import commands_in
    from eegdl.deploy.predictions import commands_csv
    from eegdl.online.decoder import OnlineOptions

    OnlineOptions.for_commands(predictor.info, false_per_minute=false_per_minute)  # its errors, before any reading
    commands_by_file = []
    for recording in open_recordings(data, predictor.info.reading(reading)):
        commands = commands_in(predictor, recording, false_per_minute, align)
        commands_by_file.append((recording.name, commands))
    n_commands = sum(len(commands) for _, commands in commands_by_file)
    _write_csv(commands_csv(commands_by_file), f"Gave {n_commands} commands.", out)


def _describe_known_trials(is_known: "np.ndarray", has_label: "np.ndarray", is_correct: "np.ndarray") -> str:
    """Say how many trials the model was trained on, and how it did on the others. Each argument is (trials,)."""
    text = f"{is_known.sum()} of the {len(is_known)} trials are known to the model from training, so this is no score."
    is_new = has_label & ~is_known
    if is_new.any():
        text += f" Of the others, {is_correct[is_new].sum()} of {is_new.sum()} match."
    return text


def _predict_trials(
    predictor: "Predictor",
    data: list[str],
    reading: "ReadOptions",
    step: float | None,
    align: str | None,
    out: Path | None,
) -> None:
    import numpy as np

    from eegdl.data.checks.seen import UNVOUCHED
    from eegdl.deploy.inputs import read_for
    from eegdl.deploy.predictions import Table, predictions_csv
    from eegdl.metrics.scores import score
    from eegdl.metrics.under_chance import hint, is_far_under_chance
    from eegdl.online.answers import Answers, is_answered

    info = predictor.info
    classes = info.signal.classes
    tables = []
    known_masks = []
    for trials in read_for(info, data, reading, step):
        for note in trials.notes:
            to_stderr(note)
        known_masks.append(info.seen.knows(trials, whole_blocks=False))
        tables.append(Table(trials.origin, trials.labels, predictor.answer(trials, align, reading.fill_missing)))
    answers = Answers.joined([table.answers for table in tables])
    for remark in answers.remarks(info.signal.channels):
        warn(remark)

    labels = np.concatenate([table.labels for table in tables])
    has_label = np.isin(labels, classes)
    is_correct = (labels == answers.labels(classes)) & is_answered(answers.probabilities)
    summary = f"Predicted {len(labels)} trials with alignment {align or info.align}"
    if has_label.any():
        summary += f"; {is_correct.sum()} of {has_label.sum()} match their labels"
    _write_csv(predictions_csv(classes, info.signal.channels, tables), f"{summary}.", out)

    if has_label.any():
        blocks = np.concatenate([table.origin.blocks() + len(labels) * k for k, table in enumerate(tables)])
        targets = np.array([classes.index(label) for label in labels[has_label].tolist()])
        scores = score(targets, answers.probabilities[has_label], classes, len(np.unique(blocks[has_label])))
        if is_far_under_chance(scores.accuracy, scores.kappa, scores.n_independent):
            warn(hint(f"{scores.accuracy:.1%} match their labels"))

    is_known = np.concatenate(known_masks)
    if is_known.any():
        to_stderr(_describe_known_trials(is_known, has_label, is_correct))
    elif has_label.any() and not info.seen.complete:
        warn(f"This model {UNVOUCHED}.")


@options.with_shared(options.READING)
def predict(
    model: options.ModelPath,
    data: options.Data = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Where to write; by default, standard output.")] = None,
    align: options.Align = None,
    step: options.Step = None,
    commands: Annotated[bool, Option("--commands", help="Write a self-paced model's commands instead.")] = False,
    false_per_minute: options.Budget = None,
    fill_missing: options.FillMissing = False,
    device: options.Device = "cpu",
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Predict each trial, or each step of a sliding window.

    MODEL is a run folder, model file, checkpoint or export. DATA is files, folders or globs. A window slides where
    there are no cues, or with --step.
    """
    reading = options.read_options(shared, fill_missing)
    from eegdl.deploy.predictions import check_target
    from eegdl.deploy.runtime import open_predictor

    if not data:
        raise EegdlError("Give the recordings to predict after MODEL.")
    if (commands and step is not None) or (false_per_minute is not None and not commands):
        raise EegdlError("--false-per-minute goes with --commands, and --step without it.")
    if out:
        check_target(out)
    with status_line("Loading the model..."):
        predictor = open_predictor(model, trust, device)
    if commands:
        cue_flags = {name: shared[name] for name in ("events", "classes", "window", "labels")}
        options.warn_of_unused(cue_flags, "--commands uses no cue, and the model's own window")
        _predict_commands(predictor, data, reading, false_per_minute, align, out)
    else:
        _predict_trials(predictor, data, reading, step, align, out)
