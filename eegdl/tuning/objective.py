"""What a study maximises: each task scores a config on inner splits of the training data in its own way."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from eegdl.config.schema import Config
from eegdl.experiment.experiment import Experiment
from eegdl.tasks.base import Task
from eegdl.tuning.ensemble import Choice
from eegdl.tuning.space import Space


class Step(NamedTuple):
    """A config's value on the grounds so far. After any step but the last, it may be pruned.

    outcomes: from 0 to 1, for every inner test trial or cue, once all are predicted.
    """

    value: float
    outcomes: np.ndarray | None
    is_last: bool


class Objective(ABC):
    """experiment: that of the untuned config, whose one tested split the search never sees.

    task: the training side of that split. space: the settings to search.
    """

    value_name: str
    share_name = "inner accuracy"  # of `share_right`
    experiment: Experiment
    task: Task
    space: Space

    @abstractmethod
    def describe(self) -> str:
        """What is searched on."""

    @abstractmethod
    def steps(self, config: Config) -> Iterator[Step]: ...

    @abstractmethod
    def share_right(self, outcomes: np.ndarray) -> float: ...

    @abstractmethod
    def choose(
        self, configs: Mapping[int | None, Config], outcomes: Mapping[int | None, np.ndarray], single: bool
    ) -> tuple[Config, Choice]:
        """The config to keep, of trials by their number; None is the untuned one. The outcomes come flattened."""

    @abstractmethod
    def final_experiments(self, config: Config) -> tuple[Experiment, Experiment]:
        """One that trains and tests `config`, and one that tests the untuned model on the same trials."""

    def further_scores(self, tuned: Experiment, untuned: Experiment) -> dict[str, Any]:
        """For `tuning` in `metrics.json`."""
        return {}
