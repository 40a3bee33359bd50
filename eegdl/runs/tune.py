"""`eegdl tune`: search on the training trials, then score on trials that the search never saw."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optuna.trial import FrozenTrial

from eegdl.decoder.config import Config
from eegdl.decoder.fitting import check_model
from eegdl.errors import EegdlError, recorded_warnings
from eegdl.runs.data import Tell, choose_test, load_data, pool_for
from eegdl.runs.folder import RunFolder, write_config
from eegdl.runs.results import finish
from eegdl.runs.train import score_and_fit, sit_exam
from eegdl.training.workspace import Workspace
from eegdl.tuning.search import Search, check_sampler, summary
from eegdl.tuning.space import Space
from eegdl.tuning.storage import storage_errors


@dataclass(frozen=True)
class Plan:
    trials: int
    sampler: str
    space: Path | None
    storage: str | None
    study: str
    timeout: float | None
    folds: int


def _line(trial: FrozenTrial) -> str:
    state = trial.state.name.lower()
    if state == "complete":
        return f"Trial {trial.number}: {trial.value:.3f}, inner accuracy {trial.user_attrs['accuracy']:.1%}"
    return f"Trial {trial.number}: {'pruned' if state == 'pruned' else 'failed. ' + trial.user_attrs['error']}"


def tune(config: Config, plan: Plan, folder: RunFolder, tell: Tell) -> dict[str, Any]:
    check_sampler(plan.sampler)
    if config.data.init:
        raise EegdlError("tune starts from no model: data.init is for train.")
    with recorded_warnings() as warnings:
        data = load_data(config, tell)
        check_model(config, data.trials)
        if (exam := choose_test(data, config.seed)) is None:
            raise EegdlError("There are too few separate trials to tune on. Record more.")
        search = Search(Space.load(plan.space, config, exam.train), exam.train, pool_for(data, exam.test), plan.folds)
        folder.begin(config, data.fingerprint())
        with storage_errors(plan.storage):
            study = search.open(folder.path, plan.storage, plan.study, plan.sampler)
            tell(f"Searching on {len(exam.split.train)} trials with {plan.sampler}; {exam.split.name} stays unseen.")
            search.run(study, plan.trials, plan.timeout, lambda trial: tell(_line(trial)))
            best, history = search.best(study), summary(study)
        write_config(folder.path / "best.yaml", best)
        model, metrics = score_and_fit(best, data, exam, folder, tell)
        untuned = metrics if best == config else sit_exam(config, data, exam, Workspace())[1].metrics(exam.protocol, "")
        kept = {key: untuned[key] for key in ("accuracy", "balanced_accuracy", "kappa", "interval")}
        return finish(
            folder.path,
            metrics | {"untuned": kept, "tuning": history | {"sampler": plan.sampler}},
            data.trials,
            model,
            warnings,
        )
