"""Finds blinks and jolts: windows that swing far more than the training windows did."""

import numpy as np

from eegdl.arrays import Array, Remembering
from eegdl.data.preprocessing.nuisance import nuisance_basis, project_out, without_sway_and_hum
from eegdl.online.commands import Calibration

_USUAL_QUANTILE = 0.9  # of the training windows' swings
_LIMIT_FACTORS = np.array([[2.0], [3.0]])  # multiples of that quantile, for peak to peak and for the largest step
_FIRST_COUNT = 8  # windows that the training level is worth at the start
_MEMORY_WINDOWS = 120
_MAX_LOG_DEVIATION = 0.5  # so that an artefact raises the limits only a little
_LONGEST_JOLT_SECONDS = 1.0
_TIME_TOLERANCE = 1e-4  # seconds
_TINY = 1e-12


def swings(eeg: Array, sfreq: float, is_cleaned: bool) -> Array:
    """Return each channel's peak-to-peak amplitude and its largest step between samples, both without drift.

    eeg: (..., channels, samples). The result is (..., 2, channels), in the same unit.
    is_cleaned: sway and hum do not count either, as the model removes them.
    """
    if is_cleaned:
        detrended = without_sway_and_hum(eeg, sfreq)
    else:
        detrended = project_out(eeg, nuisance_basis(eeg.shape[-1], sfreq))
    peak_to_peak = np.ptp(detrended, axis=-1)
    largest_step = np.abs(np.diff(detrended)).max(-1)
    return np.stack([peak_to_peak, largest_step], -2) + _TINY


def usual_swings(window_swings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the median and the limits, each (2, channels), of the training windows' `swings`."""
    typical = np.median(window_swings, 0)
    limits = _LIMIT_FACTORS * np.quantile(window_swings, _USUAL_QUANTILE, 0)
    return typical, limits


class ArtefactGuard(Remembering):
    """Checks the windows of one session, in their order, against the limits from training.

    The limits rise with a signal that stays larger, so that a noisier day does not silence the decoder. They are
    multiplied by exp(max(g, 0)), where g (`log_gain`) is a running mean of log(swing / typical swing).
    """

    REMEMBERS = ("log_gain", "count", "noisy_seconds")

    def __init__(self, calibration: Calibration, sfreq: float) -> None:
        self.calibration = calibration
        self.sfreq = sfreq
        self.log_gain = np.zeros_like(calibration.typical)
        self.count: Array = _FIRST_COUNT
        self.noisy_seconds = np.zeros(calibration.typical.shape[1])  # of each channel, without a break

    def spoilt_channels(self, window: Array, is_noisy: Array) -> Array:
        """Mark the channels of the next window, (channels, samples), that pass their limit.

        is_noisy: those that were filled in as noisy. That counts as a blink or a jolt until it has outlasted one.
        """
        calibration = self.calibration
        self.noisy_seconds = np.where(is_noisy, self.noisy_seconds + calibration.step, 0.0)
        window_seconds = window.shape[1] / self.sfreq
        is_briefly_noisy = is_noisy & (self.noisy_seconds <= window_seconds + _LONGEST_JOLT_SECONDS + _TIME_TOLERANCE)

        window_swings = swings(window, self.sfreq, calibration.is_cleaned)
        limits = calibration.limits * np.exp(np.maximum(self.log_gain, 0))
        is_over_limit = (window_swings > limits).any(0)

        self.count = np.minimum(self.count + 1, _MEMORY_WINDOWS)
        deviation = np.log(window_swings / calibration.typical) - self.log_gain
        self.log_gain = self.log_gain + np.clip(deviation, -_MAX_LOG_DEVIATION, _MAX_LOG_DEVIATION) / self.count
        return is_over_limit | is_briefly_noisy
