"""Publishes probabilities, commands and cues on Lab Streaming Layer."""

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


class Publisher:
    """Publishes probabilities, one channel for each class, and with `commands` a marker stream beside them."""

    def __init__(self, name: str, classes: Sequence[str], commands: bool = False) -> None:
        info = _irregular_stream(name, "Probabilities", len(classes), "float32")
        info.set_channel_names(list(classes))
        self._outlet = liblsl().StreamOutlet(info)
        if commands:
            self._markers = MarkerOutlet(f"{name}-commands")

    def publish(self, decision: Decision) -> None:
        self._outlet.push_sample(decision.probabilities.astype(np.float32))
        if decision.command:
            self._markers.publish(decision.command.command)
