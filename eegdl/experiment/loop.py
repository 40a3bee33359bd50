"""The one loop: for each model and split, a fit and its predictions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from eegdl import usercode
from eegdl.config.trust import all_code
from eegdl.config.voters import BUILT_IN
from eegdl.decoder.model import Model
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.resolve import Tell, silent
from eegdl.experiment.workers import Job, Place, Workers
from eegdl.files import atomic
from eegdl.tasks.base import AnySplit, Fitted, Fold, Prediction
from eegdl.tasks.cued.task import Cued
from eegdl.training.devices import each_device
from eegdl.training.workspace import Workspace

# What one job holds, and a kill loses.
_MOST_FOLDS = 20
_MOST_BYTES = 512 << 20  # of raw trials


@dataclass(frozen=True)
class Results:
    """predictions: by the model's name, one for each tested split. model: that of the final split.

    histories: by the model's name, those of the fits that workers have just trained.
    """

    predictions: dict[str, list[Prediction]]
    model: Model | None
    histories: dict[str, list[list[dict[str, float]]]]


def _folds_at_once(experiment: Experiment, entry: Entry) -> int:
    """Built-in networks train the folds of one job as one wide network."""
    networks = entry.spec.config.networks.values()
    stacks = bool(networks) and all(network.module in BUILT_IN for network in networks)
    if not stacks or experiment.final is not None or not isinstance(entry.task, Cued):
        return 1
    task = entry.task
    fold_bytes = task.trials.data[:1].nbytes * max(len(split.train) for split in experiment.splits)
    fold_bytes += task.pool.trials.data.nbytes if task.pool else 0
    return max(1, min(_MOST_BYTES // fold_bytes, _MOST_FOLDS))


@dataclass(frozen=True)
class Loop:
    """How the fits are run; nothing here changes their results.

    workers: None runs them here, and keeps the final model.
    store: a folder for each fit's predictions. Fits that it already holds are not run again.
    workspace: for checkpoints and logs.
    on_fit: is told how many fits are done, and of how many.
    """

    workers: Workers | None = None
    store: Path | None = None
    workspace: Workspace = field(default_factory=Workspace)
    tell: Tell = silent
    on_fit: Callable[[int, int], None] = lambda done, total: None

    def _file(self, experiment: Experiment, place: Place) -> Path | None:
        name = f"model{place.model}-fold{place.split}{experiment.first.task.fold_suffix}"
        return self.store / name if self.store else None

    def _fold(self, experiment: Experiment, entry: Entry, split: AnySplit, travels: bool) -> Fold:
        workspace = self.workspace
        if workspace.folder and split is not experiment.final:
            workspace = replace(workspace, stage="holdout")
        fit = replace(entry.fit_for(split, experiment.init), workspace=workspace, cache=experiment.sessions)
        return entry.task.fold(split, fit, travels)

    def _jobs(self, experiment: Experiment, todo: Sequence[Place], n_workers: int) -> Iterator[Job]:
        on_cluster = self.workers is not None and self.workers.cluster is not None
        splits = experiment.splits
        for number, (name, entry) in enumerate(experiment.models.items()):
            places = [place for place in todo if place.model == number]
            size = 1 if on_cluster else min(math.ceil(len(places) / n_workers), _folds_at_once(experiment, entry))
            devices = each_device(entry.spec.config.training)
            objects = usercode.given_objects(all_code(entry.spec.config))
            for start in range(0, len(places), max(1, size)):
                batch = places[start : start + size]
                placed = entry
                if self.workers:
                    placed = replace(entry, spec=entry.spec.on_device(devices[0]))
                if experiment.final is not None:
                    self.tell(entry.task.announce(name, splits[batch[0].split]))
                travels = on_cluster or n_workers > 1
                folds = [self._fold(experiment, placed, splits[place.split], travels) for place in batch]
                yield Job(type(entry.task), batch, folds, objects, devices)

    def _finished(self, experiment: Experiment, todo: Sequence[Place]) -> Iterator[dict[Place, Fitted]]:
        if self.workers is None:
            return (job.run() for job in self._jobs(experiment, todo, 1))
        n_workers = self.workers.count(experiment.first.spec.config.training.devices, len(todo))
        return self.workers.run(self._jobs(experiment, todo, n_workers), n_workers)

    def run(self, experiment: Experiment) -> Results:
        tasks = [entry.task for entry in experiment.models.values()]
        splits = experiment.splits
        places = [Place(model, split) for model in range(len(experiment.models)) for split in range(len(splits))]
        files = {place: self._file(experiment, place) for place in places}
        predictions = {place: tasks[place.model].load(file) for place, file in files.items() if file and file.exists()}
        self.on_fit(len(predictions), len(places))
        final_model = None
        names = list(experiment.models)
        histories: dict[str, list[list[dict[str, float]]]] = {name: [] for name in names}
        for results in self._finished(experiment, [place for place in places if place not in predictions]):
            for place, fitted in results.items():
                predictions[place] = fitted.prediction
                if fitted.history:
                    histories[names[place.model]].append(fitted.history)
                if splits[place.split] is experiment.final:
                    final_model = fitted.model
                if file := files[place]:
                    with atomic(file) as draft:
                        tasks[place.model].save(fitted.prediction, draft)
            self.on_fit(len(predictions), len(places))
        tested = range(len(experiment.scheme.splits))
        by_name = {name: [predictions[Place(k, split)] for split in tested] for k, name in enumerate(experiment.models)}
        return Results(by_name, final_model, histories)
