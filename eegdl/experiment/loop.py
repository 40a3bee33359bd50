"""Runs the one loop: for each model and split, a fit and its predictions."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from eegdl import usercode
from eegdl.config.trust import all_code
from eegdl.config.voters import BUILT_IN
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import save_if_it_opens
from eegdl.errors import warn
from eegdl.experiment.experiment import Entry, Experiment, most_trials
from eegdl.experiment.resolve import OnMessage, silent
from eegdl.experiment.workers import Job, Place, Workers
from eegdl.files import atomic
from eegdl.tasks.base import AnySplit, Fitted, Fold, Prediction
from eegdl.tasks.cued.task import Cued
from eegdl.training.devices import each_device
from eegdl.training.workspace import Workspace

# The limits of one job: it holds so much in memory, and so much is lost if the run is killed.
_MOST_FOLDS = 20
_MOST_BYTES = 512 << 20  # of raw trials


@dataclass(frozen=True)
class Results:
    """What the loop gives back.

    predictions: by the model's name, one for each tested split.
    model: that of the final split.
    histories: by the model's name, those of the fits that workers have just trained.
    tested_model: that of the first tested split, unless a worker has kept it.
    """

    predictions: dict[str, list[Prediction]]
    model: Model | None
    histories: dict[str, list[list[dict[str, float]]]]
    tested_model: Model | None = None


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

    def _file(self, experiment: Experiment, place: Place) -> Path | None:
        """Return the file for one fit's prediction; None without a store."""
        if self.store is None:
            return None
        return self.store / f"model{place.model}-fold{place.split}{experiment.first.task.fold_suffix}"

    def _model_file(self, experiment: Experiment, place: Place) -> Path | None:
        """Return the file for one fit's model; None if that is not kept."""
        folder = self.model_folders.get(list(experiment.models)[place.model])
        return folder / f"fold-{place.split + 1}.eegdl" if folder else None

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

    def _run_jobs(self, experiment: Experiment, todo: Sequence[Place]) -> Generator[dict[Place, Fitted], None, None]:
        """Yield each job's results as it ends."""
        if self.workers is None:
            return (job.run() for job in self._jobs(experiment, todo, n_workers=1))
        n_workers = self.workers.count(experiment.first.spec.config.training.devices, len(todo))
        return self.workers.run(self._jobs(experiment, todo, n_workers), n_workers)

    def _load_stored(self, experiment: Experiment, places: Sequence[Place]) -> dict[Place, Prediction]:
        tasks = [entry.task for entry in experiment.models.values()]
        predictions = {}
        for place in places:
            file = self._file(experiment, place)
            if file is None or not file.exists():
                continue
            model_file = self._model_file(experiment, place)
            if model_file and not model_file.exists():
                continue
            try:
                predictions[place] = tasks[place.model].load(file)
            except (ValueError, EOFError):
                warn(f"{file} is incomplete, so its fold is run again.")
        return predictions

    def run(self, experiment: Experiment) -> Results:
        """Run every fit that the store does not hold, and store each as it ends."""
        names = list(experiment.models)
        splits = experiment.splits
        places = [Place(model, split) for model in range(len(names)) for split in range(len(splits))]
        predictions = self._load_stored(experiment, places)
        self.on_fit(len(predictions), len(places))

        todo = [place for place in places if place not in predictions]
        final_model = None
        tested_model = None
        histories: dict[str, list[list[dict[str, float]]]] = {name: [] for name in names}
        with closing(self._run_jobs(experiment, todo)) as finished_jobs:  # after an error, the workers stop at once
            for job_results in finished_jobs:
                for place, fitted in job_results.items():
                    name = names[place.model]
                    predictions[place] = fitted.prediction
                    if fitted.history:
                        histories[name].append(fitted.history)
                    if splits[place.split] is experiment.final:
                        final_model = fitted.model
                    if place == Place(0, 0) and experiment.scheme.splits:
                        tested_model = fitted.model
                    model_file = self._model_file(experiment, place)
                    if model_file and fitted.model:
                        save_if_it_opens(fitted.model, model_file)
                    file = self._file(experiment, place)
                    if file:
                        with atomic(file) as draft:
                            experiment.models[name].task.save(fitted.prediction, draft)
                self.on_fit(len(predictions), len(places))

        n_tested = len(experiment.scheme.splits)
        by_name = {}
        for model, name in enumerate(names):
            by_name[name] = [predictions[Place(model, split)] for split in range(n_tested)]
        return Results(by_name, final_model, histories, tested_model)
