"""The trials of a recording in progress, and their score."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegdl.live.run_files import RunFile
from eegdl.metrics.chance import chance_threshold
from eegdl.online.answers import NO_ANSWER, predicted_classes

_LITTLE_LEFT = 0.9  # an accuracy
_RISING_TRIALS = 40  # of each class: up to so many, most people's scores rise


class Prediction(NamedTuple):
    """probabilities: in the order of the protocol's classes. remark: on failed electrodes."""

    probabilities: np.ndarray
    remark: str = ""

    def label(self, classes: Sequence[str]) -> str:
        return [*classes, NO_ANSWER][predicted_classes(self.probabilities[None])[0]]


@dataclass(eq=False)
class LiveTrial:
    """run: from 1. slot: its cue's. spoilt_by: why it does not count, if it does not.

    prediction: None until it comes, and for good if there was no model yet.
    """

    label: str
    run: int
    file: RunFile
    slot: int
    spoilt_by: str = ""
    prediction: Prediction | None = None


class LiveScore(NamedTuple):
    """Of the trials that had feedback. One without an answer counts as wrong.

    sureness: (trials,), the probability that each gave its true class.
    """

    hits: np.ndarray
    sureness: np.ndarray
    chance: float

    @classmethod
    def of(cls, trials: Sequence[LiveTrial], classes: Sequence[str]) -> "LiveScore":
        scored = [(trial.label, trial.prediction) for trial in trials if trial.prediction and not trial.spoilt_by]
        labels = [label for label, _ in scored]
        return cls(
            hits=np.array([prediction.label(classes) == label for label, prediction in scored]),
            sureness=np.array([prediction.probabilities[classes.index(label)] for label, prediction in scored]),
            chance=max(map(labels.count, classes)) / max(1, len(labels)),
        )

    @property
    def threshold(self) -> float:
        return chance_threshold(self.chance, len(self.hits))

    def describe(self) -> str:
        return f"{self.hits.mean():.0%} correct, {self.hits.sum()} of {len(self.hits)} trials"

    def describe_chance(self) -> str:
        verdict = "is better than" if self.hits.mean() > self.threshold else "cannot be told from"
        return f"Chance is {self.chance:.0%}, and guessing reaches up to {self.threshold:.0%}: this {verdict} guessing."

    def _is_rising(self) -> bool:
        """Whether the later half of the trials is surer than the earlier, by more than a standard error."""
        earlier, later = np.array_split(self.sureness, 2)
        error = np.sqrt(earlier.var() / len(earlier) + later.var() / len(later))
        return bool(later.mean() - earlier.mean() > error)

    def outlook(self, n_classes: int) -> str:
        """Say whether more trials are likely to pay. Each was predicted before it was learnt: they are a curve."""
        later = self.hits[len(self.hits) // 2 :]
        beats_guessing = later.mean() > chance_threshold(self.chance, len(later))
        if beats_guessing and later.mean() >= _LITTLE_LEFT:
            return "More trials will add little: the score is high already."
        if len(self.hits) < _RISING_TRIALS * n_classes:
            return f"More trials are likely to pay: scores mostly rise up to {_RISING_TRIALS} of each class."
        if self._is_rising():
            return "More trials are likely to pay: the score is still rising."
        if beats_guessing:
            return "More trials will add little: the score has levelled off."
        return "More of the same is unlikely to pay. Check the electrodes, and try to feel the movement, not to see it."
