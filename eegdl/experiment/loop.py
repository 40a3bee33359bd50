"""Runs the one loop: for each model and split, a fit and its predictions."""

import json
import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain, product
from pathlib import Path

from eegdl import usercode
from eegdl.config.trust import all_code
from eegdl.config.voters import BUILT_IN
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import save_if_it_opens
from eegdl.errors import warn
from eegdl.experiment.experiment import Entry, Experiment, most_trials
from eegdl.experiment.resolve import OnMessage, silent
from eegdl.experiment.rounds import Round
from eegdl.experiment.workers import Job, Place, Workers
from eegdl.files import atomic, write_text
from eegdl.tasks.base import AnySplit, Cost, Fitted, Fold, Prediction
from eegdl.tasks.cued.task import Cued
from eegdl.training.devices import each_device
from eegdl.training.workspace import Workspace

# The limits of one job: it holds so much in memory, and so much is lost if the run is killed.
_MOST_FOLDS = 20
_MOST_BYTES = 512 << 20  # of raw trials


@dataclass
class Results:
    """What the loop gives back of one experiment.

    predictions: by the model's name, one for each tested split.
    costs: the same, with None for a fit whose cost is not known.
    model: that of the final split.
    tested_model: that of the first tested split, unless a worker has kept it.
    histories: by the model's name, those of the fits that workers have just trained.
    """

    predictions: dict[str, list[Prediction]]
    costs: dict[str, list[Cost | None]]
    histories: dict[str, list[list[dict[str, float]]]]
    model: Model | None = None
    tested_model: Model | None = None

    @classmethod
    def empty(cls, experiment: Experiment) -> "Results":
        n_tested = len(experiment.scheme.splits)
        return cls(
            predictions={name: [None] * n_tested for name in experiment.models},
            costs={name: [None] * n_tested for name in experiment.models},
            histories={name: [] for name in experiment.models},
        )

    def add(self, experiment: Experiment, place: Place, fitted: Fitted) -> None:
        name = list(experiment.models)[place.model]
        if place.split < len(experiment.scheme.splits):
            self.predictions[name][place.split] = fitted.prediction
            self.costs[name][place.split] = fitted.cost
            if (place.model, place.split) == (0, 0):
                self.tested_model = fitted.model
        if experiment.splits[place.split] is experiment.final:
            self.model = fitted.model
        if fitted.history:
            self.histories[name].append(fitted.history)


def _file(store: Path | None, place: Place, suffix: str) -> Path | None:
    """Return one fit's file in a store; None without a store."""
    if store is None:
        return None
    return store / place.round.folder / f"model{place.model}-fold{place.split}{suffix}"


def _stored_cost(file: Path | None) -> Cost | None:
    """Return None where an earlier release has stored none, or the logs are gone."""
    try:
        return Cost(**json.loads(file.read_text())) if file else None
    except (OSError, ValueError, TypeError):
        return None


def _folds_at_once(experiment: Experiment, entry: Entry) -> int:
    """Return the most folds for one job. Built-in networks train the folds of a job as one wide network."""
    networks = entry.spec.config.networks.values()
    can_stack = bool(networks) and all(network.module in BUILT_IN for network in networks)
    task = entry.task
    if not can_stack or experiment.final is not None or not isinstance(task, Cued):
        return 1
    fold_bytes = task.trials.data[:1].nbytes * most_trials(task, experiment.splits)
    if task.pool:
        fold_bytes += task.pool.trials.data[:1].nbytes * len(task.pool.trials)
    return max(1, min(_MOST_BYTES // fold_bytes, _MOST_FOLDS))


@dataclass(frozen=True)
class Loop:
    """How the fits are run; nothing here changes their results.

    workers: None runs them here, and keeps the final model.
    store: a folder for each fit's predictions. Fits that it already holds are not run again.
    cost_store: a folder for what each of those fits took.
    model_folders: by the model's name, the folder in which the model of each of its fits is saved.
    workspace: for checkpoints and logs.
    on_message: takes a line for the user.
    on_fit: takes the number of fits that are done, and their total.
    """

    workers: Workers | None = None
    store: Path | None = None
    model_folders: Mapping[str, Path] = field(default_factory=dict)
    workspace: Workspace = field(default_factory=Workspace)
    on_message: OnMessage = silent
    on_fit: Callable[[int, int], None] = lambda done, total: None
    cost_store: Path | None = None

    def _model_file(self, experiment: Experiment, place: Place) -> Path | None:
        """Return the file for one fit's model; None if that is not kept."""
        folder = self.model_folders.get(list(experiment.models)[place.model])
        if folder is None or place.round.shots is not None:
            return None
        return folder / place.round.folder / f"fold-{place.split + 1}.eegdl"

    def _fold(self, experiment: Experiment, entry: Entry, split: AnySplit, travels: bool) -> Fold:
        workspace = self.workspace
        if workspace.folder and split is not experiment.final:
            workspace = replace(workspace, stage="holdout")
        fit = replace(entry.fit_for(split, experiment.init), workspace=workspace, cache=experiment.sessions)
        return entry.task.fold(split, fit, travels)

    def _jobs(self, experiment: Experiment, todo: Sequence[Place], n_workers: int) -> Iterator[Job]:
        """Yield the fits `todo` as jobs, model by model. A job's trials are gathered only when it is asked for."""
        on_cluster = self.workers is not None and self.workers.cluster is not None
        travels = on_cluster or n_workers > 1
        splits = experiment.splits
        for number, (name, entry) in enumerate(experiment.models.items()):
            places = [place for place in todo if place.model == number]
            job_size = 1
            if places and not on_cluster:
                job_size = min(math.ceil(len(places) / n_workers), _folds_at_once(experiment, entry))
            devices = each_device(entry.spec.config.training)
            objects = usercode.user_objects(all_code(entry.spec.config))
            on_device = entry
            if self.workers:
                on_device = replace(entry, spec=entry.spec.on_device(devices[0]))
            for start in range(0, len(places), job_size):
                job_places = places[start : start + job_size]
                if experiment.final is not None:
                    self.on_message(entry.task.announce(name, splits[job_places[0].split]))
                folds = [self._fold(experiment, on_device, splits[place.split], travels) for place in job_places]
                yield Job(type(entry.task), job_places, folds, objects, devices, name in self.model_folders)

    def _run_jobs(
        self, rounds: Mapping[Round, Experiment], todo: Sequence[Place]
    ) -> Generator[dict[Place, Fitted], None, None]:
        """Yield each job's results as it ends. The workers go from one round to the next without waiting."""
        n_devices = next(iter(rounds.values())).first.spec.config.training.devices
        n_workers = self.workers.count(n_devices, len(todo)) if self.workers else 1
        jobs = chain.from_iterable(
            self._jobs(experiment, [place for place in todo if place.round == key], n_workers)
            for key, experiment in rounds.items()
        )
        if self.workers is None:
            return (job.run() for job in jobs)
        return self.workers.run(jobs, n_workers)

    def _load(self, experiment: Experiment, place: Place) -> Fitted | None:
        """Return a fit's stored results; None if it has to be run."""
        task = list(experiment.models.values())[place.model].task
        file = _file(self.store, place, task.fold_suffix)
        model_file = self._model_file(experiment, place)
        if file is None or not file.exists() or (model_file and not model_file.exists()):
            return None
        try:
            return Fitted(None, task.load(file), cost=_stored_cost(_file(self.cost_store, place, ".json")))
        except (ValueError, EOFError):
            warn(f"{file} is incomplete, so its fold is run again.")
        return None

    def _save(self, experiment: Experiment, place: Place, fitted: Fitted) -> None:
        """Store a fit's results. Its prediction comes last, as that marks it as done."""
        model_file = self._model_file(experiment, place)
        if model_file and fitted.model:
            save_if_it_opens(fitted.model, model_file)
        cost_file = _file(self.cost_store, place, ".json")
        if cost_file and fitted.cost:
            write_text(cost_file, json.dumps(fitted.cost._asdict()))
        task = experiment.first.task
        file = _file(self.store, place, task.fold_suffix)
        if file:
            with atomic(file) as draft:
                task.save(fitted.prediction, draft)

    def run_rounds(self, rounds: Mapping[Round, Experiment]) -> dict[Round, Results]:
        """Run every fit that the store does not hold, and store each as it ends."""
        results = {key: Results.empty(experiment) for key, experiment in rounds.items()}
        todo = []
        n_fits = 0
        for key, experiment in rounds.items():
            for model, split in product(range(len(experiment.models)), range(len(experiment.splits))):
                place = Place(model, split, key)
                n_fits += 1
                stored = self._load(experiment, place)
                if stored is None:
                    todo.append(place)
                else:
                    results[key].add(experiment, place, stored)
        n_done = n_fits - len(todo)
        self.on_fit(n_done, n_fits)

        with closing(self._run_jobs(rounds, todo)) as finished_jobs:  # after an error, the workers stop at once
            for job_results in finished_jobs:
                for place, fitted in job_results.items():
                    results[place.round].add(rounds[place.round], place, fitted)
                    self._save(rounds[place.round], place, fitted)
                n_done += len(job_results)
                self.on_fit(n_done, n_fits)
        return results

    def run(self, experiment: Experiment) -> Results:
        """Run an experiment of one round."""
        return self.run_rounds({Round(): experiment})[Round()]
