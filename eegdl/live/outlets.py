"""Publishes decisions and cues on Lab Streaming Layer."""

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegdl.live.liblsl import liblsl, lsl_clock_lead
from eegdl.online.decision import Decision

CUE_STREAM = "eegdl-cues"

# Both are conventions of LSL.
_IRREGULAR_RATE = 0.0
_STAMP_NOW = 0.0


def _irregular_stream(name: str, kind: str, n_channels: int, dtype: str) -> Any:
    """Return the description of a stream without a fixed rate."""
    source_id = f"eegdl-{uuid.uuid4().hex}"
    return liblsl().StreamInfo(name, kind, n_channels, _IRREGULAR_RATE, dtype, source_id)


class MarkerOutlet:
    def __init__(self, name: str) -> None:
        self._outlet = liblsl().StreamOutlet(_irregular_stream(name, "Markers", 1, "string"))

    def publish(self, text: str, time: float | None = None) -> None:
        """Send one marker. time: on the live clock; by default, now."""
        stamp = _STAMP_NOW if time is None else time + lsl_clock_lead()
        self._outlet.push_sample([text], stamp)


def _numeric_outlet(name: str, kind: str, channels: Sequence[str]) -> Any:
    info = _irregular_stream(name, kind, len(channels), "float32")
    info.set_channel_names(list(channels))
    return liblsl().StreamOutlet(info)


class Publisher:
    """Publishes each step on several streams. Its samples of numbers share one time stamp.

    NAME: the probabilities, one channel for each class. It is silent while there is no signal.
    NAME-fault: the fault's code or 0, and whether signal arrives. One channel alone would pass for markers in XDF.
    With `commands` also
    NAME-evidence: one channel for each command, NaN where there is no evidence, and then the threshold.
    NAME-commands: a marker for each command.
    """

    def __init__(self, name: str, classes: Sequence[str], commands: bool = False) -> None:
        self._probabilities = _numeric_outlet(name, "Probabilities", classes)
        self._fault = _numeric_outlet(f"{name}-fault", "Fault", ["fault_code", "has_signal"])
        self._evidence = None
        if commands:
            self._evidence = _numeric_outlet(f"{name}-evidence", "Evidence", [*classes[1:], "threshold"])
            self._markers = MarkerOutlet(f"{name}-commands")

    def publish(self, decision: Decision) -> None:
        stamp = liblsl().local_clock()
        self._fault.push_sample(np.array([decision.code, decision.is_from_signal], np.float32), stamp)
        if decision.is_from_signal:
            self._probabilities.push_sample(decision.probabilities.astype(np.float32), stamp)
        if self._evidence is not None and len(decision.evidence):
            self._evidence.push_sample(np.array([*decision.evidence, decision.threshold], np.float32), stamp)
        if decision.command:
            self._markers.publish(decision.command.command)
