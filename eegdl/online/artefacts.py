"""Blinks and jolts: windows that swing far more than the training windows did."""

import numpy as np

_USUAL, _FACTORS = 0.9, np.array([[2.0], [3.0]])  # the limits, as multiples of that quantile of the training windows
_MEMORY = 120  # windows


def swings(eeg: np.ndarray) -> np.ndarray:
    """(..., channels, samples) to (..., 2, channels): peak to peak without drift, and the largest step."""
    ramp = np.linspace(-1, 1, eeg.shape[-1], dtype=eeg.dtype)
    level = eeg - eeg[..., :1]
    level -= (level @ ramp / (ramp @ ramp))[..., None] * ramp
    return np.stack([np.ptp(level, axis=-1), np.abs(np.diff(level)).max(-1)], -2) + 1e-12


def usual_swings(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The typical `swings` of the training windows, and the limits."""
    return np.median(found, 0), _FACTORS * np.quantile(found, _USUAL, 0)


class Guard:
    """The limits rise with a signal that stays larger, so that a noisier day does not silence the decoder."""

    def __init__(self, typical: np.ndarray, limits: np.ndarray) -> None:
        self.typical, self.limits, self.excess, self.count = typical, limits, np.zeros_like(typical), 8

    def spoilt(self, window: np.ndarray) -> np.ndarray:
        """Mark the channels of the next window that pass their limit."""
        found, self.count = swings(window), min(self.count + 1, _MEMORY)
        over = found > self.limits * np.exp(np.maximum(self.excess, 0))
        self.excess += np.clip(np.log(found / self.typical) - self.excess, -0.5, 0.5) / self.count
        return np.asarray(over.any(0))
