"""Keeps a study from replacing another study's model, and from starting over unnoticed."""

import json
from pathlib import Path

import optuna

from eegdl import limits
from eegdl.config.record import redact
from eegdl.config.request import Request
from eegdl.errors import EegdlError, warn
from eegdl.experiment.folder import RunFolder
from eegdl.files import read_text

_VALUE_TOLERANCE = 1e-6


def _made_the_model(study: optuna.Study | None, folder: Path) -> bool:
    """Return whether the study has every complete trial that the folder's results list, with the same value."""
    if study is None:
        return False
    try:
        metrics = json.loads(read_text(folder / "metrics.json", limits.LABEL_BYTES))
        history = metrics["tuning"]["history"]
    except (ValueError, KeyError):  # it was stopped before it wrote them
        return True
    values = {trial.number: trial.value or 0 for trial in study.get_trials(deepcopy=False)}
    complete = [row for row in history if row["state"] == "complete"]
    return all(abs(values.get(row["trial"], 0) - row["value"]) < _VALUE_TOLERANCE for row in complete)


def guard_folder(folder: RunFolder, study: optuna.Study | None, request: Request) -> None:
    """Refuse a folder that holds another study's model, or whose study has left its recorded storage.

    study: the one that the request names, if it exists already.
    """
    name = request.config.tuning.study
    url = request.config.tuning.storage
    has_nothing_to_resume = folder.resume and study is None
    if has_nothing_to_resume and url and not request.given_under("tuning.storage"):
        raise EegdlError(f"The study '{name}' is no longer in {redact(url, url)}. Give --storage, if it has moved.")
    holds_a_model = not folder.starts_anew and (folder.path / "model.eegdl").exists()
    if holds_a_model and not _made_the_model(study, folder.path):
        raise EegdlError(
            f"{folder.path} holds the model of another study, which the study '{name}' would replace. To go on with "
            "that one, give its --storage and --study. Otherwise give another --out, or add --overwrite."
        )
    if has_nothing_to_resume:
        warn(f"There is no study '{name}' to resume, so one is begun. If it is in another storage, give --storage.")
