"""The time that a search still needs."""

import math
import time

import optuna

from eegdl.progress import time_left
from eegdl.tuning.search import DONE

_WORTH_TELLING = 30  # seconds


class Pace:
    """It counts the trials of all the study's workers, from now on."""

    def __init__(self, study: optuna.Study, n_trials: int, timeout: float | None) -> None:
        self.study = study
        self.n_trials = n_trials
        self.timeout = math.inf if timeout is None else timeout
        self.started = time.monotonic()
        self.done_before = self._done()

    def _done(self) -> int:
        return len(self.study.get_trials(deepcopy=False, states=DONE))

    def remark(self) -> str:
        """To follow a trial's line; empty if the end is near."""
        done = self._done()
        elapsed = time.monotonic() - self.started
        seconds_a_trial = elapsed / max(1, done - self.done_before)
        seconds = min(seconds_a_trial * (self.n_trials - done), self.timeout - elapsed)
        return f" ({time_left(seconds)})" if seconds > _WORTH_TELLING else ""
