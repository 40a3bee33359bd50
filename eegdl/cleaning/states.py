"""Lists what can be wrong with an electrode in one trial, and puts it into words."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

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


WORDS = {
    State.SOUND: "",
    State.FLAT: "flat or railed",
    State.NOISY: "noisy",
    State.NAN: "NaN",
    State.MARKED: "marked bad",
    State.MISSING: "missing",
    State.JOLT: "jolt",
}
JOLT_FAULT = "a jolt shows at all electrodes"
_FAULTS_OF_ONE_ELECTRODE = [state for state in State if state not in (State.SOUND, State.JOLT)]


def failed_names(channels: Sequence[str], states: np.ndarray) -> tuple[str, ...]:
    """Return the channels that are not sound. states: (channels,)."""
    return tuple(channels[row] for row in np.flatnonzero(states).tolist())


def describe_trial(channels: Sequence[str], states: np.ndarray) -> str:
    """Return a text such as "channel C3, Cz is noisy". states: (channels,)."""
    if (states == State.JOLT).any():
        return JOLT_FAULT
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
    return f"Failed electrodes are filled in from the others in {len(states)} of {among}: {failures}."


def describe_huge(count: int, among: str) -> str:
    return f"{count} of {among} are many times as large as usual, and are not learnt from (see cleaning.outlier)."
