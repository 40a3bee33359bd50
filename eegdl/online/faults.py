"""Lists why a trial or window can get no answer, and puts it into words."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from eegdl.cleaning.states import JOLT_FAULT, STOP_FAULT, describe_trial
from eegdl.errors import listing


class Fault(IntEnum):
    """Why a window gets no answer. A stateful export gives these numbers, so they never change."""

    NONE = 0
    LOST = 1
    STOPPED = 2
    ELECTRODES = 3
    JOLT = 4
    SCALE = 5
    ARTEFACT = 6
    CLOCK = 7  # only a stream with time stamps can have it


MESSAGES = {
    Fault.NONE: "",
    Fault.LOST: "the window holds NaN samples",
    Fault.STOPPED: STOP_FAULT,
    Fault.ELECTRODES: "too many electrodes have failed",
    Fault.JOLT: JOLT_FAULT,
    Fault.SCALE: "the scale is far from the training data's: check --unit and the electrodes",
    Fault.ARTEFACT: "a blink or a jolt shows",
    Fault.CLOCK: "the time stamps do not fit the rate",
}


def describe_fault(fault: Fault, channels: Sequence[str], states: np.ndarray, is_spoilt: np.ndarray) -> str:
    """Return the fault's message, with the channels that it concerns. is_spoilt: marks those with an artefact."""
    if fault is Fault.ELECTRODES:
        return f"{MESSAGES[fault]}: {describe_trial(channels, states)}"
    if fault is Fault.ARTEFACT:
        return f"{MESSAGES[fault]} at {listing(np.array(channels)[is_spoilt], 3)}"
    return MESSAGES[fault]
