"""Writes the text of `predictions.csv` and `commands.csv`."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.states import describe_trial, failed_names
from eegdl.data.trials import Origin
from eegdl.errors import EegdlError
from eegdl.online.answers import Answers, is_answered
from eegdl.online.commands import Command

# How the two kinds of file begin.
_HEADER_STARTS = (b"file,trial,onset,label,predicted,", b"file,time,command,confidence\n")


class Table(NamedTuple):
    """Rows of predictions: where each trial came from, its true label, and what the model gave."""

    origin: Origin
    labels: np.ndarray
    answers: Answers


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula. A signed number stays as it is."""
    starts_like_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    if starts_like_formula and not re.fullmatch(r"[+-]\d+(\.\d+)?", cell):
        return f"'{cell}"
    return cell


def _rows(table: Table, classes: Sequence[str], channels: Sequence[str], with_failures: bool) -> Iterator[list[object]]:
    origin = table.origin
    answers = table.answers
    has_answer = is_answered(answers.probabilities)
    for i, predicted in enumerate(answers.labels(classes)):
        row = [
            as_text(str(origin.file[i])),
            origin.trial[i],
            f"{origin.onset[i]:.4f}",
            as_text(str(table.labels[i])),
            as_text(str(predicted)),
        ]
        row += [f"{probability:.7f}" for probability in answers.probabilities[i]]
        if with_failures:
            filled = ""
            if has_answer[i]:
                filled = ";".join(failed_names(channels, answers.states[i]))
            row += [as_text(filled), describe_trial(channels, answers.states[i])]
        yield row


def predictions_csv(classes: Sequence[str], channels: Sequence[str], tables: Sequence[Table]) -> str:
    """Return CSV with a row for each trial. One with equal probabilities is predicted as `none`.

    The columns `filled` and `reason` are added only if an electrode has failed.
    """
    has_failures = any(table.answers.states.any() for table in tables)
    header = ["file", "trial", "onset", "label", "predicted"]
    header += [f"p_{name}" for name in classes]
    if has_failures:
        header += ["filled", "reason"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for table in tables:
        writer.writerows(_rows(table, classes, channels, has_failures))
    return text.getvalue()


def commands_csv(files: Iterable[tuple[str, Sequence[Command]]]) -> str:
    """Return CSV with a row for each command, given each file's name and its commands."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["file", *Command._fields])
    for file, commands in files:
        for time, name, confidence in commands:
            writer.writerow([as_text(file), f"{time:.4f}", as_text(name), f"{confidence:.4f}"])
    return text.getvalue()


def with_seeds(tables: Mapping[int, str]) -> str:
    """Join the CSV of several seeds into one, whose last column is `seed`."""
    readers = {seed: csv.DictReader(io.StringIO(table, newline="")) for seed, table in tables.items()}
    header = max((reader.fieldnames or () for reader in readers.values()), key=len)
    text = io.StringIO()
    writer = csv.DictWriter(text, [*header, "seed"], lineterminator="\n")
    writer.writeheader()
    for seed, reader in readers.items():
        writer.writerows(row | {"seed": seed} for row in reader)
    return text.getvalue()


def check_target(path: Path) -> None:
    """Refuse to replace any file but an empty one or earlier predictions: recordings are CSV files too."""
    if not path.is_file() or path.stat().st_size == 0:
        return
    with path.open("rb") as handle:
        beginning = handle.read(max(map(len, _HEADER_STARTS)))
    if not beginning.startswith(_HEADER_STARTS):
        raise EegdlError(f"{path} exists and is not a file of predictions. Give another --out.")
