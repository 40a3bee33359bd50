"""Holds the trials of a recording in progress, and scores their feedback."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegdl.live.outlook import NextStep, Outlook
from eegdl.live.run_files import RunFile
from eegdl.metrics.chance import chance_threshold
from eegdl.online.answers import NO_ANSWER, predicted_classes

_HIGH_ACCURACY = 0.9  # from which more trials add little
_RISING_TRIALS = 40  # of each class: up to so many, most people's scores rise


class Prediction(NamedTuple):
    """What the model made of one window.

    probabilities: (classes,), in the protocol's order. remark: on failed electrodes.
    """

    probabilities: np.ndarray
    remark: str = ""

    def label(self, classes: Sequence[str]) -> str:
        """Return the most probable class, or `NO_ANSWER`."""
        index = int(predicted_classes(self.probabilities[None])[0])
        if index < 0:
            return NO_ANSWER
        return classes[index]


class Response(NamedTuple):
    """What became of a target in practice.

    command: the first that answered it; "" for none.
    n_false, idle_seconds: from it to the next target; for a run's first, also before it.
    """

    command: str
    n_false: int
    idle_seconds: float


@dataclass(eq=False)
class LiveTrial:
    """One cue that was shown, and what became of it.

    run: counted from 1.
    slot: where its cue lies on the timeline.
    spoilt_by: why it does not count; "" if it does.
    prediction: None until it comes, and for good if there was no model yet.
    response: stands in its place in practice.
    """

    label: str
    run: int
    file: RunFile
    slot: int
    spoilt_by: str = ""
    prediction: Prediction | None = None
    response: Response | None = None


class LiveScore(NamedTuple):
    """The score of the trials that had feedback and are not spoilt. One without an answer counts as wrong.

    hits: (trials,), whether each was predicted correctly.
    true_class_probabilities: (trials,), the probability that each gave its cued class.
    chance: the largest class's share of the trials.
    """

    hits: np.ndarray
    true_class_probabilities: np.ndarray
    chance: float

    @classmethod
    def of(cls, trials: Sequence[LiveTrial], classes: Sequence[str]) -> "LiveScore":
        labels = []
        hits = []
        true_class_probabilities = []
        for trial in trials:
            if trial.prediction is None or trial.spoilt_by:
                continue
            labels.append(trial.label)
            hits.append(trial.prediction.label(classes) == trial.label)
            true_class_probabilities.append(trial.prediction.probabilities[classes.index(trial.label)])
        n_in_largest_class = max(labels.count(name) for name in classes)
        chance = n_in_largest_class / max(1, len(labels))
        return cls(np.array(hits), np.array(true_class_probabilities), chance)

    @property
    def threshold(self) -> float:
        """The accuracy that guessing exceeds at most one time in twenty."""
        return chance_threshold(self.chance, len(self.hits))

    def describe(self) -> str:
        return f"{self.hits.mean():.0%} correct, {self.hits.sum()} of {len(self.hits)} trials"

    def describe_chance(self) -> str:
        verdict = "is better than" if self.hits.mean() > self.threshold else "cannot be told from"
        return f"Chance is {self.chance:.0%}, and guessing reaches up to {self.threshold:.0%}: this {verdict} guessing."

    def _is_rising(self) -> bool:
        """Return whether the true class's probability is higher in the later half of the trials than in the earlier.

        The means must differ by more than their standard error, sqrt(v1 / n1 + v2 / n2), where v is a half's variance
        and n its number of trials.
        """
        earlier, later = np.array_split(self.true_class_probabilities, 2)
        standard_error = np.sqrt(earlier.var() / len(earlier) + later.var() / len(later))
        return bool(later.mean() - earlier.mean() > standard_error)

    def outlook(self, n_classes: int, n_earlier_trials: int = 0) -> Outlook:
        """Say whether more trials are likely to pay.

        Each trial was predicted before it was learnt from, so the hits form a learning curve.
        n_earlier_trials: of other days, which the model has learnt from too.
        """
        later_hits = self.hits[len(self.hits) // 2 :]
        later_accuracy = later_hits.mean()
        beats_guessing = later_accuracy > chance_threshold(self.chance, len(later_hits))
        if beats_guessing and later_accuracy >= _HIGH_ACCURACY:
            return Outlook("More trials will add little: the score is high already.", NextStep.TRAIN_COMMANDS)
        n_enough = _RISING_TRIALS * n_classes
        if len(self.hits) + n_earlier_trials < n_enough:
            advice = f"More trials are likely to pay: scores mostly rise up to {_RISING_TRIALS} of each class."
            return Outlook(advice, NextStep.RECORD_MORE)
        if len(self.hits) < n_enough:  # too short for a curve of its own
            if self.hits.mean() > self.threshold:
                advice = f"More trials will add little: all days together have {_RISING_TRIALS} or more of each class."
                return Outlook(advice, NextStep.TRAIN_COMMANDS)
            return Outlook("More trials are needed to tell today's score from guessing.", NextStep.RECORD_MORE)
        if self._is_rising():
            return Outlook("More trials are likely to pay: the score is still rising.", NextStep.RECORD_MORE)
        if beats_guessing:
            return Outlook("More trials will add little: the score has levelled off.", NextStep.TRAIN_COMMANDS)
        advice = "More of the same is unlikely to pay. Check the electrodes, and feel the movement, do not picture it."
        return Outlook(advice, NextStep.CHANGE_CLASSES)


def score_lines(trials: Sequence[LiveTrial], classes: Sequence[str], last_run: int) -> list[str]:
    """Return the lines that follow a run: its score, and that of all runs so far."""
    run_score = LiveScore.of([trial for trial in trials if trial.run == last_run], classes)
    if not len(run_score.hits):
        n_kept = sum(not trial.spoilt_by for trial in trials)
        return [f"{n_kept} trials are recorded."]
    total_score = LiveScore.of(trials, classes)
    lines = [f"Run {last_run}: {run_score.describe()}.", run_score.describe_chance()]
    if len(total_score.hits) > len(run_score.hits):
        lines.append(f"All runs: {total_score.describe()}.")
    return lines
