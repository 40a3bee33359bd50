"""Tuning on cued trials. The value is one less the Brier score: finer than accuracy on a few dozen trials."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.config.schema import Config
from eegdl.config.voters import BUILT_IN
from eegdl.data.pool import Pool
from eegdl.data.splits import Split, inner_splits, subjects_own_splits
from eegdl.errors import EegdlError
from eegdl.experiment.execute import score
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.loop import Loop
from eegdl.online.answers import Answers, predicted_classes
from eegdl.tasks.base import Scheme
from eegdl.tasks.cued.same_trials import same_cues
from eegdl.tasks.cued.task import Cued
from eegdl.tuning.defaults import default_space
from eegdl.tuning.ensemble import Choice, can_merge, choose, losses, merge
from eegdl.tuning.objective import Objective, Step
from eegdl.tuning.space import Space
from eegdl.tuning.wide_window import cut_anew, widest


class CuedObjective(Objective):
    """Several subjects are each scored on their own folds.

    config: the untuned one. as_first_released: across subjects instead, and within the usual window.
    """

    value_name = "1 - Brier score"
    task: Cued

    def __init__(self, experiment: Experiment, config: Config, as_first_released: bool = False) -> None:
        self.experiment = experiment
        self.config = config
        self.n_folds = experiment.asked.tuning.folds
        entries = experiment.asked.tuning.space
        usual = experiment.first.task
        (self.held_out,) = experiment.scheme.splits
        assert isinstance(usual, Cued)
        self.usual = usual

        trials = usual.trials[self.held_out.train]
        wide = widest(experiment, trials) if entries is None and not as_first_released else None
        self.is_widened = wide is not None
        source = wide or usual
        trials = source.trials[same_cues(source.trials, trials)] if wide else trials
        pool = None
        if source.pool:
            cleared = source.pool.for_fit(trials, usual.test_side(self.held_out))
            pool = Pool.of(cleared, [trials], source.pool.keep_namesakes)
        self.task = Cued(trials, pool=pool)

        if entries is None:
            entries, starts = default_space(config, trials, usual.trials.window, pool is not None)
            self.space = Space(entries, config, trials, usual.trials.window, starts)
        else:
            self.space = Space(entries, config, trials)

        each_subject = None if as_first_released else subjects_own_splits(trials, self.n_folds, config.seed)
        self.by_subject = each_subject is not None
        self.groups = each_subject or [inner_splits(trials, self.n_folds, config.seed)]
        tested = np.concatenate([split.test for splits in self.groups for split in splits])
        self.goals = np.eye(len(trials.classes))[trials.targets[tested]]
        self.blocks = trials.origin.blocks()[tested]

    def describe(self) -> str:
        whose = f" of {len(self.groups)} subjects, each on their own folds," if self.by_subject else ""
        return f"{len(self.task.trials)} trials{whose}"

    def _predict(self, config: Config, splits: Sequence[Split]) -> np.ndarray:
        config = self.space.windowed(config)
        task = self.task.view(config.data.channels, config.data.window)
        results = Loop().run(self.experiment.variant(config, task, Scheme(splits)))
        return Answers.joined(results.predictions[config.model]).probabilities

    def _step(self, predictions: np.ndarray, is_last: bool) -> Step:
        value = float(1 - losses(predictions, self.goals[: len(predictions)]).mean())
        return Step(value, predictions if len(predictions) == len(self.goals) else None, is_last)

    def _screens(self, config: Config) -> bool:
        """Whether its quick voters are tried before the networks."""
        has_quick_voters = config.without(config.networks).needs_labels
        return bool(self.config.networks) and has_quick_voters and self.task.pool is None and not self.by_subject

    def steps(self, config: Config) -> Iterator[Step]:
        """Subject after subject; or the quick voters before all; or fold after fold."""
        config = config.taking_part(self.task.pool is not None)
        if self._screens(config):
            quick = self._predict(config.without(config.networks), self.groups[0])
            if config.networks:
                yield self._step(quick, is_last=False)
                yield self._step(self._predict(config, self.groups[0]), is_last=True)
            else:  # it still takes both steps, to stand beside the others at each
                yield self._step(quick, is_last=True)
                yield self._step(quick, is_last=True)
            return
        networks = self.config.networks.values()
        stacks = bool(networks) and all(network.module in BUILT_IN for network in networks)
        batches = self.groups if stacks or self.by_subject else [[split] for split in self.groups[0]]
        parts = []
        for splits in batches:
            parts.append(self._predict(config, splits))
            yield self._step(np.concatenate(parts), is_last=len(parts) == len(batches))

    def share_right(self, outcomes: np.ndarray) -> float:
        return float(np.mean(predicted_classes(outcomes) == self.goals.argmax(1)))

    def choose(
        self, configs: Mapping[int | None, Config], outcomes: Mapping[int | None, np.ndarray], single: bool
    ) -> tuple[Config, Choice]:
        with_pool = self.task.pool is not None

        def can_join(numbers: Sequence[int | None]) -> bool:
            return can_merge([configs[number] for number in numbers], with_pool)

        predictions = {number: values.reshape(self.goals.shape) for number, values in outcomes.items()}
        choice = choose(predictions, self.goals, self.blocks, can_join, single)
        weighted = [(configs[number], weight) for number, weight in choice.weights.items()]
        n_trials = len(self.task.trials) // len(self.groups)
        return merge(weighted, self.space.usual, n_trials, with_pool), choice

    def final_experiments(self, config: Config) -> tuple[Experiment, Experiment]:
        scheme = untuned_scheme = self.experiment.scheme
        if self.is_widened and config.data.window:
            task = cut_anew(self.experiment, config.data.window)
            tested_before = self.usual.all_trials[self.held_out.test]
            if task.test is not None:
                scheme = task.hold_out(config.seed, None)
            else:
                is_tested = same_cues(task.trials, tested_before)
                split = replace(self.held_out, train=np.flatnonzero(~is_tested), test=np.flatnonzero(is_tested))
                scheme = replace(scheme, splits=[split])
            still_tested = np.ones(len(tested_before), bool)
            if self.experiment.dataset.test is None:  # the new window may lose some
                still_tested = same_cues(tested_before, task.all_trials[scheme.splits[0].test])
            untuned_scheme = replace(
                untuned_scheme, splits=[replace(self.held_out, test=self.held_out.test[still_tested])]
            )
        else:
            task = self.usual.view(config.data.channels, config.data.window)
        final = task.whole() if task.test is None else scheme.splits[0]
        untuned = replace(self.experiment, scheme=untuned_scheme, final=None)
        return self.experiment.variant(config, task, scheme, final), untuned

    def _with_own_models(self, experiment: Experiment, config: Config) -> float | None:
        """The accuracy on the test trials when each subject has a model of their own.

        It is trained on their training trials, or where the search has not seen them, on folds of their test trials.
        """
        task = experiment.first.task
        (held_out,) = experiment.scheme.splits
        assert isinstance(task, Cued)
        trials = task.all_trials
        subjects = trials.origin.subject
        splits = []
        for subject in np.unique(subjects[held_out.test]):
            train = held_out.train[subjects[held_out.train] == subject]
            test = held_out.test[subjects[held_out.test] == subject]
            if len(set(trials.labels[train])) > 1:
                splits.append(Split(str(subject), train, test))
                continue
            with contextlib.suppress(EegdlError):  # too few for folds
                folds = inner_splits(trials[test], self.n_folds, config.seed)
                splits += [Split(fold.name, test[fold.train], test[fold.test]) for fold in folds]
        if not splits:
            return None
        each_alone = experiment.variant(config, replace(task, trials=trials, test=None), Scheme(splits))
        scored = score(each_alone, config.model, Loop().run(each_alone))
        return scored.evaluation.accuracy if scored else None

    def further_scores(self, tuned: Experiment, untuned: Experiment) -> dict[str, Any]:
        if not self.by_subject:
            return {}
        after = self._with_own_models(tuned, tuned.asked)
        before = after if tuned.asked == self.config else self._with_own_models(untuned, self.config)
        return {"own_models": None if after is None else {"tuned": after, "untuned": before}}
