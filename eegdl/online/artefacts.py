"""Blinks and jolts: windows that swing far more than the training windows did."""

import numpy as np

from eegdl.data.preprocessing.nuisance import nuisance_basis, project_out, without_sway_and_hum
from eegdl.online.commands import Calibration

_USUAL = 0.9  # a quantile of the training windows
_FACTORS = np.array([[2.0], [3.0]])  # the limits, as multiples of that quantile
_MEMORY = 120  # windows
_LONGEST_JOLT = 1.0  # seconds


def swings(eeg: np.ndarray, sfreq: float, is_cleaned: bool) -> np.ndarray:
    """(..., channels, samples) to (..., 2, channels): peak to peak without drift, and the largest step.

    is_cleaned: sway and hum do not count either, as the model removes them.
    """
    level = without_sway_and_hum(eeg, sfreq) if is_cleaned else project_out(eeg, nuisance_basis(eeg.shape[-1], sfreq))
    return np.stack([np.ptp(level, axis=-1), np.abs(np.diff(level)).max(-1)], -2) + 1e-12


def usual_swings(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The typical `swings` of the training windows, and the limits."""
    return np.median(found, 0), _FACTORS * np.quantile(found, _USUAL, 0)


class Guard:
    """The limits rise with a signal that stays larger, so that a noisier day does not silence the decoder."""

    def __init__(self, calibration: Calibration, sfreq: float) -> None:
        self.calibration = calibration
        self.sfreq = sfreq
        self.excess = np.zeros_like(calibration.typical)
        self.count = 8
        self.noisy_seconds = np.zeros(calibration.typical.shape[1])

    def spoilt(self, window: np.ndarray, is_noisy: np.ndarray) -> np.ndarray:
        """Mark the channels of the next window that pass their limit.

        is_noisy: those that were filled in as noisy. That counts as a blink or a jolt until it has outlasted one.
        """
        self.noisy_seconds = (self.noisy_seconds + self.calibration.step) * is_noisy
        is_brief = is_noisy & (self.noisy_seconds <= window.shape[1] / self.sfreq + _LONGEST_JOLT)
        found = swings(window, self.sfreq, self.calibration.is_cleaned)
        self.count = min(self.count + 1, _MEMORY)
        over = found > self.calibration.limits * np.exp(np.maximum(self.excess, 0))
        self.excess += np.clip(np.log(found / self.calibration.typical) - self.excess, -0.5, 0.5) / self.count
        return np.asarray(over.any(0) | is_brief)
