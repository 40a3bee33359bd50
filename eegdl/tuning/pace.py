"""Estimates the time that a search still needs."""

import math
import time

import optuna

from eegdl.progress import time_left
from eegdl.tuning.search import FINISHED_STATES

_LEAST_SECONDS_SHOWN = 30


class Pace:
    """Measures how fast a study goes from now on. It counts the trials of all the study's workers."""

    def __init__(self, study: optuna.Study, n_trials: int, timeout: float | None) -> None:
        self.study = study
        self.n_trials = n_trials
        self.timeout = math.inf if timeout is None else timeout
        self.started = time.monotonic()
        self.n_finished_at_start = self._count_finished()

    def _count_finished(self) -> int:
        return len(self.study.get_trials(deepcopy=False, states=FINISHED_STATES))

    def remark(self) -> str:
        """Return the time left, as text to append to a trial's line. It is empty if the end is near."""
        n_finished = self._count_finished()
        elapsed = time.monotonic() - self.started
        seconds_per_trial = elapsed / max(1, n_finished - self.n_finished_at_start)
        seconds_left = min(seconds_per_trial * (self.n_trials - n_finished), self.timeout - elapsed)
        if seconds_left > _LEAST_SECONDS_SHOWN:
            return f" ({time_left(seconds_left)})"
        return ""
