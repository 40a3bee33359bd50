"""`feedback.csv`: each trial's prediction as it was given live."""

import csv
import io
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from itertools import groupby
from pathlib import Path

from eegdl import limits
from eegdl.data.opening.finding import FEEDBACK_COLUMNS
from eegdl.deploy.predictions import as_text
from eegdl.errors import EegdlError
from eegdl.files import read_text, write_text
from eegdl.live.trials import LiveTrial
from eegdl.online.answers import NO_ANSWER

Row = dict[str, str]


def _read_rows(path: Path) -> list[Row]:
    if not path.exists():
        return []
    reader = csv.DictReader(io.StringIO(read_text(path, limits.LABEL_BYTES)))
    rows = list(reader)
    if tuple(reader.fieldnames or ())[: len(FEEDBACK_COLUMNS)] != FEEDBACK_COLUMNS or any(None in row for row in rows):
        raise EegdlError(f"{path} exists, and is not as eegdl record wrote it. Move it, or give another --out.")
    return rows


def _write_rows(path: Path, ours: list[Row]) -> None:
    """The rows of other recordings stay, also if they had other classes, or are still going on."""
    files = {row["file"] for row in ours}
    rows = [row for row in _read_rows(path) if row["file"] not in files] + ours
    columns = dict.fromkeys(name for row in rows for name in row if name != "remark")
    out = io.StringIO()
    writer = csv.DictWriter(out, [*columns, "remark"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, out.getvalue())


class FeedbackTable:
    def __init__(self, path: Path, classes: Sequence[str], is_simulated: bool, background: Executor) -> None:
        _read_rows(path)  # to refuse a file that is not ours
        self.path = path
        self._classes = classes
        self._is_simulated = is_simulated
        self._background = background
        self._writing: Future[None] | None = None
        self._written_states: list[tuple[str, bool]] = []

    def _row(self, trial: LiveTrial, number: int) -> Row:
        prediction = trial.prediction
        remarks = [
            "simulated" if self._is_simulated else "",
            f"spoilt: {trial.spoilt_by}" if trial.spoilt_by else "",
            prediction.remark if prediction else "no feedback",
        ]
        even = [1 / len(self._classes)] * len(self._classes)
        probabilities = zip(self._classes, prediction.probabilities if prediction else even, strict=True)
        return {
            "file": trial.file.path.name,
            "trial": str(number),
            "onset": f"{trial.file.seconds_at(trial.slot):.4f}",
            "label": as_text(trial.label),
            "predicted": as_text(prediction.label(self._classes)) if prediction else NO_ANSWER,
            **{f"p_{name}": f"{probability:.7f}" for name, probability in probabilities},
            "remark": "; ".join(filter(None, remarks)),
        }

    def _write(self, trials: Sequence[LiveTrial]) -> Future[None]:
        rows = []
        for _, of_one_file in groupby(trials, lambda trial: trial.file):
            rows += [self._row(trial, number) for number, trial in enumerate(of_one_file)]
        return self._background.submit(_write_rows, self.path, rows)

    def update(self, trials: Sequence[LiveTrial]) -> None:
        """Write it anew in the background if a trial has changed, or if the last attempt failed."""
        if self._writing and not self._writing.done():
            return
        states = [(trial.spoilt_by, trial.prediction is None) for trial in trials]
        if states != self._written_states or (self._writing and self._writing.exception()):
            self._written_states = states
            self._writing = self._write(trials)

    def finish(self, trials: Sequence[LiveTrial]) -> None:
        """Wait until it is written, or raise an EegdlError."""
        if trials:
            self._write(trials).result()
