"""`eegdl tune`: search on the training trials, then score on trials that the search never saw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
from optuna.trial import FrozenTrial

from eegdl import usercode
from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.trust import all_code
from eegdl.decoder.checks import check_model
from eegdl.errors import EegdlError, recorded_warnings
from eegdl.evaluation.results import Evaluation
from eegdl.runs.data import Given, Tell, choose_test, load_data, pool_for, silent
from eegdl.runs.folder import RunFolder, write_config
from eegdl.runs.results import Results
from eegdl.runs.train import fit_and_test, score_and_fit
from eegdl.training.devices import each_device
from eegdl.training.workspace import Workspace
from eegdl.tuning.search import Search, check_sampler, summary
from eegdl.tuning.space import Space
from eegdl.tuning.storage import storage_errors


@dataclass(frozen=True)
class Plan:
    trials: int = 50
    sampler: str = "tpe"
    space: Path | Mapping[str, Any] | None = None
    storage: str | None = None
    study: str = "eegdl"
    timeout: float | None = None
    folds: int = 3


def _line(trial: FrozenTrial) -> str:
    state = trial.state.name.lower()
    if state == "complete":
        return f"Trial {trial.number}: {trial.value:.3f}, inner accuracy {trial.user_attrs['accuracy']:.1%}"
    return f"Trial {trial.number}: {'pruned' if state == 'pruned' else 'failed. ' + trial.user_attrs['error']}"


def _work(search: Search, plan: Plan, folder: Path, device: Training, tell: Tell, objects: dict[str, Any]) -> None:
    """One worker of a study, on one device."""
    usercode.adopt(objects)
    with storage_errors(plan.storage):
        study = search.open(folder, plan.storage, plan.study, plan.sampler)
        search.run(study, plan.trials, plan.timeout, lambda trial: tell(_line(trial)), device.device)


def run_tuning(
    config: Config, plan: Plan, folder: RunFolder, tell: Tell = silent, given: Given | None = None
) -> Evaluation:
    """With several devices, each runs trials of the one study. The final fit takes the first, and starts anew."""
    check_sampler(plan.sampler)
    if config.data.init:
        raise EegdlError("tune starts from no model: data.init is for train.")
    if config.commands:
        raise EegdlError("tune searches on cued trials. Compare self-paced settings with `evaluate --self-paced`.")
    config = folder.continued(config)
    devices, folder.resume = each_device(config.training), False
    config = config.with_training(devices=1)
    with recorded_warnings() as warnings:
        data = load_data(config, tell, given)
        check_model(config, data.trials, with_pool=data.pool is not None)
        if (held := choose_test(data, config.seed)) is None:
            raise EegdlError("There are too few separate trials to tune on. Record more.")
        pool = pool_for(data, held.test)
        search = Search(Space.load(plan.space, config, held.train, pool is not None), held.train, pool, plan.folds)
        folder.begin(config, data.fingerprint())
        writer = Results(folder, data.trials, warnings)
        with storage_errors(plan.storage):
            study = search.open(folder.path, plan.storage, plan.study, plan.sampler)
        tell(f"Searching on {len(held.split.train)} trials with {plan.sampler}; {held.split.name} stays unseen.")
        objects = usercode.given_objects(all_code(config))
        joblib.Parallel(len(devices))(
            joblib.delayed(_work)(search, plan, folder.path, d, tell, objects) for d in devices
        )
        with storage_errors(plan.storage):
            best, history = search.best(study), summary(study)
        write_config(folder.path / "best.yaml", best)
        result = score_and_fit(best, data, held, folder, tell)
        untuned = result if best == config else fit_and_test(config, data, held, Workspace())[1].evaluation("", "")
        kept = {key: untuned.to_json()[key] for key in ("accuracy", "balanced_accuracy", "kappa", "interval")}
        return writer.finish(replace(result, untuned=kept, tuning=history | {"sampler": plan.sampler}))
