"""Turns trials into what the electrode checks see: their spectra, without sway and hum."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from eegdl.arrays import Array, in_type, linear_map, real_spectrum, signals_of
from eegdl.data.checks.levels import BAND
from eegdl.data.preprocessing.nuisance import without_sway_and_hum

LOW_TOP = 45.0  # Hz
_EDGES = (0.0, 4.0, 8.0, 10.0, 13.0, 18.0, 24.0, 30.0, LOW_TOP, np.inf)  # Hz, of the bands that are filled apart
_LEAST_CHECKED_WIDTH = 4.0  # Hz
_STUCK_STEP = 0.02  # seconds between the samples that are compared
_STUCK_SHARE = 0.15  # of a trial
_FEWEST_STUCK = 8  # steps
TINY_POWER = 1e-30  # is added to a power that may be 0, before it divides


def checked_band(bands: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the part of a model's bands within mu and beta, where blinks and muscles are weakest.

    If that is too narrow, return the span of all the bands.
    """
    lowest = min(low for low, _ in bands)
    highest = max(high for _, high in bands)
    low = max(lowest, BAND[0])
    high = min(highest, BAND[1])
    if high - low >= _LEAST_CHECKED_WIDTH:
        return low, high
    return lowest, highest


def lower_quartile(values: Array) -> Array:
    """Return the lower quartile over the last axis. On a few values, `np.quantile` takes ten times as long."""
    return np.sort(values)[..., (values.shape[-1] - 1) // 4]


def shrunk(covariances: Array, amount: float) -> Array:
    """Return C + amount * diag(C), for each C of (..., channels, channels)."""
    identity = np.eye(covariances.shape[-1])
    variances = covariances * identity
    return covariances + amount * variances + TINY_POWER * identity


def _values_of(bins: slice) -> slice:
    return slice(2 * bins.start, 2 * bins.stop)


@dataclass(frozen=True)
class Spectra:
    """Computes the spectra of trials of one length and rate.

    band: in Hz, where the electrodes are judged.
    is_low: only the frequencies under `LOW_TOP` count, as a model sees no others.
    """

    n_samples: int
    sfreq: float
    band: tuple[float, float]
    is_low: bool = False

    def _bins(self, low: float, high: float) -> slice:
        hertz = np.fft.rfftfreq(self.n_samples, 1 / self.sfreq)
        first, stop = hertz.searchsorted([low, high]).tolist()
        return slice(first, stop)

    @cached_property
    def checked_bins(self) -> slice:
        """The bins of `band`: at least one, even if it lies above the Nyquist frequency."""
        bins = self._bins(*self.band)
        first = min(bins.start, self.n_samples // 2)
        return slice(first, max(bins.stop, first + 1))

    @cached_property
    def band_bins(self) -> list[slice]:
        """The bins of each band that has its own covariance. Together they are all."""
        bands = [self._bins(low, high) for low, high in pairwise(_EDGES) if high <= LOW_TOP or not self.is_low]
        return [bins for bins in bands if bins.stop > bins.start]

    @property
    def n_bins(self) -> int:
        return self.band_bins[-1].stop

    @cached_property
    def checked_values(self) -> slice:
        return _values_of(self.checked_bins)

    @cached_property
    def band_values(self) -> list[slice]:
        return [_values_of(bins) for bins in self.band_bins]

    def _transform(self, signals: np.ndarray) -> np.ndarray:
        return real_spectrum(signals)[..., : 2 * self.n_bins]

    def of(self, eeg: Array) -> Array:
        """Return the spectrum (..., values) of (..., samples) in volts, divided by the number of samples.

        Each bin has two values, its real and its imaginary part.
        """
        with np.errstate(all="ignore"):
            return linear_map(without_sway_and_hum(eeg, self.sfreq, self.band), self._transform)

    def signals(self, spectrum: Array) -> Array:
        """Return (..., samples) of a spectrum."""
        return linear_map(spectrum, partial(signals_of, n_samples=self.n_samples))

    def checked(self, spectrum: Array) -> Array:
        """Return the values of the checked band. Their sum of squares is half the band's variance."""
        return in_type(spectrum[..., self.checked_values], float)

    def stuck(self, eeg: Array) -> Array:
        """Mark the channels of (..., channels, samples) that stay at one value, or at their limits, unlike the rest."""
        stride = max(1, round(_STUCK_STEP * self.sfreq))
        values = eeg[..., ::stride]
        is_repeat = values[..., 1:] == values[..., :-1]
        starts_four_equal = is_repeat[..., :-2] & is_repeat[..., 1:-1] & is_repeat[..., 2:]
        is_at_limit = (values == values.max(-1, keepdims=True)) | (values == values.min(-1, keepdims=True))
        n_stuck = np.maximum(starts_four_equal.sum(-1), is_at_limit.sum(-1))
        n_more_than_others = n_stuck - lower_quartile(n_stuck)[..., None]
        return n_more_than_others > max(_FEWEST_STUCK, _STUCK_SHARE * values.shape[-1])
