"""Lists what can be wrong with an electrode in one trial, and puts it into words."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from eegdl.arrays import Array
from eegdl.errors import listing


class State(IntEnum):
    """The state of one electrode in one trial. Run folders store these numbers."""

    SOUND = 0
    FLAT = 1
    NOISY = 2
    NAN = 3
    MARKED = 4
    MISSING = 5
    JOLT = 6  # of all electrodes at once
    STOPPED = 7  # likewise
    SPREAD = 8  # noisy, and mixed into the others, as by a common average


WORDS = {
    State.SOUND: "",
    State.FLAT: "flat or railed",
    State.NOISY: "noisy",
    State.NAN: "NaN",
    State.MARKED: "marked bad",
    State.MISSING: "missing",
    State.JOLT: "jolt",
    State.STOPPED: "stopped",
    State.SPREAD: "noisy and mixed into the others",
}
JOLT_FAULT = "a jolt shows at all electrodes"
STOP_FAULT = "the signal has stopped: it is flat, or repeats itself"
_FAULTS_OF_ONE_ELECTRODE = [state for state in State if state not in (State.SOUND, State.JOLT, State.STOPPED)]


def is_noisy(states: Array) -> Array:
    return (states == State.NOISY) | (states == State.SPREAD)


def has_stopped(states: np.ndarray) -> np.ndarray:
    """Mark the trials of (..., channels) in which the signal has stopped."""
    return np.asarray((states == State.STOPPED).any(-1))


def failed_names(channels: Sequence[str], states: np.ndarray) -> tuple[str, ...]:
    """Return the channels that are not sound. states: (channels,)."""
    return tuple(channels[row] for row in np.flatnonzero(states).tolist())


def describe_trial(channels: Sequence[str], states: np.ndarray) -> str:
    """Return a text such as "channel C3, Cz is noisy". states: (channels,)."""
    if (states == State.JOLT).any():
        return JOLT_FAULT
    if has_stopped(states):
        return STOP_FAULT
    clauses = []
    for state in _FAULTS_OF_ONE_ELECTRODE:
        names = failed_names(channels, states == state)
        if names:
            clauses.append(f"channel {listing(names, 6)} is {WORDS[state]}")
    return "; ".join(clauses)


def describe_trials(channels: Sequence[str], states: np.ndarray) -> str:
    """Return a text such as "C3 is noisy in 12", with the most frequent first. states: (trials, channels)."""
    n_trials_by_fault = {}
    n_jolts = int((states == State.JOLT).any(1).sum())
    if n_jolts:
        n_trials_by_fault["there is a jolt"] = n_jolts
    for state in _FAULTS_OF_ONE_ELECTRODE:
        n_trials_by_channel = np.sum(states == state, 0)
        for row in np.flatnonzero(n_trials_by_channel).tolist():
            n_trials_by_fault[f"{channels[row]} is {WORDS[state]}"] = int(n_trials_by_channel[row])
    most_frequent_first = sorted(n_trials_by_fault, key=lambda fault: -n_trials_by_fault[fault])
    return listing((f"{fault} in {n_trials_by_fault[fault]}" for fault in most_frequent_first), 8)


def describe_filling(channels: Sequence[str], states: np.ndarray, among: str) -> str:
    """Return a sentence on what was filled in.

    states: (trials, channels), of the trials that were filled in.
    among: such as "60 test trials".
    """
    failures = describe_trials(channels, states)
    sentence = f"Failed electrodes are filled in from the others in {len(states)} of {among}: {failures}."
    return sentence + advice_on_spread_noise(states)


def advice_on_spread_noise(states: np.ndarray) -> str:
    """Return sentences to append if any of the `states` is noise that has spread, or else ""."""
    if not (states == State.SPREAD).any():
        return ""
    return (
        " A common average, another reference or ICA has spread that noise to the other electrodes, where filling "
        "cannot be relied on to remove it. Mark the electrode as bad before that step, or give the data without it."
    )


def failures_by_name(channels: Sequence[str], states: np.ndarray) -> dict[str, np.ndarray]:
    """Return, for each kind of failure in words, the trials of (trials, channels) that have it."""
    has_failed = np.isin(states, _FAULTS_OF_ONE_ELECTRODE)
    return {
        **{f"{channel} has failed": column for channel, column in zip(channels, has_failed.T, strict=True)},
        "an electrode has failed": has_failed.any(1),
        "the signal stops or jolts": states.any(1) & ~has_failed.any(1),
    }


def describe_stops(count: int, among: str, consequence: str) -> str:
    return f"In {count} of {among} {STOP_FAULT}. They {consequence}."


def describe_huge(count: int, among: str) -> str:
    return f"{count} of {among} are many times as large as usual, and are not learnt from (see cleaning.outlier)."
