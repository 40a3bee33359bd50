"""Compute time, frequency, autoregressive and wavelet features, each over the last axis of any array.

The equations' numbers are those of Naebi et al. (2021).
"""

from collections.abc import Callable, Sequence

import numpy as np
import pywt

from eegdl.classical.base import Stateless
from eegdl.errors import EegdlError, suggestion

_TINY = 1e-20
_N_COEFFICIENTS = 200  # wavelet and Fourier features for each row, as in the paper's table 6
_SPECTRUM_STEP_HZ = 0.2
_WAVELET = "db4"
_WAVELET_TAPS = 8
_WAVELET_LEVELS = 4
_MU_HZ = 11
_TOEPLITZ_RIDGE = 1e-10  # relative to the variance; keeps the Yule-Walker equations solvable


def periodogram(x: np.ndarray, size: int | None = None) -> np.ndarray:
    """Return |FFT(x)|^2 / n for n samples, from 0 Hz to the Nyquist frequency. Zeros fill `x` up to `size`."""
    return np.abs(np.fft.rfft(x, size)) ** 2 / x.shape[-1]


def time_features(x: np.ndarray) -> np.ndarray:
    """Return the 16 values of eq. 36-49, in that order."""
    n_samples = x.shape[-1]
    position = np.arange(1, n_samples + 1) / n_samples
    # Both weightings are 1 in the middle half. Outside it, one is a half, and the other falls toward 0 at the ends.
    step_weights = np.where((position >= 0.25) & (position <= 0.75), 1, 0.5)
    ramp_weights = np.minimum(1, 4 * np.minimum(position, 1 - position))

    magnitudes = np.abs(x)
    squares = x * x
    differences = np.diff(x)
    energy = squares.sum(-1)
    waveform_length = np.abs(differences).sum(-1)
    features = [
        magnitudes.sum(-1),
        magnitudes.mean(-1),
        magnitudes @ step_weights / n_samples,
        magnitudes @ ramp_weights / n_samples,
        energy,
        energy / (n_samples - 1),  # the variance about zero
        np.abs((squares * x).mean(-1)),  # the third, fourth and fifth moments
        np.abs((squares * squares).mean(-1)),
        np.abs((squares * (squares * x)).mean(-1)),
        np.sqrt(energy / n_samples),  # the root mean square
        waveform_length,
        waveform_length / n_samples,
        np.sqrt((differences**2).mean(-1)),
        x.max(-1),
        x.min(-1),
        x.std(-1, ddof=1),
    ]
    return np.stack(features, -1)


def frequency_features(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the median and the peak frequency in Hz, the mean power and the total power (eq. 50-53)."""
    power = periodogram(x)
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    has_half_the_power = power.cumsum(-1) >= power.sum(-1, keepdims=True) / 2
    median_frequency = frequencies[has_half_the_power.argmax(-1)]
    peak_frequency = frequencies[power.argmax(-1)]
    return np.stack([median_frequency, peak_frequency, power.mean(-1), power.sum(-1)], -1)


def autoregression(x: np.ndarray, order: int = 10) -> np.ndarray:
    """Return the coefficients a of x[t] = a[1] x[t - 1] + ... + a[order] x[t - order] + noise (eq. 54).

    With r as the autocovariance, they solve the Yule-Walker equations: r[i] is the sum over j of r[|i - j|] a[j].
    """
    centred = x - x.mean(-1, keepdims=True)
    padded_size = 2 * x.shape[-1]  # so that the lags do not wrap around
    autocovariance = np.fft.irfft(periodogram(centred, padded_size))[..., : order + 1]
    lags = np.abs(np.arange(order)[:, None] - np.arange(order))
    ridge = _TOEPLITZ_RIDGE * autocovariance[..., :1, None] + _TINY
    toeplitz = autocovariance[..., lags] + ridge * np.eye(order)
    return np.linalg.solve(toeplitz, autocovariance[..., 1:, None])[..., 0]


def higher_order(x: np.ndarray) -> np.ndarray:
    """Return the log variance, the skewness and the excess kurtosis."""
    centred = x - x.mean(-1, keepdims=True)
    squares = centred * centred
    variance = squares.mean(-1) + _TINY
    skewness = (squares * centred).mean(-1) / variance**1.5
    excess_kurtosis = (squares**2).mean(-1) / variance**2 - 3
    return np.stack([np.log(variance), skewness, excess_kurtosis], -1)


def _shannon_entropy(energy: np.ndarray) -> np.ndarray:
    """Return -sum(p log p), where p is each value's share of the energy."""
    shares = energy / (energy.sum(-1, keepdims=True) + _TINY)
    return -(shares * np.log(shares + _TINY)).sum(-1)


def entropies(x: np.ndarray) -> np.ndarray:
    """Return the Shannon entropy of the energy over time and over frequency, and the mean log energy."""
    over_time = _shannon_entropy(x**2)
    over_frequency = _shannon_entropy(periodogram(x))
    mean_log_energy = np.log(x**2 + _TINY).mean(-1)
    return np.stack([over_time, over_frequency, mean_log_energy], -1)


def wavelet_coefficients(x: np.ndarray) -> np.ndarray:
    """Return the 200 coarsest db4 coefficients (eq. 57), filled up with zeros if there are fewer."""
    n_levels = min(_WAVELET_LEVELS, pywt.dwt_max_level(x.shape[-1], _WAVELET))
    coefficients = np.concatenate(pywt.wavedec(x, _WAVELET, level=n_levels), -1)[..., :_N_COEFFICIENTS]
    padding = [(0, 0)] * (coefficients.ndim - 1)
    padding.append((0, _N_COEFFICIENTS - coefficients.shape[-1]))
    return np.pad(coefficients, padding)


def power_spectrum(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Return |sum(x[t] exp(-2 pi i f t))|^2 / n for n samples, at 200 frequencies f that are 0.2 Hz apart (eq. 55)."""
    n_samples = x.shape[-1]
    times = np.arange(n_samples) / sfreq
    frequencies = _SPECTRUM_STEP_HZ * np.arange(_N_COEFFICIENTS)
    waves = np.exp(-2j * np.pi * np.outer(times, frequencies))
    return ((x @ waves.real) ** 2 + (x @ waves.imag) ** 2) / n_samples


class Features(Stateless):
    """Turn (trials, rows, samples) into (trials, rows, features), with the `kinds` one after another."""

    def __init__(self, kinds: Sequence[str] = ("time", "frequency"), order: int = 10, sfreq: float = 250.0) -> None:
        self.kinds = kinds
        self.order = order
        self.sfreq = sfreq

    def transform(self, x: np.ndarray) -> np.ndarray:
        extractors: dict[str, Callable[[], np.ndarray]] = {
            "time": lambda: time_features(x),
            "frequency": lambda: frequency_features(x, self.sfreq),
            "autoregression": lambda: autoregression(x, self.order),
            "higher-order": lambda: higher_order(x),
            "entropy": lambda: entropies(x),
            "wavelet": lambda: wavelet_coefficients(x),
            "spectrum": lambda: power_spectrum(x, self.sfreq),
        }
        for kind in self.kinds:
            if kind not in extractors:
                raise EegdlError(f"Unknown kind of feature '{kind}'. {suggestion(kind, extractors)}")
        return np.concatenate([extractors[kind]() for kind in self.kinds], -1)


def _rebuild_detail(coefficients: list[np.ndarray], level: int) -> np.ndarray:
    """Return the signal that one level's detail gives alone. `coefficients` are `wavedec`'s, with level 1 last."""
    kept = [np.zeros_like(values) for values in coefficients]
    kept[-level] = coefficients[-level]
    return pywt.waverec(kept, _WAVELET)


class Rhythms(Stateless):
    """Rebuild mu and beta from the db4 details that hold them: (trials, rows, samples) to twice the rows."""

    def __init__(self, sfreq: float = 128.0) -> None:
        self.sfreq = sfreq

    def transform(self, x: np.ndarray) -> np.ndarray:
        n_samples = x.shape[-1]
        mu_level = int(np.log2(self.sfreq / _MU_HZ))  # detail k spans sfreq / 2^(k+1) to sfreq / 2^k
        beta_level = mu_level - 1
        n_levels = mu_level + 1
        if beta_level < 1 or pywt.dwt_max_level(n_samples, _WAVELET) < n_levels:
            fewest_samples = (_WAVELET_TAPS - 1) * 2**n_levels
            raise EegdlError(f"Wavelet rhythms need at least 44 Hz and {fewest_samples} samples, found {n_samples}.")
        coefficients = pywt.wavedec(x, _WAVELET, level=n_levels)
        mu = _rebuild_detail(coefficients, mu_level)[..., :n_samples]
        beta = _rebuild_detail(coefficients, beta_level)[..., :n_samples]
        return np.concatenate([mu, beta], 1)
