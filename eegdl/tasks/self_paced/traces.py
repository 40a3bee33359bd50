"""Follows a model's probabilities over time: which commands they fire, and which cue each command answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.recording import UNKNOWN
from eegdl.online.commands import Calibration, Evidence, Trigger, is_consecutive
from eegdl.tasks.self_paced.stretches import Cue

# In seconds.
_EARLIEST_ANSWER = 0.5  # after a cue's start; from then on a command answers that cue
_LATEST_ANSWER = 1.0  # after its end
_PAST_THE_MIDDLE = 1.0  # a cue is scored in the trace that holds the moment so long after the cue's middle
_TIME_TOLERANCE = 1e-6


class Responses(NamedTuple):
    """How the cues were answered, under each of several rows of commands.

    first_commands: (cues, rows), the class index of each cue's first command; 0 for none.
    is_right: (cues, rows), whether that is the cue's class.
    delays: (cues, rows), the seconds from the cue to that command; meaningless where there is none.
    n_false: (rows,), the commands in idle time.
    """

    first_commands: np.ndarray
    is_right: np.ndarray
    delays: np.ndarray
    n_false: np.ndarray


def answer_times(cue: Cue) -> tuple[float, float]:
    """Return the first and the last second at which a command counts as an answer to `cue`."""
    return cue.onset + _EARLIEST_ANSWER - _TIME_TOLERANCE, cue.end + _LATEST_ANSWER + _TIME_TOLERANCE


@dataclass(frozen=True, eq=False)
class Trace:
    """A model's probabilities over a stretch.

    times: (windows,), the second at which each window ends.
    probabilities: (windows, classes), with idle first; NaN where a window was unsound.
    present: (windows,), False in gaps.
    """

    name: str
    times: np.ndarray
    probabilities: np.ndarray
    present: np.ndarray
    cues: list[Cue]
    classes: tuple[str, ...]

    def _answer_windows(self, cue: Cue) -> slice:
        """Return the windows at which a command counts as an answer to `cue`."""
        start, stop = np.searchsorted(self.times, answer_times(cue))
        return slice(start, stop)

    @cached_property
    def scored_cues(self) -> list[tuple[Cue, slice]]:
        """The cues of commands that the stretch holds outside its gaps, each with the windows that may answer it."""
        scored = []
        for cue in self.cues:
            if cue.name == UNKNOWN:
                continue
            moment = (cue.onset + cue.end) / 2 + _PAST_THE_MIDDLE
            windows = self._answer_windows(cue)
            if self.times[0] <= moment < self.times[-1] and self.present[windows].any():
                scored.append((cue, windows))
        return scored

    @cached_property
    def idle(self) -> np.ndarray:
        """(windows,): True for those that are present and can answer no cue."""
        idle = self.present.copy()
        for cue in self.cues:
            idle[self._answer_windows(cue)] = False
        return idle

    @property
    def step(self) -> float:
        """The usual seconds from one window to the next."""
        return float(np.median(np.diff(self.times)))

    @property
    def _elapsed(self) -> np.ndarray:
        return np.diff(self.times, prepend=-np.inf)

    def evidence(self, calibration: Calibration) -> np.ndarray:
        """Return each command's evidence as it would build up live: (windows, classes - 1)."""
        evidence = Evidence(calibration)
        is_usable = ~np.isnan(self.probabilities[:, 0]) & is_consecutive(self._elapsed, calibration)
        levels = [evidence.step(*window) for window in zip(self.probabilities, is_usable.tolist(), strict=True)]
        return np.where(is_usable[:, None], levels, np.nan)

    def commands(self, evidence: np.ndarray, calibration: Calibration, thresholds: np.ndarray) -> np.ndarray:
        """Return (thresholds, windows): the index of the class that is fired, or 0."""
        trigger = Trigger(calibration, thresholds)
        strongest = evidence.max(1)
        windows = zip(self._elapsed.tolist(), strongest.tolist(), ~np.isnan(strongest), strict=True)
        fires = [trigger.step(*window) for window in windows]
        leading_class = evidence.argmax(1) + 1  # class 0 is idle, which has no evidence
        return np.where(np.array(fires).T, leading_class, 0)

    def responses(self, commands: np.ndarray, only: str | None = None) -> Responses:
        """Match `commands` (rows, windows) with the scored cues.

        only: a command's name, to take just its cues, and count just its false commands.
        """
        cues = [(cue, windows) for cue, windows in self.scored_cues if only in (None, cue.name)]
        n_rows = len(commands)
        shape = (len(cues), n_rows)
        first_commands = np.zeros(shape, int)
        is_right = np.zeros(shape, bool)
        delays = np.zeros(shape)
        for k, (cue, windows) in enumerate(cues):
            first_window = windows.start + (commands[:, windows] > 0).argmax(1)
            first_commands[k] = commands[np.arange(n_rows), first_window]
            delays[k] = self.times[first_window] - cue.onset
            if cue.name in self.classes:
                is_right[k] = first_commands[k] == self.classes.index(cue.name)
        is_counted = np.array([index > 0 and only in (None, name) for index, name in enumerate(self.classes)])
        n_false = is_counted[commands[:, self.idle]].sum(1)
        return Responses(first_commands, is_right, delays, n_false)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "times": self.times.tolist(),
            "probabilities": self.probabilities.tolist(),
            "present": self.present.tolist(),
            "precision": self.probabilities.dtype.name,
            "cues": self.cues,
            "classes": self.classes,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Trace":
        return cls(
            name=content["name"],
            times=np.array(content["times"]),
            probabilities=np.array(content["probabilities"], content["precision"]),
            present=np.array(content["present"], bool),
            cues=[Cue(*cue) for cue in content["cues"]],
            classes=tuple(content["classes"]),
        )
