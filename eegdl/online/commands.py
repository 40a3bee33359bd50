"""Turns each window's probabilities into commands: evidence against its own recent level, and a threshold."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from eegdl.arrays import Array, Remembering
from eegdl.errors import EegdlError
from eegdl.online.json_fields import fields_from_json, fields_to_json

IDLE = "idle"  # the first class of a self-paced model

# These three are in units of `Calibration.spread`.
_MAX_BASELINE_PULL = 0.5  # so the baseline stays near idle, however often and clearly one acts
_RELEASE_MARGIN = 0.3  # how far under a threshold the evidence must fall, before it can fire again
_TAIL_SCALE = 0.4  # a threshold that is higher by this divides rare false commands by e

_FIRST_COUNT = 8  # windows that the stored baseline is worth at the start
_GAP_STEPS = 1.9  # windows that are so many steps apart, or more, have a gap between them
_MIN_PROBABILITY = 1e-4
_TIME_TOLERANCE = 1e-4  # seconds
LARGEST_THRESHOLD = 1e30  # stands for infinity, which a state may not hold


class Command(NamedTuple):
    """One command of a self-paced model.

    Attributes
    ----------
    time : float
        The second of the signal at which the last sample that it needed had arrived.
    command : str
        Its class.
    confidence : float
        From 0 to 1: exp(e) / (1 + Σ exp(e_c)), where e is its evidence and e_c that of each command.
    """

    time: float
    command: str
    confidence: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a self-paced model stores of its training recordings.

    step: seconds from one window to the next.
    smooth: the weight of earlier evidence.
    baseline: seconds over which the evidence's resting level is followed.
    refractory: seconds after a command in which there is no other.
    false_per_minute: the budget of false commands for each idle minute, unless another is given.
    typical, limits: (2, channels), the usual `artefacts.swings` and their limits, for the artefact guard.
    start: (commands,), the baseline before any window.
    spread: the standard deviation of the log odds while idle.
    thresholds: falling.
    false_rates: the false commands for each idle minute to expect at each of the thresholds, rising.
    is_cleaned: the model removes sway and hum, so the artefact guard ignores them.
    """

    step: float
    smooth: float
    baseline: float
    refractory: float
    false_per_minute: float
    typical: np.ndarray
    limits: np.ndarray
    start: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spread: float = 1.0
    thresholds: np.ndarray = field(default_factory=lambda: np.zeros(0))
    false_rates: np.ndarray = field(default_factory=lambda: np.zeros(0))
    is_cleaned: bool = False

    def threshold(self, false_per_minute: float | None = None) -> float:
        """Return the threshold for a budget b of false commands for each idle minute.

        It is interpolated over the logarithms of `false_rates`. Under the least rate r that the recordings could show,
        false commands are taken to fall off exponentially, so 0.4 spread log(r / b) is added.
        """
        budget = self.false_per_minute if false_per_minute is None else false_per_minute
        if not 0 < budget < np.inf:
            raise EegdlError(f"--false-per-minute must be above 0, such as 1 or 0.2; found {budget:g}.")
        extrapolated = _TAIL_SCALE * self.spread * max(0.0, np.log(self.false_rates[0] / budget))
        interpolated = np.interp(np.log(budget), np.log(self.false_rates), self.thresholds)
        return float(interpolated + extrapolated)

    def to_json(self) -> dict[str, Any]:
        return fields_to_json(self)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Calibration":
        return cls(**fields_from_json(content))


def log_odds(probabilities: Array) -> Array:
    """Return log(p(command) / p(idle)) for each command, from (..., classes) to (..., classes - 1)."""
    logs = np.log(np.maximum(probabilities, _MIN_PROBABILITY))
    return logs[..., 1:] - logs[..., :1]


def is_consecutive(elapsed: Array, calibration: Calibration) -> Array:
    """Tell whether a window that ends `elapsed` seconds after the one before follows it without a gap."""
    return elapsed < _GAP_STEPS * calibration.step


class Evidence(Remembering):
    """Each command's smoothed log odds above their baseline, which follows drift and a new session.

    With x = log odds - baseline, each window gives

        evidence <- smooth evidence + (1 - smooth) x,
        baseline <- baseline + min(x, spread / 2) / n,

    where n counts the windows, up to as many as `Calibration.baseline` seconds hold.
    """

    REMEMBERS = ("baseline", "count", "smoothed")

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.baseline = calibration.start
        self.count: Array = _FIRST_COUNT
        self.smoothed = np.zeros_like(self.baseline)

    def step(self, probabilities: Array, is_usable: Array) -> Array:
        """Take in the next window, and return the evidence, (commands,). One that is not usable sets it to 0."""
        calibration = self.calibration
        above_baseline = np.where(is_usable, log_odds(probabilities) - self.baseline, 0)
        self.count = np.minimum(self.count + is_usable, calibration.baseline / calibration.step)
        pull = np.minimum(above_baseline, _MAX_BASELINE_PULL * calibration.spread)
        self.baseline = self.baseline + pull / self.count
        self.smoothed = is_usable * calibration.smooth * self.smoothed + (1 - calibration.smooth) * above_baseline
        return self.smoothed


class Trigger(Remembering):
    """Fires as the evidence rises over a threshold, for each of `thresholds` independently.

    It fires again only after the refractory time, and after the evidence has fallen under the release level.
    to_wait: the seconds that are left of the refractory time.
    """

    REMEMBERS = ("is_armed", "to_wait")

    def __init__(self, calibration: Calibration, thresholds: Array) -> None:
        self.thresholds = thresholds
        self.refractory = calibration.refractory
        self.release_margin = _RELEASE_MARGIN * calibration.spread
        self.is_armed = np.zeros(len(thresholds), bool)
        self.to_wait = np.zeros(len(thresholds))

    def step(self, elapsed: Array, evidence: Array, is_usable: Array = True) -> Array:
        """Mark the thresholds that fire at the next window, which ends `elapsed` seconds after the one before.

        A window that is not usable disarms them all, so what a blink or a gap leaves behind fires nothing.
        """
        to_wait = np.maximum(self.to_wait - elapsed, 0)
        fires = self.is_armed & is_usable & (evidence >= self.thresholds) & (to_wait <= _TIME_TOLERANCE)
        self.is_armed = ((self.is_armed & ~fires) | (evidence < self.thresholds - self.release_margin)) & is_usable
        self.to_wait = np.where(fires, self.refractory, to_wait)
        return fires


def confidence(evidence: np.ndarray) -> float:
    """Return the softmax of the strongest command: exp(max(e)) / (1 + sum(exp(e))), for the evidence e of each."""
    with_idle = np.r_[0, evidence]
    odds = np.exp(with_idle - evidence.max())
    return float(1 / odds.sum())


def fired(time: float, evidence: np.ndarray, classes: tuple[str, ...]) -> Command:
    """Return the command with the most `evidence`, (commands,), at `time` seconds."""
    return Command(round(time, 4), classes[1 + evidence.argmax()], round(confidence(evidence), 4))


def checked_threshold(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise EegdlError(f"The threshold must be a number, found {value!r}.")
    return float(np.clip(float(value), -LARGEST_THRESHOLD, LARGEST_THRESHOLD))


class CommandRule(Remembering):
    """Gives one session's commands, window by window, at the threshold for one budget of false commands.

    evidence: the latest of each command; NaN if the window had no probabilities, or was the first after a gap.
    """

    REMEMBERS = ("running", "trigger")

    def __init__(self, calibration: Calibration, classes: tuple[str, ...], false_per_minute: float | None) -> None:
        self.calibration = calibration
        self.classes = classes
        self.threshold: Array = calibration.threshold(false_per_minute)
        self.running = Evidence(calibration)
        self.trigger = Trigger(calibration, np.zeros(1))
        self.evidence = np.zeros(len(classes) - 1)
        self.last_time = -np.inf

    def step(self, elapsed: Array, probabilities: Array, is_sound: Array) -> tuple[Array, Array, Array]:
        """Take in the next window. Return the evidence, whether it is usable, and whether a command fires."""
        is_usable = is_sound & is_consecutive(elapsed, self.calibration)
        evidence = self.running.step(probabilities, is_usable)
        self.trigger.thresholds = self.threshold
        return evidence, is_usable, self.trigger.step(elapsed, evidence.max(), is_usable)[0]

    def update(self, time: float, probabilities: np.ndarray | None) -> Command | None:
        """Take in the window that ends at `time` seconds, and return the command that it fires, if any."""
        is_sound = probabilities is not None
        if probabilities is None:
            probabilities = np.ones(len(self.classes))
        evidence, is_usable, fires = self.step(time - self.last_time, probabilities, is_sound)
        self.last_time = time
        self.evidence = np.where(is_usable, evidence, np.nan)
        return fired(time, evidence, self.classes) if fires else None
