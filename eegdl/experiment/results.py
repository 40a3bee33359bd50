"""Writing a run's results. The model is on disk before anything is drawn."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from eegdl.data.trials import Trials
from eegdl.deploy.predictions import predictions_csv
from eegdl.errors import warn
from eegdl.experiment.folder import RunFolder, write_json
from eegdl.files import write_text
from eegdl.metrics.outcome import Outcome
from eegdl.metrics.results import Evaluation
from eegdl.report.changes import some_of
from eegdl.report.helper import ahead
from eegdl.report.patterns import spatial_patterns


def write_predictions(folder: Path, outcome: Outcome) -> None:
    trials, index = outcome.trials, outcome.index
    table = trials.origin[index], trials.labels[index], outcome.probabilities
    write_text(folder / "predictions.csv", predictions_csv(trials.classes, [table]))


def _signal_part(trials: Trials) -> Any:
    from eegdl.report.page import signal_part

    return signal_part(trials)


class Results:
    """Writes `metrics.json` and the report. What needs only the trials is drawn meanwhile, if there is a helper."""

    def __init__(self, folder: RunFolder, trials: Trials, warnings: list[str], cued: bool = True) -> None:
        self.folder, self.trials, self.warnings = folder, trials, warnings
        self.labelled = bool((trials.labels != "").any())
        self.signal_part: Callable[[], Any] | None = None
        if folder.kept:
            self.signal_part = ahead(_signal_part, some_of(trials)) if cued and self.labelled else lambda: (None, [])

    def finish(self, result: Evaluation) -> Evaluation:
        trials, path = self.trials, self.folder.path
        result = replace(
            result, data=result.data or trials.describe(), notes=list(trials.notes), warnings=list(self.warnings)
        )
        if self.signal_part is None:
            return result
        write_json(path / "metrics.json", result.to_json())
        try:
            from eegdl.report.page import run_page

            model, (changes, drawn) = result.fitted, self.signal_part()
            findings = (
                {**model.report.to_json(), "patterns": spatial_patterns(model, trials)}
                if model and self.labelled
                else {}
            )
            write_json(path / "findings.json", findings | {"changes": changes})
            write_text(path / "report.html", run_page(result.to_json(), findings, drawn))
        except Exception as error:
            warn(f"The report could not be drawn ({error!r}). The other results are complete.")
        return result
