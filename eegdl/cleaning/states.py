"""What can be wrong with an electrode in one trial, and how that is put into words."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from eegdl.errors import listing


class State(IntEnum):
    """Run folders store these numbers."""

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


def failed_names(channels: Sequence[str], states: np.ndarray) -> tuple[str, ...]:
    """states: (channels,)."""
    return tuple(channels[row] for row in np.flatnonzero(states).tolist())


def describe_trial(channels: Sequence[str], states: np.ndarray) -> str:
    """Such as "channel C3, Cz is noisy". states: (channels,)."""
    if (states == State.JOLT).any():
        return JOLT_FAULT
    present = [state for state in State if state and (states == state).any()]
    return "; ".join(
        f"channel {listing(failed_names(channels, states == state), 6)} is {WORDS[state]}" for state in present
    )


def describe_trials(channels: Sequence[str], states: np.ndarray) -> str:
    """Such as "C3 is noisy in 12", with the most frequent first. states: (trials, channels)."""
    counts = {}
    if n_jolts := int((states == State.JOLT).any(1).sum()):
        counts["there is a jolt"] = n_jolts
    for state in (state for state in State if state not in (State.SOUND, State.JOLT)):
        for row in np.flatnonzero((states == state).any(0)).tolist():
            counts[f"{channels[row]} is {WORDS[state]}"] = int(np.sum(states[:, row] == state))
    by_count = sorted(counts, key=lambda what: -counts[what])
    return listing((f"{what} in {counts[what]}" for what in by_count), 8)


def describe_filling(channels: Sequence[str], states: np.ndarray, among: str) -> str:
    """states: (trials, channels), of those that were filled in. among: such as "60 test trials"."""
    failures = describe_trials(channels, states)
    return f"Failed electrodes are filled in from the others in {len(states)} of {among}: {failures}."


def describe_huge(count: int, among: str) -> str:
    return f"{count} of {among} are many times as large as usual, and are not learnt from (see cleaning.outlier)."
