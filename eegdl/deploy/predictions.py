"""`predictions.csv` and `commands.csv`."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from eegdl.data.trials import Origin
from eegdl.errors import EegdlError
from eegdl.online.commands import Command

Table = tuple[Origin, np.ndarray, np.ndarray]  # origins, labels and probabilities


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if formula and not re.fullmatch(r"[+-]\d+(\.\d+)?", cell) else cell


def predictions_csv(classes: Sequence[str], tables: Iterable[Table]) -> str:
    """A trial with equal probabilities, as one with a dead electrode gets, is predicted as `none`."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["file", "trial", "onset", "label", "predicted", *(f"p_{name}" for name in classes)])
    for origin, labels, probabilities in tables:
        for i, row in enumerate(probabilities):
            predicted = classes[row.argmax()] if np.ptp(row) else "none"
            file, label, predicted = (_as_text(str(cell)) for cell in (origin.file[i], labels[i], predicted))
            writer.writerow(
                [file, origin.trial[i], f"{origin.onset[i]:.4f}", label, predicted, *(f"{p:.7f}" for p in row)]
            )
    return out.getvalue()


def commands_csv(files: Iterable[tuple[str, Sequence[Command]]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["file", *Command._fields])
    for file, commands in files:
        writer.writerows(
            [_as_text(file), f"{time:.4f}", _as_text(name), f"{sure:.4f}"] for time, name, sure in commands
        )
    return out.getvalue()


def check_target(path: Path) -> None:
    """Earlier predictions may be replaced, but nothing else: recordings are CSV files too."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as handle:
            if not handle.read(40).startswith(
                (b"file,trial,onset,label,predicted,", b"file,time,command,confidence\n")
            ):
                raise EegdlError(f"{path} exists and is not a file of predictions. Give another --out.")
