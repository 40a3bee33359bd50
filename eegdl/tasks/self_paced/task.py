"""Runs the self-paced task: recordings are split in time, and a model's commands are scored as events."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from eegdl.config.schema import Config, Protocol
from eegdl.data.checks.seen import Seen
from eegdl.data.opening.dataset import Dataset
from eegdl.data.recording import Recording
from eegdl.data.splits import refuse_shared
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import Fit
from eegdl.deploy.predictions import commands_csv
from eegdl.errors import EegdlError, listing, warn
from eegdl.metrics.comparisons import Hits
from eegdl.metrics.results import Evaluation
from eegdl.online.info import ModelInfo
from eegdl.tasks.base import Cost, Fitted, Fold, Reading, Scheme, Scored, Task, count_parameters
from eegdl.tasks.self_paced.fitting import GuardedFit, decode_stretches, fit_self_paced
from eegdl.tasks.self_paced.reading import ContinuousData, StretchReader
from eegdl.tasks.self_paced.scoring import DecodedStretch, cue_results, event_scores, fold_scores, subjects_by_cue
from eegdl.tasks.self_paced.splits import StretchSplit, last_quarter, make_splits
from eegdl.tasks.self_paced.stretches import Stretch, within

_LEAK_CHECK_STRIDE = 4  # one test window in so many is looked for among the training windows
_MOST_IN_A_NAME = 4  # subjects or sessions that a fold's name lists


@dataclass(frozen=True)
class _Fold(Fold):
    """A fit with the stretches of its two sides.

    for_thresholds: the training stretches that may set thresholds; None where the caller sets them.
    """

    train: Sequence[Stretch]
    test: Sequence[Stretch]
    for_thresholds: Sequence[Stretch] | None


def _fold_name(split: StretchSplit, protocol: str) -> str:
    """Say whose recordings a fold has held out, where they name a subject, and which."""
    recordings = [stretch.recording for stretch in split.test]
    subjects = dict.fromkeys(recording.subject for recording in recordings if recording.subject)
    sessions = dict.fromkeys(recording.session for recording in recordings if recording.session)
    parts = []
    if subjects:
        parts.append(f"subject {listing(subjects, _MOST_IN_A_NAME)}")
    if protocol == "sessions" and sessions:
        parts.append(f"session {listing(sessions, _MOST_IN_A_NAME)}")
    elif protocol != "subjects" or not subjects:
        parts.append(split.name)
    return ", ".join(parts)


@dataclass(frozen=True, eq=False)
class SelfPaced(Task):
    """The task with commands at any time. Its `trials` are labelled windows, and its splits are stretches of time.

    stretches, test_stretches: the whole recordings of DATA and of `--test`.
    known_files: those that the model to start from was trained on. They are neither tested nor set a threshold.
    sets_thresholds: False in a study, which sets them on all its folds together.
    """

    stretches: Sequence[Stretch] = ()
    test_stretches: Sequence[Stretch] = ()
    known_files: frozenset[str] = frozenset()
    sets_thresholds: bool = True

    table_name = "commands.csv"
    fold_suffix = ".json"

    @classmethod
    def _read_one(cls, dataset: Dataset, reading: Reading) -> Self:
        reader = StretchReader(dataset, reading)
        training = reader.training()
        remarks = [*training.windows.notes, f"Data: {training.describe()}"]
        unknown = training.unknown_to(reading.known)
        if not unknown:
            raise EegdlError(
                "The --init model was trained on all these recordings, and a threshold must be set on stretches that "
                "the model has not seen. Add a new recording, or leave out --init."
            )
        known = [stretch for stretch in training.stretches if stretch not in unknown]

        test = reader.test(training.windows)
        test_windows = None
        test_stretches: Sequence[Stretch] = ()
        if test:
            test_windows = test.windows
            test_stretches = test.stretches

        pool, description = reader.pool(training.windows, test_windows) or (None, "")
        if pool:
            remarks.append(f"Pool: {description}")
        return cls(
            trials=training.windows,
            test=test_windows,
            pool=pool,
            recordings=[stretch.recording for stretch in training.stretches],
            remarks=remarks,
            stretches=training.stretches,
            test_stretches=test_stretches,
            known_files=frozenset(stretch.recording.name for stretch in known),
        )

    @classmethod
    def read(cls, dataset: Dataset, readings: Sequence[Reading]) -> Sequence[Self]:
        return [cls._read_one(dataset, reading) for reading in readings]

    def describe(self) -> str:
        return ContinuousData(self.stretches, self.trials).describe()

    def _without_known_files(self, stretches: Sequence[Stretch]) -> list[Stretch]:
        return [stretch for stretch in stretches if stretch.recording.name not in self.known_files]

    def _refuse_leak(self, split: StretchSplit) -> None:
        """Refuse a split in which a training window shares a sample with a test window, be it in a copy of its file."""
        sampled = np.flatnonzero(within(self.trials, split.test, wholly=True))[::_LEAK_CHECK_STRIDE]
        if len(sampled):
            refuse_shared(self.trials[self.train_index(split)], self.trials[sampled])

    def hold_out(self, seed: int, known: Seen | None) -> Scheme:
        if self.known_files:
            names = listing((Path(file).name for file in sorted(self.known_files)), 3)
            warn(f"The --init model was trained on {names}, which is neither tested on nor sets the threshold.")
        if self.test_stretches:
            split = StretchSplit(self.stretches, self.test_stretches)
            return Scheme([split], "test", split.name)
        split = last_quarter(self._without_known_files(self.stretches))
        trained_before = [stretch for stretch in self.stretches if stretch.recording.name in self.known_files]
        split = StretchSplit([*trained_before, *split.train], split.test)
        self._refuse_leak(split)
        return Scheme([split], "holdout", split.name)

    def cross_validation(self, settings: Protocol, seed: int) -> Scheme:
        if settings.repeats > 1:
            raise EegdlError("--repeats reshuffles trials, but a self-paced model's folds are fixed stretches of time.")
        splits = []
        for split in make_splits(self.stretches, settings.protocol, settings.folds, settings.test_sessions):
            self._refuse_leak(split)
            splits.append(split)
        held_out: str = "stretches" if settings.protocol == "kfold" else settings.protocol
        if settings.test_sessions:
            held_out += f" ({listing(settings.test_sessions)})"
        return Scheme(splits, settings.protocol, f"{len(splits)} folds of unseen {held_out}")

    def whole(self) -> StretchSplit:
        return StretchSplit(self.stretches, ())

    def train_index(self, split: StretchSplit) -> np.ndarray:
        return split.train_index(self.trials)

    def test_side(self, split: StretchSplit) -> Trials | None:
        if not split.test:
            return None
        is_tested = within(self.trials, split.test, wholly=False)
        if is_tested.any():
            return self.shared[is_tested]
        return self.test

    def announce(self, model: str, split: StretchSplit) -> str:
        if split.test:
            return f"Training {model} and setting its threshold, to test it on {split.name}."
        return "Training the final model on everything."

    @cached_property
    def _in_memory(self) -> dict[Recording, Recording]:
        """For each recording, a copy that needs its file no more."""
        recordings = {stretch.recording for stretch in (*self.stretches, *self.test_stretches)}
        return {recording: recording.in_memory(self.trials.channels) for recording in recordings}

    def fold(self, split: StretchSplit, fit: Fit, travels: bool) -> Fold:
        train = split.train
        test = split.test
        if travels:
            train = [replace(stretch, recording=self._in_memory[stretch.recording]) for stretch in train]
            test = [replace(stretch, recording=self._in_memory[stretch.recording]) for stretch in test]
        for_thresholds = None
        if self.sets_thresholds:
            for_thresholds = self._without_known_files(train)
        return _Fold(fit, train, test, for_thresholds)

    @staticmethod
    def run(folds: Sequence[_Fold]) -> list[Fitted]:
        results = []
        for fold in folds:
            started = time.perf_counter()
            if fold.for_thresholds is None:
                guarded = GuardedFit(fold.fit)
                model = guarded.model(guarded.windows)
            else:
                model = fit_self_paced(fold.fit, fold.train, fold.for_thresholds)
            cost = Cost(time.perf_counter() - started, count_parameters(model))
            decoded = None
            if fold.test:
                decoded = decode_stretches(model, fold.test)
            results.append(Fitted(model, decoded, cost=cost))
        return results

    @staticmethod
    def save(prediction: Sequence[DecodedStretch], path: Path) -> None:
        path.write_text(json.dumps([stretch.to_json() for stretch in prediction]))

    def load(self, path: Path) -> list[DecodedStretch]:
        return [DecodedStretch.from_json(content) for content in json.loads(path.read_text())]

    def score(
        self,
        scheme: Scheme,
        predictions: Sequence[Sequence[DecodedStretch]],
        config: Config,
        init: ModelInfo | None = None,
    ) -> Scored:
        stretches = [stretch for split in scheme.splits for stretch in split.test]
        decoded = []
        per_fold = []
        for split, prediction in zip(scheme.splits, predictions, strict=True):
            long_enough = [stretch for stretch in prediction if stretch.trace.present.sum() > 1]
            in_fold = [stretch.named_as(split.test[stretch.position]) for stretch in long_enough]
            decoded += in_fold
            per_fold.append({"fold": _fold_name(split, scheme.protocol), **fold_scores(in_fold)})
        evaluation = Evaluation(None, config.model, config.align.mode, scheme.protocol, scheme.tested_on)
        is_right = cue_results(decoded, stretches) > 0
        subjects = list(subjects_by_cue(stretches).values())
        _, subject_numbers = np.unique(subjects, return_inverse=True)
        return Scored(
            evaluation=replace(evaluation, commands=event_scores(decoded), per_fold=per_fold),
            hits=Hits(is_right, subject_numbers, np.arange(len(is_right)), "cues"),
            table=commands_csv((stretch.file, stretch.commands()) for stretch in decoded),
            remarks=list(dict.fromkeys(stretch.remark for stretch in decoded if stretch.remark)),
        )
