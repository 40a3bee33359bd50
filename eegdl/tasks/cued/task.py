"""Runs the cued task: trials are split, each gets probabilities, and those are scored against their labels."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from eegdl.cleaning.states import failures_by_name
from eegdl.config.schema import Config, Protocol
from eegdl.data.checks.class_bias import class_bias_remarks
from eegdl.data.checks.seen import Seen
from eegdl.data.opening.dataset import Dataset
from eegdl.data.signal import Signal
from eegdl.data.splits import Split, holdout, make_splits
from eegdl.data.trials import Trials, concatenate
from eegdl.decoder.fitting import Fit, fit_models
from eegdl.decoder.model import Model
from eegdl.deploy.predictions import Table, predictions_csv
from eegdl.errors import EegdlError, listing, warn
from eegdl.metrics.comparisons import Hits
from eegdl.metrics.eyes import eye_check
from eegdl.metrics.outcome import Outcome, in_class_order
from eegdl.metrics.results import Evaluation
from eegdl.metrics.timing import timing_check
from eegdl.online.answers import Answers, is_answered
from eegdl.online.info import ModelInfo
from eegdl.tasks.base import Cost, Fitted, Fold, Reading, Scheme, Scored, Task, count_parameters
from eegdl.tasks.cued.reading import TrialReader
from eegdl.tasks.cued.same_trials import in_common

_TESTED_ON = {
    "kfold": "stratified folds within each subject",
    "runs": "left-out runs of each subject",
    "sessions": "later sessions of each subject",
    "subjects": "folds of unseen subjects",
    "calibration": "set(s) of a subject's later trials",
}


@dataclass(frozen=True)
class _Fold(Fold):
    test: Trials | None


def _answers(model: Model, test: Trials) -> Answers:
    """Predict `test`, with a column for each of its classes and channels, of which the model may know only some."""
    signal = model.info.signal
    answers = model.answer(test)
    probabilities = in_class_order(answers.probabilities, signal.classes, test.classes)
    probabilities[~is_answered(answers.probabilities)] = 1 / len(test.classes)
    return Answers(probabilities, answers.states_among(signal.channels, test.channels))


@dataclass(frozen=True, eq=False)
class Cued(Task):
    """The task with one answer for each trial. A split's indices count over `trials`, and then on over `test`.

    has_labelled_stretches: such a stretch gives as many trials as fit in it, so another window gives other trials.
    """

    has_labelled_stretches: bool = False

    table_name = "predictions.csv"
    fold_suffix = ".npy"

    @classmethod
    def _read_one(cls, dataset: Dataset, reading: Reading) -> Self:
        reader = TrialReader(dataset, reading)
        trials = reader.training()
        test = reader.test(trials)
        pool = reader.pool(trials, test)
        return cls(trials, test, pool, reader.recordings, reader.remarks, reader.has_labelled_stretches)

    @classmethod
    def _read_with_one_window(
        cls, dataset: Dataset, readings: Sequence[Reading], windows: Sequence[tuple[float, float]]
    ) -> list[Self]:
        """Cut every model's trials with a window that spans all `windows`, and give each its own part of that."""
        first_start = min(start for start, _ in windows)
        last_stop = max(stop for _, stop in windows)
        warn(
            f"Labelled stretches are cut into windows of {last_stop - first_start:g} s for all models, so that they "
            "meet the same trials. Each sees its own part of those."
        )
        tasks = [cls._read_one(dataset, reading.with_window((first_start, last_stop))) for reading in readings]
        return [task.view(None, window) for task, window in zip(tasks, windows, strict=True)]

    @classmethod
    def read(cls, dataset: Dataset, readings: Sequence[Reading]) -> Sequence[Self]:
        tasks = [cls._read_one(dataset, reading) for reading in readings]
        if len(tasks) == 1 or not tasks[0].recordings:  # trials that came already cut are the same for all
            return tasks
        windows = [task.trials.window for task in tasks]
        if len(set(windows)) > 1 and tasks[0].has_labelled_stretches:
            tasks = cls._read_with_one_window(dataset, readings, windows)
        cuts = in_common([task.trials for task in tasks])
        return [replace(task, trials=trials) for task, trials in zip(tasks, cuts, strict=True)]

    @cached_property
    def all_trials(self) -> Trials:
        """`trials`, and then `test` with their channels, window and rate."""
        if self.test is None:
            return self.trials
        test = Signal.of(self.trials).conform(self.test, allow_nan=True)
        return concatenate([self.trials, test])

    @property
    def _splittable(self) -> Trials:
        """`all_trials`, shared if they can be."""
        if self.test is None:
            return self.shared
        return self.all_trials

    def view(self, channels: Sequence[str] | None, window: tuple[float, float] | None) -> Self:
        """Return the task with some channels, or a shorter window. The test trials and the pool follow when used."""
        return replace(self, trials=self.trials.view(channels, window))

    def describe(self) -> str:
        return self.trials.describe()

    def _on_test_files(self) -> Scheme:
        assert self.test is not None
        index = np.arange(len(self.all_trials))
        file_names = dict.fromkeys(Path(file).name for file in self.test.origin.file.tolist())
        name = listing(file_names, 3)
        n_training = len(self.trials)
        split = Split(name, index[:n_training], index[n_training:])
        return Scheme([split], "test", name)

    def hold_out(self, seed: int, known: Seen | None) -> Scheme:
        if self.test is not None:
            return self._on_test_files()
        trials = self.trials
        if not (trials.labels != "").any():
            return Scheme()
        is_known = np.zeros(len(trials), bool)
        if known:
            is_known = known.knows(trials)
        unseen = np.flatnonzero(~is_known)
        if is_known.any():
            finding = f"The --init model was trained on {is_known.sum()} of these {len(trials)} trials"
            if len(set(trials.labels[unseen].tolist())) < 2:
                warn(f"There is no honest score. {finding}; for a score, give --test a recording that it has not seen.")
                return Scheme()
            warn(f"{finding}. They would inflate the score, so only the others are tested on.")
        held_out = holdout(self.shared[unseen], seed)
        if held_out is None:
            return Scheme()
        split, protocol = held_out
        train = np.union1d(unseen[split.train], np.flatnonzero(is_known))
        return Scheme([Split(split.name, train, unseen[split.test])], protocol, split.name)

    def cross_validation(self, settings: Protocol, seed: int) -> Scheme:
        if not (self.trials.labels != "").any():
            raise EegdlError("These trials have no labels, and a score needs them.")
        protocol = settings.protocol
        splits = make_splits(self.shared, protocol, settings.folds, settings.repeats, seed, settings.test_sessions)
        if settings.test_sessions:
            return Scheme(splits, protocol, f"session {listing(settings.test_sessions)} of {len(splits)} subject(s)")
        return Scheme(splits, protocol, f"{len(splits)} {_TESTED_ON[protocol]}")

    def whole(self) -> Split:
        return Split("everything", np.arange(len(self.trials)), np.arange(0))

    def train_index(self, split: Split) -> np.ndarray:
        return split.train

    def test_side(self, split: Split) -> Trials | None:
        if not len(split.test):
            return None
        return self._splittable[split.test]

    def announce(self, model: str, split: Split) -> str:
        if len(split.test):
            return f"Training {model} on {len(split.train)} trials, to test it on {split.name}."
        return f"Training the final model on all {len(split.train)} trials."

    def fold(self, split: Split, fit: Fit, travels: bool) -> Fold:
        return _Fold(fit, self.test_side(split))

    @staticmethod
    def run(folds: Sequence[_Fold]) -> list[Fitted]:
        started = time.perf_counter()
        models = fit_models([fold.fit for fold in folds])
        seconds_each = (time.perf_counter() - started) / len(folds)
        results = []
        for fold, model in zip(folds, models, strict=True):
            answers = None
            if fold.test is not None:
                answers = _answers(model, fold.test)
            results.append(Fitted(model, answers, cost=Cost(seconds_each, count_parameters(model))))
        return results

    @staticmethod
    def save(prediction: Answers, path: Path) -> None:
        """Store the probabilities, and after them the electrodes' states as a second array if any has failed."""
        with path.open("wb") as handle:
            np.save(handle, prediction.probabilities)
            if prediction.states.any():
                np.save(handle, prediction.states)

    def load(self, path: Path) -> Answers:
        with path.open("rb") as handle:
            probabilities = np.load(handle, allow_pickle=False)
            has_states = bool(handle.peek(1))
            if has_states:
                states = np.load(handle, allow_pickle=False)
            else:
                states = np.zeros((len(probabilities), len(self.trials.channels)), np.int8)
        return Answers(probabilities, states)

    def _inherited_classes(self, config: Config, init: ModelInfo | None) -> tuple[str, ...]:
        """Return the classes that a model can name without a training trial of them."""
        if init is not None:
            return tuple(init.signal.classes)
        if not config.needs_labels:
            return tuple(config.data.classes or self.trials.classes)
        return ()

    def score(
        self, scheme: Scheme, predictions: Sequence[Answers], config: Config, init: ModelInfo | None = None
    ) -> Scored:
        trials = self.all_trials
        answers = Answers.joined(predictions)
        n_failed = int(np.isnan(answers.probabilities).any(1).sum())
        if n_failed:
            warn(
                f"{config.model} predicts NaN for {n_failed} test trial(s), which count as guesses of the first class."
            )
        outcome = Outcome(
            model=config.model,
            align=config.align.mode,
            trials=trials,
            splits=list(scheme.splits),
            probabilities=answers.probabilities,
            inherited=self._inherited_classes(config, init),
        )
        origin = trials.origin[outcome.index]
        labels = trials.labels[outcome.index]
        table = Table(origin, labels, answers)
        failures = failures_by_name(trials.channels, answers.states)
        bias = class_bias_remarks(failures, labels, "test trials", trials.novelty)
        return Scored(
            evaluation=outcome.evaluation(scheme.protocol, scheme.tested_on),
            hits=Hits(outcome.hits, origin.groups("subject"), origin.blocks(), "trials"),
            table=predictions_csv(trials.classes, trials.channels, [table]),
            remarks=[*answers.remarks(trials.channels, "test trials"), *bias],
        )

    def with_checks(self, scored: Scored, scheme: Scheme, config: Config) -> Evaluation:
        assert scored.evaluation.scores is not None
        eyes = eye_check(self._splittable, scheme.splits, scored.evaluation.scores, config)
        return replace(scored.evaluation, eye_check=eyes)

    def timing_check(self, split: Split) -> dict[str, Any] | None:
        return timing_check(self.recordings, self.trials[split.train])
