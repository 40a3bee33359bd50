"""`eegdl tune`: search on the training trials, then score on trials that the search never saw."""

import contextlib
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from optuna.trial import FrozenTrial

from eegdl import usercode
from eegdl.config.catalog import as_first_released
from eegdl.config.schema import Config
from eegdl.config.training import Training
from eegdl.config.trust import all_code
from eegdl.data.splits import Split, inner_splits
from eegdl.decoder.checks import check_model
from eegdl.decoder.fitting import view
from eegdl.errors import EegdlError, recorded_warnings, warn
from eegdl.experiment.data import Given, HoldOut, RunData, Tell, choose_test, load_data, pool_for, silent
from eegdl.experiment.folder import RunFolder, write_config
from eegdl.experiment.loop import run_folds
from eegdl.experiment.results import Results
from eegdl.experiment.train import fit_and_test, score_and_fit
from eegdl.metrics.results import Evaluation
from eegdl.training.devices import each_device
from eegdl.training.workspace import Workspace
from eegdl.tuning.samplers import check_sampler
from eegdl.tuning.search import Search, summary
from eegdl.tuning.space import Space
from eegdl.tuning.storage import is_first_release, storage_errors
from eegdl.tuning.wide_window import read_window, same_cues, same_hold_out, widest


@dataclass(frozen=True)
class Plan:
    trials: int = 50
    sampler: str = "bga"
    space: Path | Mapping[str, Any] | None = None
    storage: str | None = None
    study: str = "eegdl"
    timeout: float | None = None
    folds: int = 3
    single: bool = False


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


def _own_models(config: Config, data: RunData, held: HoldOut, folds: int) -> float | None:
    """The accuracy on the test trials when each subject has a model of their own.

    It is trained on their training trials, or where the search has not seen them, on folds of their test trials.
    """
    trials, subjects, splits = view(held.everything, config), held.everything.origin.subject, []
    for subject in np.unique(subjects[held.split.test]):
        train, test = (side[subjects[side] == subject] for side in (held.split.train, held.split.test))
        if len(set(trials.labels[train])) > 1:
            splits.append(Split(str(subject), train, test))
        else:
            with contextlib.suppress(EegdlError):  # too few for folds
                splits += [
                    Split(s.name, test[s.train], test[s.test]) for s in inner_splits(trials[test], folds, config.seed)
                ]
    if not splits:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        pool = data.pool and view(data.pool, config)
        return float(run_folds([config], trials, splits, Path(scratch), pool=pool)[0].hits.mean())


def run_tuning(
    config: Config, plan: Plan, folder: RunFolder, tell: Tell = silent, given: Given | None = None
) -> Evaluation:
    """With several devices, each runs trials of the one study. The final fit takes the first, and starts anew."""
    check_sampler(plan.sampler)
    if config.data.init:
        raise EegdlError("tune starts from no model: data.init is for train.")
    if config.commands:
        raise EegdlError("tune searches on cued trials. Compare self-paced settings with `evaluate --self-paced`.")
    anew = (folder.overwrite or folder.numbered) and not plan.storage
    if is_old := not anew and is_first_release(plan.storage, folder.path, plan.study):
        config = as_first_released(config)
    devices, folder.resume = each_device(config.training), False
    config = config.with_training(devices=1)
    with recorded_warnings() as warnings:
        data = load_data(config, tell, given)
        check_model(config, data.trials, with_pool=data.pool is not None)
        if (held := choose_test(data, config.seed)) is None:
            raise EegdlError("There are too few separate trials to tune on. Record more.")
        wide = None if plan.space is not None or is_old else widest(config, data, held.train)
        trials, pool = wide.trials if wide else held.train, pool_for(wide or data, held.test)
        space = Space.load(plan.space, config, trials, pool is not None, data.trials.window)
        if plan.sampler == "cmaes" and space.only_choices:
            warn("CMA-ES adapts to ranges, and this space has only lists of choices. --sampler tpe or bga suits those.")
        search = Search(space, trials, pool, plan.folds, across=is_old)
        folder.begin(config, data.fingerprint())
        writer = Results(folder, data.trials, warnings)
        with storage_errors(plan.storage):
            study = search.open(folder.path, plan.storage, plan.study, plan.sampler)
        whose = f" of {len(search.subjects)} subjects, each on their own folds," * search.by_subject
        tell(f"Searching on {len(trials)} trials{whose} with {plan.sampler}; {held.split.name} stays unseen.")
        objects = usercode.given_objects(all_code(config))
        joblib.Parallel(len(devices))(
            joblib.delayed(_work)(search, plan, folder.path, d, tell, objects) for d in devices
        )
        with storage_errors(plan.storage):
            best, choice = search.best(study, plan.single)
            tuning = summary(study, choice, space) | {"sampler": plan.sampler}
        write_config(folder.path / "best.yaml", best)
        own_data, own_held = data, held
        if wide and best.data.window:
            own_held = same_hold_out(own_data := read_window(best, best.data.window), held)
            held = replace(held, split=replace(held.split, test=held.split.test[same_cues(held.test, own_held.test)]))
        writer.trials = own_data.trials
        result = score_and_fit(best, own_data, own_held, folder, tell)
        untuned = result if best == config else fit_and_test(config, data, held, Workspace())[1].evaluation("", "")
        kept = {key: untuned.to_json()[key] for key in ("accuracy", "balanced_accuracy", "kappa", "interval")}
        if search.by_subject:
            tuned = _own_models(best, own_data, own_held, plan.folds)
            plain = tuned if best == config else _own_models(config, data, held, plan.folds)
            tuning["own_models"] = tuned and {"tuned": tuned, "untuned": plain}
        return writer.finish(replace(result, untuned=kept, tuning=tuning))
