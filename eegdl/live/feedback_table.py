"""Writes `feedback.csv`, which holds each trial's prediction as it was given live."""

import csv
import io
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from itertools import groupby
from pathlib import Path

import numpy as np

from eegdl import limits
from eegdl.data.opening.file_search import FEEDBACK_COLUMNS
from eegdl.deploy.predictions import as_text
from eegdl.errors import EegdlError
from eegdl.files import read_text, write_text
from eegdl.live.history import NO_FEEDBACK, PRACTICE, SPOILT_REMARK, history_lines
from eegdl.live.protocol import Protocol
from eegdl.live.run_files import RunNames
from eegdl.live.trials import LiveTrial, Response
from eegdl.online.answers import NO_ANSWER

Row = dict[str, str]


def _read_rows(path: Path) -> list[Row]:
    """Return the table's rows, if it exists. Refuse a file that `eegdl record` did not write."""
    if not path.exists():
        return []
    reader = csv.DictReader(io.StringIO(read_text(path, limits.LABEL_BYTES)))
    rows = list(reader)
    first_columns = tuple(reader.fieldnames or ())[: len(FEEDBACK_COLUMNS)]
    has_extra_cells = any(None in row for row in rows)  # DictReader puts them under the key None
    if first_columns != FEEDBACK_COLUMNS or has_extra_cells:
        raise EegdlError(f"{path} exists, and is not as eegdl record wrote it. Move it, or give another --out.")
    return rows


def _write_rows(path: Path, our_rows: list[Row]) -> None:
    """Replace this recording's rows. Those of others stay, also if they had other classes, or are still going on."""
    our_files = {row["file"] for row in our_rows}
    other_rows = [row for row in _read_rows(path) if row["file"] not in our_files]
    rows = other_rows + our_rows
    columns = dict.fromkeys(name for row in rows for name in row if name != "remark")
    text = io.StringIO()
    writer = csv.DictWriter(text, [*columns, "remark"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


class FeedbackTable:
    """Keeps the table in step with a recording's trials. background: where the writing is done."""

    def __init__(self, names: RunNames, protocol: Protocol, is_simulated: bool, background: Executor) -> None:
        self.path = names.folder / "feedback.csv"
        rows = _read_rows(self.path)  # which also refuses a file that is not ours
        self._earlier_rows = [row for row in rows if row["file"].startswith(f"sub-{names.subject}_")]
        self._classes = protocol.classes
        self._is_practice = protocol.is_practice
        self._is_simulated = is_simulated
        self._background = background
        self._writing: Future[None] | None = None
        self._written_states: list[tuple[str, bool, Response | None]] = []

    def _remark(self, trial: LiveTrial) -> str:
        remarks = []
        if self._is_simulated:
            remarks.append("simulated")
        if self._is_practice:
            remarks.append(PRACTICE)
        if trial.spoilt_by:
            remarks.append(f"{SPOILT_REMARK}{trial.spoilt_by}")
        if trial.prediction is None and trial.response is None:
            remarks.append(NO_FEEDBACK)
        elif trial.prediction and trial.prediction.remark:
            remarks.append(trial.prediction.remark)
        return "; ".join(remarks)

    def _answer(self, trial: LiveTrial) -> Row:
        """Return the cells from `predicted` on. In practice, that is a target's first command."""
        if self._is_practice:
            command, n_false, idle_seconds = trial.response or Response("", 0, 0.0)
            predicted = as_text(command or NO_ANSWER)
            return {"predicted": predicted, "false_commands": str(n_false), "idle_seconds": f"{idle_seconds:.2f}"}
        if trial.prediction is None:
            predicted = NO_ANSWER
            probabilities = np.full(len(self._classes), 1 / len(self._classes))
        else:
            predicted = as_text(trial.prediction.label(self._classes))
            probabilities = trial.prediction.probabilities
        by_class = zip(self._classes, probabilities, strict=True)
        return {"predicted": predicted} | {f"p_{name}": f"{probability:.7f}" for name, probability in by_class}

    def _row(self, trial: LiveTrial, number: int) -> Row:
        """Return a trial's row. number: its place in its file, from 0."""
        return {
            "file": trial.file.path.name,
            "trial": str(number),
            "onset": f"{trial.file.seconds_at(trial.slot):.4f}",
            "label": as_text(trial.label),
            **self._answer(trial),
            "remark": self._remark(trial),
        }

    def _rows(self, trials: Sequence[LiveTrial]) -> list[Row]:
        rows = []
        for _, file_trials in groupby(trials, lambda trial: trial.file):
            rows += [self._row(trial, number) for number, trial in enumerate(file_trials)]
        return rows

    def _write(self, trials: Sequence[LiveTrial]) -> Future[None]:
        return self._background.submit(_write_rows, self.path, self._rows(trials))

    def history(self, trials: Sequence[LiveTrial]) -> list[str]:
        """Return lines with the person's scores by session, this one's `trials` included; none without earlier ones."""
        return history_lines([*self._earlier_rows, *self._rows(trials)]) if self._earlier_rows else []

    def update(self, trials: Sequence[LiveTrial]) -> None:
        """Write the table anew in the background if a trial has changed, or if the last attempt failed."""
        if self._writing and not self._writing.done():
            return
        states = [(trial.spoilt_by, trial.prediction is None, trial.response) for trial in trials]
        has_failed = self._writing is not None and self._writing.exception() is not None
        if states != self._written_states or has_failed:
            self._written_states = states
            self._writing = self._write(trials)

    def finish(self, trials: Sequence[LiveTrial]) -> None:
        """Wait until the table is written, or raise an EegdlError."""
        if trials:
            self._write(trials).result()
