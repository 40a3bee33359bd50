"""Scores configs of a self-paced model.

The value is the share of cues right less the share wrong, within the budget of false commands.
"""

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
from eegdl.tuning.objective import Objective, Step
from eegdl.tuning.selection import Choice, ConfigKey, choose_one
from eegdl.tuning.space import Space

_KEYS_THAT_DEFINE_THE_SCORE = ("commands.false_per_minute", "commands.cue_seconds", "data.window", "commands")


def _cutting_key(config: Config) -> str:
    """Return a text that is equal for configs whose windows are cut alike."""
    assert config.commands
    return repr((config.commands.seconds, config.data.channels))


class SelfPacedObjective(Objective):
    """Scores a config at the threshold that meets the budget of false commands on the inner folds, as in training.

    An outcome is 1 for a cue that got its command, 0 for one that got another, and 0.5 for one that got none.
    """

    value_name = "Cues right - wrong"
    accuracy_name = "inner cues right"
    task: SelfPaced

    def __init__(self, experiment: Experiment, untuned_config: Config) -> None:
        self.experiment = experiment
        (self.held_out,) = experiment.scheme.splits
        assert isinstance(experiment.first.task, SelfPaced)
        self.task = self._training_side(experiment.first.task)
        self.folds = inner_splits(self.task.trials, self.held_out.train, experiment.asked.tuning.folds)
        self._untuned_cutting = _cutting_key(untuned_config)
        self._latest_task: dict[str, SelfPaced] = {}  # at most one, under its cutting key
        self.space = self._checked_space(untuned_config)

    def _checked_space(self, untuned_config: Config) -> Space:
        windows = self.task.trials
        users_space = self.experiment.asked.tuning.space
        if users_space is None:
            default = self_paced_space(untuned_config, windows, self.task.pool is not None)
            return Space(default.entries, untuned_config, windows, short_list=default.short_list)
        for key in users_space:
            if key in _KEYS_THAT_DEFINE_THE_SCORE:
                raise EegdlError(f"Search space: {key} cannot be tuned, because a self-paced study is scored by it.")
        return Space(users_space, untuned_config, windows)

    def _training_side(self, task: SelfPaced) -> SelfPaced:
        """Return the task with only the windows, and as much of the pool, as a fit on the held-out split may use."""
        windows = task.trials[task.train_index(self.held_out)]
        pool = None
        if task.pool:
            allowed = task.pool.for_fit(windows, task.test_side(self.held_out))
            pool = Pool.of(allowed, [windows], task.pool.keep_namesakes)
        return replace(task, trials=windows, test=None, pool=pool, sets_thresholds=False)

    def _recut(self, config: Config) -> SelfPaced:
        reading = replace(self.experiment.first.reading, data=config.data, commands=config.commands)
        with quietly():  # the warnings were given when the untuned model's windows were cut
            return SelfPaced.read(self.experiment.dataset, [reading])[0]

    def _task_for(self, config: Config) -> SelfPaced:
        """Return the training side as the config cuts it. Only the untuned windows and the latest others are kept."""
        cutting = _cutting_key(config)
        if cutting == self._untuned_cutting:
            return self.task
        if cutting not in self._latest_task:
            self._latest_task = {cutting: self._training_side(self._recut(config))}
        return self._latest_task[cutting]

    def describe(self) -> str:
        seconds = sum(stretch.stop - stretch.start for stretch in self.held_out.train)
        return f"{seconds / 60:.1f} minutes"

    def steps(self, config: Config) -> Iterator[Step]:
        """Yield only one step, as the threshold needs all folds."""
        results = Loop().run(self.experiment.variant(config, self._task_for(config), Scheme(self.folds)))
        stretches = [stretch for fold in results.predictions[config.model] for stretch in fold]
        files = joined_by_file(stretches)
        calibration = with_thresholds(files[0].calibration, [file.trace for file in files])
        calibrated_files = [replace(file, calibration=calibration) for file in files]
        cue_scores = cue_results(calibrated_files, self.held_out.train)  # 1 right, -1 wrong, 0 missed
        outcomes = (cue_scores + 1) / 2
        yield Step(float(cue_scores.mean()), outcomes, is_last=True)

    def accuracy(self, outcomes: np.ndarray) -> float:
        return float(np.mean(outcomes == 1))

    def choose(
        self, configs: Mapping[ConfigKey, Config], outcomes: Mapping[ConfigKey, np.ndarray], single: bool
    ) -> tuple[Config, Choice]:
        """Keep one config, whatever `single` says: models with other windows and rules cannot vote together."""
        cue_scores = {key: np.rint(2 * values - 1) for key, values in outcomes.items()}
        choice = choose_one(cue_scores)
        (key,) = choice.weights
        return configs[key], choice

    def final_experiments(self, config: Config) -> tuple[Experiment, Experiment]:
        task = self.experiment.first.task
        if _cutting_key(config) != self._untuned_cutting:
            task = self._recut(config)
        tuned = self.experiment.variant(config, task, self.experiment.scheme, self.experiment.final)
        untuned = replace(self.experiment, final=None)
        return tuned, untuned
