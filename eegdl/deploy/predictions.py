"""`predictions.csv` and `commands.csv`."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.states import describe_trial, failed_names
from eegdl.data.trials import Origin
from eegdl.errors import EegdlError
from eegdl.online.answers import Answers, is_answered
from eegdl.online.commands import Command


class Table(NamedTuple):
    """Some trials: where each came from, its true label, and what the model gave."""

    origin: Origin
    labels: np.ndarray
    answers: Answers


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if formula and not re.fullmatch(r"[+-]\d+(\.\d+)?", cell) else cell


def predictions_csv(classes: Sequence[str], channels: Sequence[str], tables: Sequence[Table]) -> str:
    """A trial with equal probabilities is predicted as `none`.

    The columns `filled` and `reason` are added only if an electrode has failed, so a sound recording's has the others.
    """
    has_failures = any(table.answers.states.any() for table in tables)
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    header = ["file", "trial", "onset", "label", "predicted", *(f"p_{name}" for name in classes)]
    writer.writerow([*header, "filled", "reason"] if has_failures else header)
    for origin, labels, answers in tables:
        answered = is_answered(answers.probabilities)
        for i, predicted in enumerate(answers.labels(classes)):
            file, label, predicted = (as_text(str(cell)) for cell in (origin.file[i], labels[i], predicted))
            row = [file, origin.trial[i], f"{origin.onset[i]:.4f}", label, predicted]
            row += [f"{p:.7f}" for p in answers.probabilities[i]]
            if has_failures:
                filled = failed_names(channels, answers.states[i]) if answered[i] else ()
                row += [as_text(";".join(filled)), describe_trial(channels, answers.states[i])]
            writer.writerow(row)
    return out.getvalue()


def commands_csv(files: Iterable[tuple[str, Sequence[Command]]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["file", *Command._fields])
    for file, commands in files:
        writer.writerows([as_text(file), f"{time:.4f}", as_text(name), f"{sure:.4f}"] for time, name, sure in commands)
    return out.getvalue()


def check_target(path: Path) -> None:
    """Earlier predictions may be replaced, but nothing else: recordings are CSV files too."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as handle:
            if not handle.read(40).startswith(
                (b"file,trial,onset,label,predicted,", b"file,time,command,confidence\n")
            ):
                raise EegdlError(f"{path} exists and is not a file of predictions. Give another --out.")
