"""Describes what is to be learnt during a recording, for the processes that learn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.online.info import ModelInfo

FEWEST_TRIALS = 3  # of each class, before a model that has no prior gives feedback


@dataclass(frozen=True)
class ModelPlan:
    """Which model a recording trains, and what it starts from.

    model, settings: of the full model, as `Decoder` takes them.
    init: a model file to start from.
    trust: import the code that this file names.
    fill_missing: fill in those of its channels that the source lacks.
    fine_tunes: the full model starts from `init` too, and not only the feedback.
    false_per_minute: in practice, the budget of false commands; None for cued trials.
    earlier_files, n_earlier_trials: the person's earlier sessions, which the full model learns from too.
    """

    model: str = "default"
    settings: Mapping[str, Any] = field(default_factory=dict)
    init: str | None = None
    trust: bool = False
    fill_missing: bool = False
    fine_tunes: bool = True
    false_per_minute: float | None = None
    earlier_files: Sequence[Path] = ()
    n_earlier_trials: int = 0

    @property
    def init_to_fine_tune(self) -> str | None:
        """The model file that the full model starts from, if any."""
        return self.init if self.fine_tunes else None


class StartModel(NamedTuple):
    """What the main process needs to know of the `--init` model. model, settings: those that train its like."""

    info: ModelInfo
    can_be_fine_tuned: bool
    model: str
    settings: Mapping[str, Any]


class TrialForm(NamedTuple):
    """What the trials of a recording have in common. window: in seconds after the cue."""

    classes: tuple[str, ...]
    channels: list[str]
    sfreq: float
    window: tuple[float, float]

    @property
    def n_samples(self) -> int:
        return round((self.window[1] - self.window[0]) * self.sfreq)


class Samples(NamedTuple):
    """What practice sends the learner to decode. eeg: (channels, samples) in volts, from the slot `first` on.

    is_new_run: decoding begins anew. may_change_model: it may do so with a model that a break has trained since.
    """

    first: int
    eeg: np.ndarray
    is_new_run: bool
    may_change_model: bool
