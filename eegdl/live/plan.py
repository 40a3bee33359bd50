"""Describes what is to be learnt during a recording, for the processes that learn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    """

    model: str = "default"
    settings: Mapping[str, Any] = field(default_factory=dict)
    init: str | None = None
    trust: bool = False
    fill_missing: bool = False
    fine_tunes: bool = True

    @property
    def init_to_fine_tune(self) -> str | None:
        """The model file that the full model starts from, if any."""
        return self.init if self.fine_tunes else None


class StartModel(NamedTuple):
    """What the main process needs to know of the `--init` model."""

    info: ModelInfo
    can_be_fine_tuned: bool


class TrialForm(NamedTuple):
    """What the trials of a recording have in common. window: in seconds after the cue."""

    classes: tuple[str, ...]
    channels: list[str]
    sfreq: float
    window: tuple[float, float]

    @property
    def n_samples(self) -> int:
        return round((self.window[1] - self.window[0]) * self.sfreq)
