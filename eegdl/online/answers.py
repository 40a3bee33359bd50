"""Holds what a model gives for trials: probabilities, and the state of each electrode."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eegdl.cleaning.states import advice_on_spread_noise, describe_filling, describe_stops, describe_trials, has_stopped
from eegdl.data.electrodes.channels import match_channels

NO_ANSWER = "none"


def no_answer_among(classes: Sequence[str]) -> str:
    """Return what a model with these classes says where it has no answer: `NO_ANSWER`, unless a class is called so."""
    taken = {name.casefold() for name in classes}
    if NO_ANSWER not in taken:
        return NO_ANSWER
    word = "no_answer"
    while word in taken:
        word += "_"
    return word


def is_answered(probabilities: np.ndarray) -> np.ndarray:
    """Mark the rows of (trials, classes) that favour a class. Equal probabilities stand for no answer."""
    return np.asarray(np.ptp(probabilities, axis=1) != 0)


def predicted_classes(probabilities: np.ndarray) -> np.ndarray:
    """Return the index of each trial's most probable class, or -1 where there is no answer."""
    return np.where(is_answered(probabilities), probabilities.argmax(1), -1)


@dataclass(frozen=True, eq=False)
class Answers:
    """A model's answers to a number of trials.

    probabilities: (trials, classes).
    states: (trials, channels), as `eegdl.cleaning.states.State` numbers them.
    """

    probabilities: np.ndarray
    states: np.ndarray

    @classmethod
    def joined(cls, batches: Sequence["Answers"]) -> "Answers":
        probabilities = np.concatenate([batch.probabilities for batch in batches])
        states = np.concatenate([batch.states for batch in batches])
        return cls(probabilities, states)

    def labels(self, classes: Sequence[str]) -> np.ndarray:
        """Return the name of each trial's most probable class, or the word for no answer."""
        names = np.array([*classes, no_answer_among(classes)])  # last, where the index -1 finds it
        return names[predicted_classes(self.probabilities)]

    def states_among(self, channels: Sequence[str], all_channels: Sequence[str]) -> np.ndarray:
        """Return `states`, which are of a model's `channels`, with a column for each of `all_channels`."""
        states = np.zeros((len(self.states), len(all_channels)), np.int8)
        states[:, match_channels(channels, all_channels)] = self.states
        return states

    def remarks(self, channels: Sequence[str], trials: str = "trials") -> Iterator[str]:
        """Yield a remark on the trials that were filled in, and one on those that got no answer, if there are any.

        trials: what to call them, such as "test trials".
        """
        has_failure = self.states.any(1)
        has_answer = is_answered(self.probabilities)
        is_filled = has_failure & has_answer
        if is_filled.any():
            yield describe_filling(channels, self.states[is_filled], f"{len(is_filled)} {trials}")
        is_stopped = has_stopped(self.states)
        if is_stopped.any():
            among = f"{len(is_stopped)} {trials}"
            yield describe_stops(int(is_stopped.sum()), among, "get equal probabilities and no answer")
        is_lost = has_failure & ~has_answer & ~is_stopped
        if is_lost.any():
            failures = describe_trials(channels, self.states[is_lost])
            yield (
                f"{is_lost.sum()} of {len(is_lost)} {trials} get equal probabilities and no answer, as "
                f"more has failed than the model can fill in: {failures}. Check the electrodes, or train without "
                f"them by --channels.{advice_on_spread_noise(self.states[is_lost])}"
            )
