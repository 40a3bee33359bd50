"""From a window's probabilities to commands: evidence against its own recent level, and a threshold."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError

IDLE = "idle"  # the first class of a self-paced model
_MOST_PULL = 0.5  # spreads: so the baseline stays near idle, however often and clearly one acts
_FIRST_STEPS = 8
_RELEASE = 0.3


class Command(NamedTuple):
    """One command of a self-paced model.

    Attributes
    ----------
    time : float
        The second of the signal at which the last sample that it needed had arrived.
    command : str
        Its class.
    confidence : float
        From 0 to 1.
    """

    time: float
    command: str
    confidence: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a self-paced model stores of its training recordings.

    typical, limits, is_cleaned: for the artefact guard.
    start: the baseline before any window. spread: of idle log odds.
    thresholds: falling. false_rates: the false commands for each idle minute to expect of each, rising.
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
        """Under the least rate that the recordings could show, false commands are taken to fall off exponentially."""
        budget = self.false_per_minute if false_per_minute is None else false_per_minute
        if not 0 < budget < np.inf:
            raise EegdlError(f"--false-per-minute must be above 0, such as 1 or 0.2; found {budget:g}.")
        beyond = 0.4 * self.spread * max(0.0, np.log(self.false_rates[0] / budget))
        return float(np.interp(np.log(budget), np.log(self.false_rates), self.thresholds) + beyond)

    def to_json(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in asdict(self).items()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Calibration":
        values: dict[str, Any] = {k: np.array(v) if isinstance(v, list) else v for k, v in content.items()}
        return cls(**values)


def log_odds(probabilities: np.ndarray) -> np.ndarray:
    """Of each command against idle."""
    logs = np.log(np.maximum(probabilities, 1e-4))
    return np.asarray(logs[..., 1:] - logs[..., :1])


class Evidence:
    """Each command's smoothed log odds above their baseline, which follows drift and a new session."""

    def __init__(self, calibration: Calibration) -> None:
        self.settings = calibration
        self.baseline = calibration.start
        self.count = _FIRST_STEPS
        self.level = np.zeros_like(self.baseline)
        self.time = -np.inf

    def update(self, time: float, probabilities: np.ndarray | None) -> np.ndarray:
        """NaN for a window that has no probabilities, and for the first after a gap."""
        settings = self.settings
        unbroken = time - self.time < 1.9 * self.settings.step
        self.time = time
        if probabilities is None or not unbroken:
            self.level = np.zeros_like(self.level)
            return self.level + np.nan
        above = log_odds(probabilities) - self.baseline
        self.count = self.count + 1
        speed = 1 / min(self.count, settings.baseline / settings.step)
        self.baseline = self.baseline + speed * np.minimum(above, _MOST_PULL * settings.spread)
        self.level = settings.smooth * self.level + (1 - settings.smooth) * above
        return self.level


class Trigger:
    """Fires as evidence rises over each of `thresholds`; then it waits, and for the evidence to fall."""

    def __init__(self, calibration: Calibration, thresholds: np.ndarray) -> None:
        self.thresholds = thresholds
        self.refractory = calibration.refractory
        self.release = thresholds - _RELEASE * calibration.spread
        self.armed = np.zeros(len(thresholds), bool)
        self.last = np.full(len(thresholds), -np.inf)

    def update(self, time: float, evidence: float) -> np.ndarray:
        """NaN disarms it, so what a blink or a gap leaves behind fires nothing."""
        fires = self.armed & (evidence >= self.thresholds) & (time - self.last >= self.refractory - 1e-6)
        self.armed = (self.armed & ~fires & (not np.isnan(evidence))) | (evidence < self.release)
        self.last[fires] = time
        return np.asarray(fires)


def confidence(evidence: np.ndarray) -> float:
    odds = np.exp(np.r_[0, evidence] - evidence.max())
    return float(1 / odds.sum())


class CommandRule:
    def __init__(self, calibration: Calibration, classes: tuple[str, ...], false_per_minute: float | None) -> None:
        self.names = classes[1:]
        self.threshold = calibration.threshold(false_per_minute)
        self._evidence = Evidence(calibration)
        self._trigger = Trigger(calibration, np.array([self.threshold]))
        self.evidence = np.zeros(len(self.names))

    def update(self, time: float, probabilities: np.ndarray | None) -> Command | None:
        self.evidence = evidence = self._evidence.update(time, probabilities)
        if not self._trigger.update(time, float(evidence.max()))[0]:
            return None
        return Command(round(time, 4), self.names[evidence.argmax()], round(confidence(evidence), 4))
