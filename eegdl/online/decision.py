"""Holds what the loop over time gives for each window."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from eegdl.cleaning.states import describe_filling, describe_trial
from eegdl.online.commands import Command
from eegdl.online.faults import Fault


@dataclass(frozen=True, eq=False)
class Decision:
    """A model's answer to one window.

    onset, end: the window's, in seconds of signal.
    probabilities: (classes,); all equal if there is a `fault`.
    code, fault: why the window gets no answer; the second in words, or "".
    label: the most probable class, or the word for no answer.
    skipped: the number of windows that were passed over to catch up.
    states: (channels,), of the model's electrodes. Without a `fault`, those that have failed are filled in.
    command, evidence, threshold: of the command rule, if it applies. `evidence` is (commands,), and NaN if unusable.
    is_from_signal: False for a step that stands for no window, as while a live stream is lost.
    """

    onset: float
    end: float
    probabilities: np.ndarray
    code: Fault = Fault.NONE
    fault: str = ""
    label: str = ""
    skipped: int = 0
    states: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8))
    command: Command | None = None
    evidence: np.ndarray = field(default_factory=lambda: np.zeros(0))
    threshold: float = 0.0
    is_from_signal: bool = True

    def filling(self, channels: Sequence[str]) -> str:
        """Say which of the model's `channels` were filled in, and why; nothing if none was."""
        if self.fault or not self.states.any():
            return ""
        return f"filled in, as {describe_trial(channels, self.states)}"


def filling_remark(decisions: Sequence[Decision], channels: Sequence[str], source: str) -> str:
    """Sum up the electrodes that were filled in; nothing if none was."""
    filled = [decision.states for decision in decisions if decision.filling(channels)]
    if not filled:
        return ""
    return describe_filling(channels, np.array(filled), f"{len(decisions)} windows of {source}")
