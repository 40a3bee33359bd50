"""`tune`: search on the training data, then score on data that the search never saw."""

import json
import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import optuna

from eegdl import limits, usercode
from eegdl.config.catalog import as_begun, flatten
from eegdl.config.record import redact
from eegdl.config.request import Request
from eegdl.config.schema import Tuning
from eegdl.config.trust import all_code
from eegdl.data.opening.dataset import Dataset
from eegdl.errors import EegdlError, recorded_warnings, warn
from eegdl.experiment.beginning import begin, corrections_of
from eegdl.experiment.execute import score, train_and_test
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.folder import RunFolder, write_config
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import Tell, checked, resolve, silent
from eegdl.experiment.results import ResultWriter
from eegdl.experiment.unused import Circumstances, unused_keys
from eegdl.files import read_text
from eegdl.metrics.results import Evaluation
from eegdl.migrate import studies
from eegdl.training.devices import each_device
from eegdl.tuning.cued import CuedObjective
from eegdl.tuning.objective import Objective
from eegdl.tuning.pace import Pace
from eegdl.tuning.samplers import check_sampler
from eegdl.tuning.search import Search
from eegdl.tuning.self_paced import SelfPacedObjective
from eegdl.tuning.storage import Storage
from eegdl.tuning.summary import summary

_UNTUNED_SCORES = ("accuracy", "balanced_accuracy", "kappa", "interval")
_UNTUNED_EVENTS = ("right", "wrong", "missed", "false_per_minute", "median_delay")


def objective_of(experiment: Experiment, as_first_released: bool = False) -> Objective:
    untuned = experiment.asked.with_training(devices=1).replacing(tuning=Tuning())
    if untuned.commands:
        return SelfPacedObjective(experiment, untuned)
    return CuedObjective(experiment, untuned, as_first_released)


def _warn_of_the_space(objective: Objective, sampler: str) -> None:
    """Of keys that have no effect with any choice or end of a range."""
    space = objective.space
    experiment = objective.experiment
    if sampler == "cmaes" and space.only_choices:
        warn("CMA-ES adapts to ranges, and this space has only lists of choices. --sampler tpe or bga suits those.")
    if space.is_default:
        return
    keys = frozenset(key for end in space.ends for key in end.given)
    reasons = []
    for config in (end.config for end in space.ends):
        variant = experiment.variant(config, experiment.first.task, experiment.scheme, experiment.final)
        request = Request(config, keys)
        try:
            reasons.append(unused_keys(request, Circumstances(variant, variant.first, {})))
        except EegdlError:  # that trial will fail alone
            reasons.append({})
    for key, reason in reasons[0].items():
        if all(key in others for others in reasons):
            warn(f"Search space: {key} has no effect: {reason}.")


def _made_the_model(study: optuna.Study | None, folder: Path) -> bool:
    """A study that goes on has every trial that the folder's results list."""
    if study is None:
        return False
    try:
        history = json.loads(read_text(folder / "metrics.json", limits.LABEL_BYTES))["tuning"]["history"]
    except (ValueError, KeyError):  # it was stopped before it wrote them
        return True
    values = {trial.number: trial.value for trial in study.get_trials(deepcopy=False)}
    complete = [row for row in history if row["state"] == "complete"]
    return all(abs((values.get(row["trial"]) or 0) - row["value"]) < 1e-6 for row in complete)


def _guard_folder(folder: RunFolder, study: optuna.Study | None, request: Request) -> None:
    name = request.config.tuning.study
    url = request.config.tuning.storage
    if folder.resume and study is None and url and not request.given_under("tuning.storage"):
        raise EegdlError(f"The study '{name}' is no longer in {redact(url, url)}. Give --storage, if it has moved.")
    if not folder.starts_anew and (folder.path / "model.eegdl").exists() and not _made_the_model(study, folder.path):
        raise EegdlError(
            f"{folder.path} holds the model of another study, which the study '{name}' would replace. To go on with "
            "that one, give its --storage and --study. Otherwise give another --out, or add --overwrite."
        )
    if folder.resume and study is None:
        warn(f"There is no study '{name}' to resume, so one is begun. If it is in another storage, give --storage.")


def _work(
    search: Search, storage: Storage, settings: Tuning, device: str, tell: Tell, objects: dict[str, Any], cwd: Path
) -> None:
    """One worker of a study, on one device."""
    os.chdir(cwd)  # joblib reuses its processes, which stay where an earlier call began
    usercode.adopt(objects)
    with storage.errors():
        study = search.open(storage, settings.sampler)
        pace = Pace(study, settings.trials, settings.timeout)
        search.run(
            study, settings.trials, settings.timeout, lambda trial: tell(search.describe(trial) + pace.remark()), device
        )


def _checked(experiment: Experiment) -> Experiment:
    entry: Entry = checked(experiment.first, experiment.splits, None)[0]
    return replace(experiment, models={entry.spec.config.model: entry})


def _untuned_scores(untuned: Experiment, tuned: Evaluation | None) -> dict[str, Any] | None:
    """tuned: the final model's result, if that is the untuned model."""
    evaluation = tuned
    if evaluation is None:
        try:
            scored = score(untuned, untuned.asked.model, Loop().run(untuned))
        except EegdlError as error:
            warn(f"The untuned model has no score. {error}")
            return None
        assert scored is not None
        evaluation = scored.evaluation
    if evaluation.commands:
        return {"accuracy": None, "commands": {key: evaluation.commands[key] for key in _UNTUNED_EVENTS}}
    return {key: evaluation.to_json()[key] for key in _UNTUNED_SCORES}


def _tune(request: Request, dataset: Dataset | None, folder: RunFolder | None, scratch: Path, tell: Tell) -> Evaluation:
    settings = request.config.tuning
    check_sampler(settings.sampler)
    for key in flatten(settings.space or {}):
        if re.search(r"\.pretrained($|\.source)", key):
            raise EegdlError(f"Search space: {key} cannot be tuned. Run a study for each pretrained model.")
    storage = Storage(settings.storage, folder.path if folder else scratch, settings.study)
    is_wiped = folder is not None and folder.starts_anew and not settings.storage
    earlier = None if is_wiped else storage.find()
    stored = earlier.user_attrs.get("eegdl") if earlier else None
    request = request.with_config(as_begun(request.config, stored["format"] if stored else None))

    experiment = resolve("tune", [request], dataset, tell=tell)
    with recorded_warnings() as warnings:
        objective = objective_of(experiment, studies.is_of_the_first_release(stored))
        _warn_of_the_space(objective, settings.sampler)
        search = Search(objective)
        if folder:
            _guard_folder(folder, earlier, request)
        if earlier:
            with storage.errors():
                search.check(earlier, corrections_of(experiment.first, experiment).of_every_fit)
        if folder:
            begin(folder, experiment)
            storage = replace(storage, folder=folder.path)  # a numbered folder has its name only now
        with storage.errors():
            study = search.open(storage, settings.sampler)

        tell(
            f"Searching on {objective.describe()} with {settings.sampler}; {experiment.scheme.tested_on} stays unseen."
        )
        objects = usercode.given_objects(all_code(experiment.asked))
        devices = each_device(experiment.asked.training)
        workers = (
            joblib.delayed(_work)(search, storage, settings, device, tell, objects, Path.cwd()) for device in devices
        )
        joblib.Parallel(len(devices))(workers)
        with storage.errors():
            best, choice = search.best(study, settings.single)
            tuning = summary(study, choice, objective) | {"sampler": settings.sampler}

        tuned, untuned = objective.final_experiments(best)
        tuned = _checked(tuned)
        untuned = replace(
            untuned, models={best.model: replace(untuned.first, spec=untuned.first.spec.on_device(devices[0]))}
        )
        if folder:
            write_config(folder.path / "best.yaml", tuned.config, tuned.first.noting_idle(best).idle_voters)
        writer = ResultWriter(folder, tuned)
        result = train_and_test(tuned, writer, tell)
        scores = _untuned_scores(untuned, result if best == objective.space.config else None)
        result = replace(result, untuned=scores, tuning=tuning | objective.further_scores(tuned, untuned))
    return writer.finish(result, warnings)


def run_study(request: Request, dataset: Dataset | None, folder: RunFolder | None, tell: Tell = silent) -> Evaluation:
    """With several devices, each runs trials of the one study. The final fit takes the first, and starts anew."""
    with tempfile.TemporaryDirectory() as scratch:
        return _tune(request, dataset, folder, Path(scratch), tell)
