"""What a model gives for some trials: probabilities, and the state of each electrode."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eegdl.cleaning.states import describe_filling, describe_trials
from eegdl.data.electrodes.channels import match_channels

NO_ANSWER = "none"


def is_answered(probabilities: np.ndarray) -> np.ndarray:
    """Mark the rows of (trials, classes) that favour a class. Equal probabilities stand for no answer."""
    return np.asarray(np.ptp(probabilities, axis=1) != 0)


def predicted_classes(probabilities: np.ndarray) -> np.ndarray:
    """Each trial's most probable class; -1 where there is no answer."""
    return np.where(is_answered(probabilities), probabilities.argmax(1), -1)


@dataclass(frozen=True, eq=False)
class Answers:
    """probabilities: (trials, classes). states: (trials, channels), as `eegdl.cleaning.states.State` numbers them."""

    probabilities: np.ndarray
    states: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Answers"]) -> "Answers":
        probabilities = np.concatenate([part.probabilities for part in parts])
        return cls(probabilities, np.concatenate([part.states for part in parts]))

    def labels(self, classes: Sequence[str]) -> np.ndarray:
        return np.array([*classes, NO_ANSWER])[predicted_classes(self.probabilities)]

    def states_among(self, channels: Sequence[str], all_channels: Sequence[str]) -> np.ndarray:
        """`states`, which are of a model's `channels`, with a column for each of `all_channels`."""
        states = np.zeros((len(self.states), len(all_channels)), np.int8)
        states[:, match_channels(channels, all_channels)] = self.states
        return states

    def remarks(self, channels: Sequence[str], trials: str = "trials") -> Iterator[str]:
        """trials: what to call them."""
        has_failure = self.states.any(1)
        answered = is_answered(self.probabilities)
        if (filled := has_failure & answered).any():
            yield describe_filling(channels, self.states[filled], f"{len(filled)} {trials}")
        if (lost := has_failure & ~answered).any():
            yield (
                f"{lost.sum()} of {len(lost)} {trials} get equal probabilities and the answer {NO_ANSWER}, as more has "
                f"failed than the model can fill in: {describe_trials(channels, self.states[lost])}. Check the "
                "electrodes, or train without them by --channels."
            )
