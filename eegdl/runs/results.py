"""Writing a run's results. The model is on disk before anything is drawn."""

from pathlib import Path
from typing import Any

from eegdl.data.trials import Trials
from eegdl.decoder.model import Model
from eegdl.deploy.predictions import predictions_csv
from eegdl.errors import warn
from eegdl.evaluation.outcome import Outcome
from eegdl.files import write_text
from eegdl.runs.folder import write_json


def write_predictions(folder: Path, outcome: Outcome) -> None:
    trials, index = outcome.trials, outcome.index
    table = trials.origin[index], trials.labels[index], outcome.probabilities
    write_text(folder / "predictions.csv", predictions_csv(trials.classes, [table]))


def finish(
    folder: Path, metrics: dict[str, Any], trials: Trials, model: Model | None, warnings: list[str]
) -> dict[str, Any]:
    """Write `metrics.json` and the report, and return the metrics."""
    metrics = metrics | {"data": trials.describe(), "notes": list(trials.notes), "warnings": list(warnings)}
    write_json(folder / "metrics.json", metrics)
    try:
        from eegdl.report.analysis import describe
        from eegdl.report.page import run_page

        findings = (model.findings if model else {}) | describe(model, trials)
        write_json(folder / "findings.json", findings)
        write_text(folder / "report.html", run_page(metrics, findings))
    except Exception as error:
        warn(f"The report could not be drawn ({error!r}). The other results are complete.")
    return metrics
