"""What the loop over time gives for each window."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from eegdl.cleaning.states import describe_filling, describe_trial


@dataclass(frozen=True, eq=False)
class Decision:
    """onset, end: the window's, in seconds of signal. skipped: windows passed over to catch up.

    states: of each of the model's electrodes. Without a `fault`, the failed are filled in.
    """

    onset: float
    label: str
    probabilities: np.ndarray
    fault: str = ""
    skipped: int = 0
    end: float = 0.0
    states: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8))

    def filling(self, channels: Sequence[str]) -> str:
        """Say which of the model's `channels` were filled in, and why; nothing if none was."""
        if self.fault or not self.states.any():
            return ""
        return f"filled in, as {describe_trial(channels, self.states)}"

    @property
    def sound(self) -> np.ndarray | None:
        return None if self.fault else self.probabilities


def filling_remark(decisions: Sequence[Decision], channels: Sequence[str], source: str) -> str:
    """Sum up the electrodes that were filled in; nothing if none was."""
    filled = [decision.states for decision in decisions if decision.filling(channels)]
    if not filled:
        return ""
    return describe_filling(channels, np.array(filled), f"{len(decisions)} windows of {source}")
