"""Tuning a self-paced model. The value is the share of cues right less the share wrong, within the budget."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from eegdl.config.schema import Config
from eegdl.data.pool import Pool
from eegdl.errors import EegdlError, quietly
from eegdl.experiment.experiment import Experiment
from eegdl.experiment.loop import Loop
from eegdl.tasks.base import Scheme
from eegdl.tasks.self_paced.fitting import joined_by_file, with_thresholds
from eegdl.tasks.self_paced.scoring import cue_results
from eegdl.tasks.self_paced.splits import inner_splits
from eegdl.tasks.self_paced.task import SelfPaced
from eegdl.tuning.defaults import self_paced_space
from eegdl.tuning.ensemble import Choice, choose_one
from eegdl.tuning.objective import Objective, Step
from eegdl.tuning.space import Space

_OF_THE_SCORE = ("commands.false_per_minute", "commands.cue_seconds", "data.window")


class SelfPacedObjective(Objective):
    """A trial's threshold is set for the budget of false commands on the inner folds, as a model's is in training.

    An outcome is 1 for a cue that got its command, 0 for one that got another, and 0.5 for one that got none.
    """

    value_name = "Cues right - wrong"
    share_name = "inner cues right"
    task: SelfPaced

    def __init__(self, experiment: Experiment, config: Config) -> None:
        self.experiment = experiment
        (self.held_out,) = experiment.scheme.splits
        usual = experiment.first.task
        assert isinstance(usual, SelfPaced)
        self.task = self._training_side(usual)
        self.splits = inner_splits(self.task.trials, self.held_out.train, experiment.asked.tuning.folds)
        self.recent = {self._cut_of(config): self.task}
        entries = experiment.asked.tuning.space
        if entries is None:
            entries, starts = self_paced_space(config, self.task.trials, self.task.pool is not None)
            self.space = Space(entries, config, self.task.trials, starts=starts)
            return
        if fixed := [key for key in entries if key in (*_OF_THE_SCORE, "commands")]:
            raise EegdlError(f"Search space: {fixed[0]} cannot be tuned, because a self-paced study is scored by it.")
        self.space = Space(entries, config, self.task.trials)

    def _training_side(self, task: SelfPaced) -> SelfPaced:
        windows = task.trials[task.train_index(self.held_out)]
        pool = None
        if task.pool:
            cleared = task.pool.for_fit(windows, task.test_side(self.held_out))
            pool = Pool.of(cleared, [windows], task.pool.keep_namesakes)
        return replace(task, trials=windows, test=None, pool=pool, sets_thresholds=False)

    @staticmethod
    def _cut_of(config: Config) -> str:
        assert config.commands
        return repr((config.commands.seconds, config.data.channels))

    def _cut_anew(self, config: Config) -> SelfPaced:
        reading = replace(self.experiment.first.reading, data=config.data, commands=config.commands)
        with quietly():  # the warnings were given when the untuned model's windows were cut
            return SelfPaced.read(self.experiment.dataset, [reading])[0]

    def _task_for(self, config: Config) -> SelfPaced:
        """Only the untuned config's windows and the latest others are kept."""
        cut = self._cut_of(config)
        if cut not in self.recent:
            self.recent = dict(list(self.recent.items())[:1]) | {cut: self._training_side(self._cut_anew(config))}
        return self.recent[cut]

    def describe(self) -> str:
        seconds = sum(stretch.stop - stretch.start for stretch in self.held_out.train)
        return f"{seconds / 60:.1f} minutes"

    def steps(self, config: Config) -> Iterator[Step]:
        """There is one step, as the threshold needs all folds."""
        results = Loop().run(self.experiment.variant(config, self._task_for(config), Scheme(self.splits)))
        tested = joined_by_file([part for fold in results.predictions[config.model] for part in fold])
        calibration = with_thresholds(tested[0].calibration, [part.trace for part in tested])
        cues = cue_results([replace(part, calibration=calibration) for part in tested], self.held_out.train)
        yield Step(float(cues.mean()), (cues + 1) / 2, is_last=True)

    def share_right(self, outcomes: np.ndarray) -> float:
        return float(np.mean(outcomes == 1))

    def choose(
        self, configs: Mapping[int | None, Config], outcomes: Mapping[int | None, np.ndarray], single: bool
    ) -> tuple[Config, Choice]:
        """Always one config: models with other windows and rules cannot vote together."""
        choice = choose_one({number: np.rint(2 * values - 1) for number, values in outcomes.items()})
        (number,) = choice.weights
        return configs[number], choice

    def final_experiments(self, config: Config) -> tuple[Experiment, Experiment]:
        task = self.experiment.first.task
        if self._cut_of(config) != next(iter(self.recent)):
            task = self._cut_anew(config)
        tuned = self.experiment.variant(config, task, self.experiment.scheme, self.experiment.final)
        return tuned, replace(self.experiment, final=None)
