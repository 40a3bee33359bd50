"""Trials as the electrode checks see them: their spectra, without sway and hum."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from eegdl.data.checks.levels import BAND
from eegdl.data.preprocessing.nuisance import without_sway_and_hum

_EDGES = (0.0, 4.0, 8.0, 10.0, 13.0, 18.0, 24.0, 30.0, 45.0, np.inf)  # Hz, of the bands that are filled apart
_LEAST_WIDTH = 4.0  # Hz
_STUCK_STEP = 0.02  # seconds
_STUCK_SHARE = 0.15  # of a trial
_FEWEST_STUCK = 8  # steps


def checked_band(bands: list[tuple[float, float]]) -> tuple[float, float]:
    """The part of a model's bands within mu and beta, where blinks and muscles are weakest; or else all of them."""
    low = min(low for low, _ in bands)
    high = max(high for _, high in bands)
    if min(high, BAND[1]) - max(low, BAND[0]) >= _LEAST_WIDTH:
        return max(low, BAND[0]), min(high, BAND[1])
    return low, high


def lower_quartile(values: np.ndarray) -> np.ndarray:
    """Over the last axis. On a few values, `np.quantile` takes ten times as long."""
    return np.sort(values)[..., (values.shape[-1] - 1) // 4]


@dataclass(frozen=True)
class Spectra:
    """band: in Hz, where the electrodes are judged."""

    n_samples: int
    sfreq: float
    band: tuple[float, float]

    def _bins(self, low: float, high: float) -> slice:
        first, stop = np.fft.rfftfreq(self.n_samples, 1 / self.sfreq).searchsorted([low, high]).tolist()
        return slice(first, stop)

    @cached_property
    def checked_bins(self) -> slice:
        bins = self._bins(*self.band)
        first = min(bins.start, self.n_samples // 2)
        return slice(first, max(bins.stop, first + 1))

    @cached_property
    def parts(self) -> list[slice]:
        """The bins of each band that has its own covariance. Together they are all."""
        parts = [self._bins(low, high) for low, high in pairwise(_EDGES)]
        return [part for part in parts if part.stop > part.start]

    def of(self, eeg: np.ndarray) -> np.ndarray:
        """(..., samples) in volts to (..., bins), complex."""
        with np.errstate(all="ignore"):
            return np.fft.rfft(without_sway_and_hum(eeg, self.sfreq, self.band), norm="forward")

    def checked(self, spectrum: np.ndarray) -> np.ndarray:
        """The band's real and imaginary parts side by side. Their sum of squares is half the band's variance."""
        return np.ascontiguousarray(spectrum[..., self.checked_bins]).view(spectrum.real.dtype).astype(float)

    def stuck(self, eeg: np.ndarray) -> np.ndarray:
        """Mark the channels of (..., channels, samples) that stay at one value, or at their limits, unlike the rest."""
        some = eeg[..., :: max(1, round(_STUCK_STEP * self.sfreq))]
        same = some[..., 1:] == some[..., :-1]
        n_stuck = (same[..., :-2] & same[..., 1:-1] & same[..., 2:]).sum(-1)
        n_at_limits = np.sum((some == some.max(-1, keepdims=True)) | (some == some.min(-1, keepdims=True)), -1)
        count = np.maximum(n_stuck, n_at_limits)
        return np.asarray(count - lower_quartile(count)[..., None] > max(_FEWEST_STUCK, _STUCK_SHARE * some.shape[-1]))
