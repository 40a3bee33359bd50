"""Plans a recording: its classes, their order, and the times of the Graz protocol."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegdl.data.checks.agreeing import DEFAULT_WINDOW
from eegdl.data.labels.movements import name_key
from eegdl.data.recording import UNKNOWN, marker_name
from eegdl.errors import EegdlError, listing
from eegdl.online.answers import NO_ANSWER

# The texts of annotations in a run's file.
SPOILT = "BAD_spoilt"
PAUSED = "BAD_pause"

_RESERVED_NAMES = (NO_ANSWER, UNKNOWN, "nan", SPOILT, PAUSED, "BAD_ACQ_SKIP")

# In seconds.
_SHORTEST_WINDOW = 0.5
_ROUNDING = 0.02  # by which a model's window, in whole samples, may outlast the imagery
_SHORT_IMAGERY = 2.0  # below this, the default window starts at the cue
_LONGEST_TIME = 3600.0


@dataclass(frozen=True)
class Timing:
    """The protocol's times, in seconds. A run is a rest, and then for each trial a cross, the imagery and a pause.

    feedback_delay: from the cue to the bar.
    pause: the shortest and the longest.
    between_runs: the break.
    """

    rest: float = 20.0
    cross: float = 3.0
    imagery: float = 5.0
    feedback_delay: float = 1.25
    pause: tuple[float, float] = (1.5, 3.5)
    between_runs: float = 60.0
    beeps: bool = True

    def __post_init__(self) -> None:
        by_flag = {
            "--rest": [self.rest],
            "--cross": [self.cross],
            "--imagery": [self.imagery],
            "--feedback-delay": [self.feedback_delay],
            "--pause": list(self.pause),
            "--break": [self.between_runs],
        }
        for flag, times in by_flag.items():
            if not all(0 <= seconds <= _LONGEST_TIME for seconds in times):
                raise EegdlError(f"{flag} must be from 0 to {_LONGEST_TIME:g} seconds, and is {listing(times)}.")
        if self.pause[0] > self.pause[1]:
            raise EegdlError("--pause takes the shortest pause, and then the longest.")

    def _default_window(self) -> tuple[float, float]:
        start, end = DEFAULT_WINDOW
        if self.imagery < _SHORT_IMAGERY:
            start = 0.0
        return start, min(end, self.imagery)

    def window(self, requested: tuple[float, float] | None, origin: str = "--window") -> tuple[float, float]:
        """Return the seconds after a cue that are decoded. They must lie within the imagery.

        origin: what an error calls the requested window.
        """
        if requested is None:
            requested = self._default_window()
        start, end = requested
        is_long_enough = start + _SHORTEST_WINDOW <= end
        is_within_imagery = start >= 0 and end <= self.imagery + _ROUNDING
        if not (is_long_enough and is_within_imagery):
            raise EegdlError(
                f"{origin}, {start:g} to {end:g} s, must last {_SHORTEST_WINDOW:g} s or more, and lie within "
                f"the {self.imagery:g} s of --imagery."
            )
        return requested


def checked_classes(names: Sequence[str], fewest: int) -> tuple[str, ...]:
    """Return the names as they will be spelt when the files are read. Refuse those that cannot be classes."""
    classes = tuple(marker_name(name) for name in names)
    if len(classes) < fewest:
        raise EegdlError(f"--classes must name {fewest} or more, as in left,right or right,rest.")
    if len({name_key(name) for name in classes}) < len(classes):
        raise EegdlError(f"--classes names a class twice: {listing(classes)}. Letter case and spaces do not count.")
    reserved_keys = {name_key(name) for name in _RESERVED_NAMES}
    for name in classes:
        if name_key(name) in reserved_keys or "{COLON}" in name or not name.isprintable():
            raise EegdlError(f"A class cannot be named '{name}': files and predictions use that name, or its letters.")
    return classes


def balanced_runs(classes: Sequence[str], n_trials: int, most_in_run: int, rng: np.random.Generator) -> list[list[str]]:
    """Return each run's cues, with as many of each class, in a random order. Both counts are of each class."""
    n_runs = math.ceil(n_trials / most_in_run)
    runs = []
    for trials_in_run in np.array_split(np.arange(n_trials), n_runs):
        class_indices = rng.permutation(len(trials_in_run) * len(classes)) % len(classes)
        runs.append([classes[index] for index in class_indices])
    return runs


@dataclass(frozen=True)
class Protocol:
    """What a recording cues, and when.

    runs: each one's cues, in order.
    window: the seconds after a cue that are decoded.
    seed: of the pauses' lengths, and of where spoilt trials are repeated.
    is_practice: the cues are targets for a self-paced model, and the pauses idle time.
    """

    classes: tuple[str, ...]
    runs: Sequence[Sequence[str]]
    timing: Timing
    window: tuple[float, float]
    seed: int = 0
    is_practice: bool = False
