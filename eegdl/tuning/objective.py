"""Defines what a study maximises. Each task scores a config on inner splits of the training data in its own way."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from eegdl.config.schema import Config
from eegdl.experiment.experiment import Experiment
from eegdl.tasks.base import Task
from eegdl.tuning.selection import Choice, ConfigKey
from eegdl.tuning.space import Space


class Step(NamedTuple):
    """An intermediate result of scoring a config. After any step but the last, its Optuna trial may be pruned.

    value: from all that has been predicted so far. Higher is better.
    outcomes: numbers from 0 to 1 for every inner test trial or cue; None until all are predicted.
    """

    value: float
    outcomes: np.ndarray | None
    is_last: bool


class Objective(ABC):
    """Scores configs for one kind of task, and chooses among them.

    value_name, accuracy_name: what the user reads for a step's value, and for the result of `accuracy`.
    experiment: that of the untuned config, whose one tested split the search never sees.
    task: the training side of that split.
    space: the settings to search.
    """

    value_name: str
    accuracy_name = "inner accuracy"
    experiment: Experiment
    task: Task
    space: Space

    @abstractmethod
    def describe(self) -> str:
        """Say how much data the search has, in words that follow "Searching on"."""

    @abstractmethod
    def steps(self, config: Config) -> Iterator[Step]:
        """Score a config lazily, so that pruning saves the work of the later steps."""

    @abstractmethod
    def accuracy(self, outcomes: np.ndarray) -> float:
        """Return the share of the inner test trials or cues that a last step got right."""

    @abstractmethod
    def choose(
        self, configs: Mapping[ConfigKey, Config], outcomes: Mapping[ConfigKey, np.ndarray], single: bool
    ) -> tuple[Config, Choice]:
        """Return the config to keep, and the choice that it was made from.

        outcomes: each config's, flattened. single: merge no configs.
        """

    @abstractmethod
    def final_experiments(self, config: Config) -> tuple[Experiment, Experiment]:
        """Return an experiment that trains and tests `config`, and one that tests the untuned model on those trials."""

    def further_scores(self, tuned: Experiment, untuned: Experiment) -> dict[str, Any]:
        """Return further entries for `tuning` in `metrics.json`, given the final experiments."""
        return {}
