"""Runs `tune`: searches on the training data, then scores on data that the search never saw."""

import hashlib
import os
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import optuna
from optuna.trial import FrozenTrial

from eegdl import usercode
from eegdl.config.catalog import flatten
from eegdl.config.request import Request
from eegdl.config.schema import Config, Tuning
from eegdl.config.trust import all_code
from eegdl.data.opening.dataset import Dataset
from eegdl.errors import EegdlError, recorded_warnings, warn
from eegdl.experiment.execute import train_and_test
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.folder import RunFolder, write_config
from eegdl.experiment.folder_lock import turn_to_write_results
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import OnMessage, checked_entry, resolve, silent
from eegdl.experiment.results import ResultWriter
from eegdl.experiment.scoring import score
from eegdl.experiment.start_run import begin, corrections_of
from eegdl.experiment.unused import Circumstances, unused_keys
from eegdl.locks import scratch_folder
from eegdl.metrics.results import Evaluation
from eegdl.migrate import studies
from eegdl.processes import explaining_killed_workers, set_up_worker
from eegdl.shortage import ShortageError, naming_shortages
from eegdl.training.devices import each_device
from eegdl.tuning.cued import CuedObjective
from eegdl.tuning.folder_guard import guard_folder
from eegdl.tuning.objective import Objective
from eegdl.tuning.pace import Pace
from eegdl.tuning.same_study import IDENTITY_ATTRIBUTE
from eegdl.tuning.samplers import check_sampler
from eegdl.tuning.search import Search
from eegdl.tuning.self_paced import SelfPacedObjective
from eegdl.tuning.storage import Storage
from eegdl.tuning.summary import summary, untuned_summary


def objective_of(experiment: Experiment, as_first_released: bool = False) -> Objective:
    """Return the objective for the experiment's task. Each of its fits runs on one device."""
    untuned_config = experiment.asked.with_training(devices=1).replacing(tuning=Tuning())
    if untuned_config.commands:
        return SelfPacedObjective(experiment, untuned_config)
    return CuedObjective(experiment, untuned_config, as_first_released)


def _check_settings(settings: Tuning) -> None:
    """Refuse what is known to be wrong before any data are read."""
    check_sampler(settings.sampler)
    for key in flatten(settings.space or {}):
        if re.search(r"\.pretrained($|\.source)", key):
            raise EegdlError(f"Search space: {key} cannot be tuned. Run a study for each pretrained model.")


def _keys_without_effect(experiment: Experiment, request: Request) -> dict[str, str]:
    """Return the reason for each of the request's keys that would have no effect in this experiment."""
    variant = experiment.variant(request.config, experiment.first.task, experiment.scheme, experiment.final)
    try:
        return unused_keys(request, Circumstances(variant, variant.first, {}))
    except EegdlError:  # that trial will fail alone
        return {}


def _warn_of_the_space(objective: Objective, sampler: str) -> None:
    """Warn if the space does not suit the sampler, and of keys that have no effect at any choice or end of a range."""
    space = objective.space
    if sampler == "cmaes" and space.has_only_choices:
        warn("CMA-ES adapts to ranges, and this space has only lists of choices. --sampler tpe or bga suits those.")
    if space.is_default:
        return
    searched_keys = frozenset(key for extreme in space.extremes for key in extreme.given)
    requests = [Request(extreme.config, searched_keys) for extreme in space.extremes]
    reasons_at_extremes = [_keys_without_effect(objective.experiment, request) for request in requests]
    for key, reason in reasons_at_extremes[0].items():
        if all(key in reasons for reasons in reasons_at_extremes):
            warn(f"Search space: {key} has no effect: {reason}.")


def _find_earlier_study(storage: Storage, folder: RunFolder | None) -> optuna.Study | None:
    """Return the study that goes on, if there is one. A journal in a folder that starts anew does not count."""
    if folder is not None and folder.starts_anew and not storage.url:
        return None
    return storage.find()


def _study_key(search: Search, storage: Storage) -> str:
    """Return a short text that is the same for commands that work on one study, and score it on the same trials."""
    identity = search.identity
    data = search.objective.experiment.identity().data
    parts = (storage.address, identity.search.key(), identity.folds, sorted(identity.space.items()), data)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@naming_shortages()  # here, as an error's causes do not reach another process
def _run_worker(
    search: Search,
    storage: Storage,
    settings: Tuning,
    device: str,
    on_message: OnMessage,
    user_objects: dict[str, Any],
    working_directory: Path,
) -> None:
    """Run trials of the study on one device. This may be another process than the caller's."""
    os.chdir(working_directory)  # joblib reuses its processes, which stay where an earlier call began
    usercode.adopt(user_objects)
    with storage.redacting_errors():
        study = search.open(storage, settings.sampler)
        pace = Pace(study, settings.trials, settings.timeout)

        def on_trial(trial: FrozenTrial) -> None:
            on_message(search.describe(trial) + pace.remark())

        search.run(study, settings.trials, settings.timeout, on_trial, device)


def _run_workers(search: Search, storage: Storage, settings: Tuning, devices: list[str], on_message: OnMessage) -> None:
    """Run one worker on each device, until the study is finished."""
    user_objects = usercode.user_objects(all_code(search.objective.experiment.asked))
    worker = joblib.delayed(_run_worker)
    jobs = [worker(search, storage, settings, device, on_message, user_objects, Path.cwd()) for device in devices]
    with explaining_killed_workers("--devices"):
        joblib.Parallel(len(devices), initializer=set_up_worker, initargs=(os.getpid(),))(jobs)


def _final_experiments(objective: Objective, best: Config, device: str) -> tuple[Experiment, Experiment]:
    """Return the tuned model's experiment, checked as `resolve` would, and the untuned model's, on `device`."""
    tuned, untuned = objective.final_experiments(best)
    tuned_entry, _ = checked_entry(tuned.first, tuned.splits, None)
    untuned_entry = replace(untuned.first, spec=untuned.first.spec.on_device(device))
    tuned = replace(tuned, models={tuned_entry.spec.config.model: tuned_entry})
    untuned = replace(untuned, models={best.model: untuned_entry})
    return tuned, untuned


def _score_untuned(untuned: Experiment) -> dict[str, Any] | None:
    """Train and test the untuned model, and return its main scores. If it fails, warn and return None."""
    try:
        scored = score(untuned, untuned.asked.model, Loop().run(untuned))
    except ShortageError:
        raise
    except EegdlError as error:
        warn(f"The untuned model has no score. {error}")
        return None
    assert scored is not None
    return untuned_summary(scored.evaluation)


def _tune(
    request: Request, dataset: Dataset | None, folder: RunFolder | None, home: Path, on_message: OnMessage
) -> Evaluation:
    """Do the work of `run_study`. home: the folder of the journal."""
    settings = request.config.tuning
    _check_settings(settings)
    storage = Storage(settings.storage, home, settings.study)
    earlier_study = _find_earlier_study(storage, folder)
    stored_identity = None
    if earlier_study:
        stored_identity = earlier_study.user_attrs.get(IDENTITY_ATTRIBUTE)
    stored_format = stored_identity["format"] if stored_identity else None
    request = request.as_begun(stored_format)
    experiment = resolve("tune", [request], dataset, on_message=on_message)

    with recorded_warnings() as warnings, ExitStack() as locks:
        objective = objective_of(experiment, studies.is_of_the_first_release(stored_identity))
        _warn_of_the_space(objective, settings.sampler)
        search = Search(objective)

        # Another study is refused before the folder is touched.
        if folder:
            guard_folder(folder, earlier_study, request)
        if earlier_study:
            with storage.redacting_errors():
                search.join(earlier_study, corrections_of(experiment.first, experiment).of_every_fit)
        if folder:
            locks.enter_context(begin(folder, experiment, _study_key(search, storage)))
            storage = replace(storage, folder=folder.path)  # a numbered folder has its name only now
        with storage.redacting_errors():
            study = search.open(storage, settings.sampler)

        held_out = experiment.scheme.tested_on
        on_message(f"Searching on {objective.describe()} with {settings.sampler}; {held_out} stays unseen.")
        devices = each_device(experiment.asked.training)
        _run_workers(search, storage, settings, devices, on_message)
        if folder:
            locks.enter_context(turn_to_write_results(folder.path, on_message))
        with storage.redacting_errors():
            best, choice = search.best(study, settings.single)
            tuning = summary(study, choice, objective) | {"sampler": settings.sampler, "folds": settings.folds}

        tuned, untuned = _final_experiments(objective, best, devices[0])
        if folder:
            write_config(folder.path / "best.yaml", tuned.config, tuned.first.noting_idle(best).idle_voters)
        writer = ResultWriter(folder, tuned)
        result = train_and_test(tuned, writer, on_message)
        keeps_untuned = best == objective.space.config
        untuned_scores = untuned_summary(result) if keeps_untuned else _score_untuned(untuned)
        tuning |= objective.further_scores(tuned, untuned)
        result = replace(result, untuned=untuned_scores, tuning=tuning)
        return writer.finish(result, warnings)


def run_study(
    request: Request, dataset: Dataset | None, folder: RunFolder | None, on_message: OnMessage = silent
) -> Evaluation:
    """Search for better settings, then train and test the model that is kept, beside the untuned one.

    With several devices, each runs trials of the one study. The final fit takes the first, and starts anew.
    """
    if folder:
        return _tune(request, dataset, folder, folder.path, on_message)
    with scratch_folder() as scratch:
        return _tune(request, dataset, None, scratch, on_message)
