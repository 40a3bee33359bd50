"""`eegdl train`: an honest score, then one model."""

from dataclasses import replace
from typing import Any

from eegdl.decoder.config import Config
from eegdl.decoder.fitting import check_model, fit_model, view
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import save_model
from eegdl.errors import recorded_warnings
from eegdl.evaluation.eyes import eye_check
from eegdl.evaluation.folds import held_out_probabilities
from eegdl.evaluation.outcome import Outcome
from eegdl.evaluation.timing import timing_check
from eegdl.runs.data import Exam, RunData, Tell, choose_test, load_data, pool_for
from eegdl.runs.folder import RunFolder
from eegdl.runs.results import finish, write_predictions
from eegdl.training.devices import is_main_process, resolve_device
from eegdl.training.workspace import Workspace


def sit_exam(config: Config, data: RunData, exam: Exam, workspace: Workspace) -> tuple[Model, Outcome]:
    """Fit on the exam's training side alone, and predict its test side."""
    train, test = view(exam.train, config), view(exam.test, config)
    model = fit_model(config, train, pool=pool_for(data, test), init=data.init, workspace=workspace)
    probabilities, inherited = held_out_probabilities(model, test), data.init.card.signal.classes if data.init else ()
    return model, Outcome(model.card.model, model.card.align, exam.everything, [exam.split], probabilities, inherited)


def score_and_fit(
    config: Config, data: RunData, exam: Exam | None, folder: RunFolder, tell: Tell
) -> tuple[Model, dict[str, Any]]:
    """Save the final model and the test predictions, and return that model and its metrics."""
    workspace, outcome = Workspace(folder.path, progress=True, resume=folder.resume), None
    if exam is not None:
        tell(f"Training {config.model} on {len(exam.split.train)} trials, to test it on {exam.split.name}.")
        model, outcome = sit_exam(config, data, exam, workspace if data.test else replace(workspace, stage="holdout"))
    if data.test is None:
        tell(f"Training the final model on all {len(data.trials)} trials.")
        model = fit_model(
            config, view(data.trials, config), pool=pool_for(data, None), init=data.init, workspace=workspace
        )
    if not is_main_process(config.training):
        return model, {}
    save_model(model, folder.path / "model.eegdl")
    if model.findings["rank"] < len(model.pipeline.front.layout.channels):
        tell(
            f"The signal has rank {model.findings['rank']} of "
            f"{len(model.pipeline.front.layout.channels)}; shrinkage covers that."
        )
    if exam is None or outcome is None:
        unscored = dict.fromkeys(("accuracy", "balanced_accuracy", "kappa"))
        return model, unscored | {
            "n_trials": 0,
            "protocol": "none",
            "tested_on": "nothing",
            "model": config.model,
            "align": config.align.mode,
        }
    write_predictions(folder.path, outcome)
    metrics = outcome.metrics(exam.protocol, exam.split.name)
    return model, metrics | {"eye_check": eye_check(outcome, model.config), "selected": model.findings.get("selected")}


def train(config: Config, folder: RunFolder, tell: Tell) -> dict[str, Any]:
    """Return the metrics; nothing in the processes of a DDP job that do not write."""
    resolve_device(config.training)
    with recorded_warnings() as warnings:
        data = load_data(config, tell)
        check_model(
            data.init.config.model_copy(update={"training": config.training}) if data.init else config, data.trials
        )
        exam = choose_test(data, config.seed)
        pool_for(data, exam.test if exam else None)
        folder.begin(config, data.fingerprint())
        timing = timing_check(data.recordings, exam.train if exam else data.trials)
        model, metrics = score_and_fit(config, data, exam, folder, tell)
        vouched = data.init is None or data.init.card.seen.complete
        checks = {"timing_check": timing, "vouched": vouched}
        return finish(folder.path, metrics | checks, data.trials, model, warnings) if metrics else {}
