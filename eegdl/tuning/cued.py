"""Scores configs on cued trials. The value is 1 minus the Brier score: finer than accuracy on a few dozen trials."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.config.schema import Config
from eegdl.config.voters import BUILT_IN
from eegdl.data.pool import Pool
from eegdl.data.splits import Split, inner_splits, inner_splits_by_subject
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.loop import Loop
from eegdl.experiment.scoring import score
from eegdl.online.answers import Answers, predicted_classes
from eegdl.tasks.base import Scheme
from eegdl.tasks.cued.same_trials import same_cues
from eegdl.tasks.cued.task import Cued
from eegdl.tuning.defaults import default_space
from eegdl.tuning.merging import can_merge, merge
from eegdl.tuning.objective import Objective, Step
from eegdl.tuning.selection import Choice, ConfigKey, brier_scores, choose_mixture
from eegdl.tuning.space import Space
from eegdl.tuning.wide_window import recut, with_widest_window


class CuedObjective(Objective):
    """Scores a config by its out-of-fold probabilities. Several subjects are each scored on their own folds.

    as_first_released: score across subjects instead, and within the usual window, as a study of format 1 did.

    Of its attributes, `usual_task` has all trials in the untuned model's window, and `fold_groups` has the inner
    folds: a list for each subject if `by_subject`, and else one list. `one_hot` (n_trials, n_classes) and `blocks`
    (n_trials,) follow the order in which those folds test the trials.
    """

    value_name = "1 - Brier score"
    task: Cued

    def __init__(self, experiment: Experiment, untuned_config: Config, as_first_released: bool = False) -> None:
        self.experiment = experiment
        self.untuned_config = untuned_config
        self.n_folds = experiment.asked.tuning.folds
        (self.held_out,) = experiment.scheme.splits
        assert isinstance(experiment.first.task, Cued)
        self.usual_task = experiment.first.task

        users_space = experiment.asked.tuning.space
        trials = self.usual_task.trials[self.held_out.train]
        wide_task = None
        if users_space is None and not as_first_released:
            wide_task = with_widest_window(experiment, trials)
        self.is_widened = wide_task is not None
        if wide_task is None:
            pool = self.usual_task.pool
        else:
            trials = wide_task.trials[same_cues(wide_task.trials, trials)]
            pool = wide_task.pool
        self.task = Cued(trials, pool=self._without_test_side(pool, trials))

        if users_space is None:
            usual_window = self.usual_task.trials.window
            default = default_space(untuned_config, trials, usual_window, self._with_pool)
            self.space = Space(default.entries, untuned_config, trials, usual_window, default.short_list)
        else:
            self.space = Space(users_space, untuned_config, trials)

        folds_by_subject = None
        if not as_first_released:
            folds_by_subject = inner_splits_by_subject(trials, self.n_folds, untuned_config.seed)
        self.by_subject = folds_by_subject is not None
        self.fold_groups = folds_by_subject or [inner_splits(trials, self.n_folds, untuned_config.seed)]
        test_order = np.concatenate([fold.test for folds in self.fold_groups for fold in folds])
        self.one_hot = np.eye(len(trials.classes))[trials.targets[test_order]]
        self.blocks = trials.origin.blocks()[test_order]

    @property
    def _with_pool(self) -> bool:
        return self.task.pool is not None

    def _without_test_side(self, pool: Pool | None, training_trials: Trials) -> Pool | None:
        """Return as much of the pool as a fit on the held-out split may use."""
        if not pool:
            return None
        allowed = pool.for_fit(training_trials, self.usual_task.test_side(self.held_out))
        return Pool.of(allowed, [training_trials], pool.keep_namesakes)

    def describe(self) -> str:
        n_trials = len(self.task.trials)
        if self.by_subject:
            return f"{n_trials} trials of {len(self.fold_groups)} subjects, each on their own folds,"
        return f"{n_trials} trials"

    def _predict(self, config: Config, folds: Sequence[Split]) -> np.ndarray:
        """Return the out-of-fold probabilities (n_trials, n_classes), fold after fold."""
        config = self.space.with_explicit_window(config)
        task = self.task.view(config.data.channels, config.data.window)
        results = Loop().run(self.experiment.variant(config, task, Scheme(folds)))
        return Answers.joined(results.predictions[config.model]).probabilities

    def _step(self, probabilities: np.ndarray, is_last: bool) -> Step:
        """Score the probabilities of the first folds, or of all."""
        n_predicted = len(probabilities)
        value = float(1 - brier_scores(probabilities, self.one_hot[:n_predicted]).mean())
        outcomes = probabilities if n_predicted == len(self.one_hot) else None
        return Step(value, outcomes, is_last)

    def steps(self, config: Config) -> Iterator[Step]:
        """Score subject after subject; or first without the networks and then with them; or fold after fold."""
        config = config.taking_part(self._with_pool)
        if self._can_defer_networks(config):
            yield from self._steps_with_networks_last(config)
        else:
            yield from self._steps_over_folds(config)

    def _can_defer_networks(self, config: Config) -> bool:
        """Return whether the config's quick voters are scored alone, before any network trains."""
        if self._with_pool or self.by_subject or not self.untuned_config.networks:
            return False
        return config.without(config.networks).needs_labels

    def _steps_with_networks_last(self, config: Config) -> Iterator[Step]:
        (folds,) = self.fold_groups
        without_networks = self._predict(config.without(config.networks), folds)
        if config.networks:
            yield self._step(without_networks, is_last=False)
            yield self._step(self._predict(config, folds), is_last=True)
        else:  # it still takes both steps, so that the pruner can compare it with the others at each
            yield self._step(without_networks, is_last=True)
            yield self._step(without_networks, is_last=True)

    def _steps_over_folds(self, config: Config) -> Iterator[Step]:
        networks = self.untuned_config.networks.values()
        trains_folds_at_once = bool(networks) and all(network.module in BUILT_IN for network in networks)
        if trains_folds_at_once or self.by_subject:
            folds_of_each_step = self.fold_groups
        else:
            folds_of_each_step = [[fold] for fold in self.fold_groups[0]]
        probabilities = []
        for folds in folds_of_each_step:
            probabilities.append(self._predict(config, folds))
            is_last = len(probabilities) == len(folds_of_each_step)
            yield self._step(np.concatenate(probabilities), is_last)

    def accuracy(self, outcomes: np.ndarray) -> float:
        return float(np.mean(predicted_classes(outcomes) == self.one_hot.argmax(1)))

    def choose(
        self, configs: Mapping[ConfigKey, Config], outcomes: Mapping[ConfigKey, np.ndarray], single: bool
    ) -> tuple[Config, Choice]:
        def can_be_one_model(keys: Sequence[ConfigKey]) -> bool:
            return can_merge([configs[key] for key in keys], self._with_pool)

        predictions = {key: values.reshape(self.one_hot.shape) for key, values in outcomes.items()}
        choice = choose_mixture(predictions, self.one_hot, self.blocks, can_be_one_model, single)
        weighted_configs = [(configs[key], weight) for key, weight in choice.weights.items()]
        trials_per_group = len(self.task.trials) // len(self.fold_groups)
        return merge(weighted_configs, self.space.usual_window, trials_per_group, self._with_pool), choice

    def final_experiments(self, config: Config) -> tuple[Experiment, Experiment]:
        if self.is_widened and config.data.window:
            task = recut(self.experiment, config.data.window)
            scheme = self._scheme_with_same_test_cues(task, config.seed)
            untuned_scheme = self._untuned_scheme_like(task, scheme)
        else:
            task = self.usual_task.view(config.data.channels, config.data.window)
            scheme = self.experiment.scheme
            untuned_scheme = scheme
        final_split = task.whole() if task.test is None else scheme.splits[0]
        tuned = self.experiment.variant(config, task, scheme, final_split)
        untuned = replace(self.experiment, scheme=untuned_scheme, final=None)
        return tuned, untuned

    def _usual_test_trials(self) -> Trials:
        return self.usual_task.all_trials[self.held_out.test]

    def _scheme_with_same_test_cues(self, task: Cued, seed: int) -> Scheme:
        """Return the held-out split for trials that were cut anew, and whose indices may therefore differ."""
        if task.test is not None:
            return task.hold_out(seed, None)
        is_tested = same_cues(task.trials, self._usual_test_trials())
        split = replace(self.held_out, train=np.flatnonzero(~is_tested), test=np.flatnonzero(is_tested))
        return replace(self.experiment.scheme, splits=[split])

    def _untuned_scheme_like(self, tuned_task: Cued, tuned_scheme: Scheme) -> Scheme:
        """Return the held-out split without the test trials that the tuned model's window has lost."""
        test = self.held_out.test
        if self.experiment.dataset.test is None:  # test trials that came already cut lose none
            tuned_test_trials = tuned_task.all_trials[tuned_scheme.splits[0].test]
            test = test[same_cues(self._usual_test_trials(), tuned_test_trials)]
        return replace(self.experiment.scheme, splits=[replace(self.held_out, test=test)])

    def _within_subject_splits(self, trials: Trials, held_out: Split, seed: int) -> list[Split]:
        """Return splits that test each subject's held-out trials with a model of that subject alone.

        It is trained on their training trials, or where the search has not seen them, on folds of their test trials.
        """
        subjects = trials.origin.subject
        splits = []
        for subject in np.unique(subjects[held_out.test]):
            train = held_out.train[subjects[held_out.train] == subject]
            test = held_out.test[subjects[held_out.test] == subject]
            if len(set(trials.labels[train])) > 1:
                splits.append(Split(str(subject), train, test))
                continue
            with contextlib.suppress(EegdlError):  # too few trials for folds
                for fold in inner_splits(trials[test], self.n_folds, seed):
                    splits.append(Split(fold.name, test[fold.train], test[fold.test]))
        return splits

    def _within_subject_accuracy(self, experiment: Experiment, config: Config) -> float | None:
        """Return the accuracy on the test trials when each subject has a model of their own, if any can have one."""
        task = experiment.first.task
        (held_out,) = experiment.scheme.splits
        assert isinstance(task, Cued)
        trials = task.all_trials
        splits = self._within_subject_splits(trials, held_out, config.seed)
        if not splits:
            return None
        within_subjects = experiment.variant(config, replace(task, trials=trials, test=None), Scheme(splits))
        scored = score(within_subjects, config.model, Loop().run(within_subjects))
        if not scored:
            return None
        return scored.evaluation.accuracy

    def further_scores(self, tuned: Experiment, untuned: Experiment) -> dict[str, Any]:
        if not self.by_subject:
            return {}
        tuned_accuracy = self._within_subject_accuracy(tuned, tuned.asked)
        if tuned.asked == self.untuned_config:
            untuned_accuracy = tuned_accuracy
        else:
            untuned_accuracy = self._within_subject_accuracy(untuned, self.untuned_config)
        if tuned_accuracy is None:
            return {"own_models": None}
        return {"own_models": {"tuned": tuned_accuracy, "untuned": untuned_accuracy}}
