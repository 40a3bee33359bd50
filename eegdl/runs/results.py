"""Writing a run's results. The model is on disk before anything is drawn."""

from dataclasses import replace
from pathlib import Path

from eegdl.data.trials import Trials
from eegdl.deploy.predictions import predictions_csv
from eegdl.errors import warn
from eegdl.evaluation.outcome import Outcome
from eegdl.evaluation.results import Evaluation
from eegdl.files import write_text
from eegdl.runs.folder import RunFolder, write_json


def write_predictions(folder: Path, outcome: Outcome) -> None:
    trials, index = outcome.trials, outcome.index
    table = trials.origin[index], trials.labels[index], outcome.probabilities
    write_text(folder / "predictions.csv", predictions_csv(trials.classes, [table]))


def finish(folder: RunFolder, result: Evaluation, trials: Trials, warnings: list[str]) -> Evaluation:
    """Write `metrics.json` and the report."""
    result = replace(result, data=trials.describe(), notes=list(trials.notes), warnings=list(warnings))
    if not folder.kept:
        return result
    write_json(folder.path / "metrics.json", result.to_json())
    try:
        from eegdl.report.analysis import describe
        from eegdl.report.page import run_page

        model = result.decoder.model_ if result.decoder else None
        findings = (model.report.to_json() if model else {}) | describe(model, trials)
        write_json(folder.path / "findings.json", findings)
        write_text(folder.path / "report.html", run_page(result.to_json(), findings))
    except Exception as error:
        warn(f"The report could not be drawn ({error!r}). The other results are complete.")
    return result
