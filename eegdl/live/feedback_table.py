"""`feedback.csv`: each trial's prediction as it was given live."""

import csv
import io
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from pathlib import Path

from eegdl import limits
from eegdl.data.finding import FEEDBACK_COLUMNS
from eegdl.deploy.predictions import as_text
from eegdl.errors import EegdlError
from eegdl.files import read_text, write_text
from eegdl.live.trials import LiveTrial
from eegdl.online.answers import NO_ANSWER


class FeedbackTable:
    """The rows that earlier sessions left in that file stay, also if they had other classes."""

    def __init__(self, path: Path, classes: Sequence[str], is_simulated: bool, background: Executor) -> None:
        self.path = path
        self._classes = classes
        self._is_simulated = is_simulated
        self._background = background
        self._writing: Future[None] | None = None
        self._written_states: list[tuple[str, bool]] = []
        self._earlier_rows: list[dict[str, str]] = []
        columns = list(FEEDBACK_COLUMNS)
        if path.exists():
            reader = csv.DictReader(io.StringIO(read_text(path, limits.LABEL_BYTES)))
            self._earlier_rows = list(reader)
            if list(reader.fieldnames or [])[: len(columns)] != columns or any(None in r for r in self._earlier_rows):
                raise EegdlError(f"{path} exists, and is not as eegdl record wrote it. Move it, or give another --out.")
            columns = [name for name in reader.fieldnames or [] if name != "remark"]
        self._columns = list(dict.fromkeys([*columns, *(f"p_{name}" for name in classes), "remark"]))

    def _row(self, trial: LiveTrial, number: int) -> dict[str, str]:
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

    def _text(self, trials: Sequence[LiveTrial]) -> str:
        out = io.StringIO()
        writer = csv.DictWriter(out, self._columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._earlier_rows)
        for file in dict.fromkeys(trial.file for trial in trials):
            in_file = [trial for trial in trials if trial.file is file]
            writer.writerows(self._row(trial, number) for number, trial in enumerate(in_file))
        return out.getvalue()

    def update(self, trials: Sequence[LiveTrial]) -> None:
        """Write it anew in the background if a trial has changed, or if the last attempt failed."""
        if self._writing and not self._writing.done():
            return
        states = [(trial.spoilt_by, trial.prediction is None) for trial in trials]
        if states != self._written_states or (self._writing and self._writing.exception()):
            self._written_states = states
            self._writing = self._background.submit(write_text, self.path, self._text(trials))

    def finish(self, trials: Sequence[LiveTrial]) -> None:
        """Wait until it is written, or raise an EegdlError."""
        if trials:
            self._background.submit(write_text, self.path, self._text(trials)).result()
