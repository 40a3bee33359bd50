"""Time, frequency, autoregressive and wavelet features, each over the last axis of any array."""

from collections.abc import Callable, Sequence

import numpy as np
import pywt

from eegdl.classical.base import Stateless
from eegdl.errors import EegdlError, suggestion

_TINY = 1e-20
_COEFFICIENTS = 200  # wavelet and Fourier features for each row, as in table 6 of Naebi et al. (2021)


def periodogram(x: np.ndarray, size: int | None = None) -> np.ndarray:
    return np.abs(np.fft.rfft(x, size)) ** 2 / x.shape[-1]


def time_features(x: np.ndarray) -> np.ndarray:
    """The 16 values of eq. 36-49 in Naebi et al. (2021), in that order."""
    n = x.shape[-1]
    size = np.abs(x)
    steps = np.diff(x)
    place = np.arange(1, n + 1) / n
    box = np.where((place >= 0.25) & (place <= 0.75), 1, 0.5)
    ramp = np.minimum(1, 4 * np.minimum(place, 1 - place))
    square = x * x
    energy = square.sum(-1)
    length = np.abs(steps).sum(-1)
    moments = [np.abs((square * other).mean(-1)) for other in (x, square, square * x)]
    columns = [size.sum(-1), size.mean(-1), size @ box / n, size @ ramp / n, energy, energy / (n - 1), *moments]
    columns += [np.sqrt(energy / n), length, length / n, np.sqrt((steps**2).mean(-1))]
    return np.stack([*columns, x.max(-1), x.min(-1), x.std(-1, ddof=1)], -1)


def frequency_features(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Median frequency, peak frequency, mean power and total power (eq. 50-53)."""
    power = periodogram(x)
    hertz = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    median = (power.cumsum(-1) >= power.sum(-1, keepdims=True) / 2).argmax(-1)
    return np.stack([hertz[median], hertz[power.argmax(-1)], power.mean(-1), power.sum(-1)], -1)


def autoregression(x: np.ndarray, order: int = 10) -> np.ndarray:
    """Yule-Walker coefficients (eq. 54)."""
    lags = np.fft.irfft(periodogram(x - x.mean(-1, keepdims=True), 2 * x.shape[-1]))[..., : order + 1]
    toeplitz = lags[..., np.abs(np.arange(order)[:, None] - np.arange(order))]
    steadied = toeplitz + (1e-10 * lags[..., :1, None] + _TINY) * np.eye(order)
    return np.linalg.solve(steadied, lags[..., 1:, None])[..., 0]


def higher_order(x: np.ndarray) -> np.ndarray:
    """Log variance, skewness and excess kurtosis."""
    centred = x - x.mean(-1, keepdims=True)
    square = centred * centred
    variance = square.mean(-1) + _TINY
    return np.stack(
        [np.log(variance), (square * centred).mean(-1) / variance**1.5, (square**2).mean(-1) / variance**2 - 3], -1
    )


def entropies(x: np.ndarray) -> np.ndarray:
    """The Shannon entropy of the energy over time and over frequency, and the mean log energy."""

    def shannon(energy: np.ndarray) -> np.ndarray:
        share = energy / (energy.sum(-1, keepdims=True) + _TINY)
        return -(share * np.log(share + _TINY)).sum(-1)

    return np.stack([shannon(x**2), shannon(periodogram(x)), np.log(x**2 + _TINY).mean(-1)], -1)


def _first(values: np.ndarray) -> np.ndarray:
    missing = max(0, _COEFFICIENTS - values.shape[-1])
    return np.pad(values[..., :_COEFFICIENTS], [(0, 0)] * (values.ndim - 1) + [(0, missing)])


def wavelet_coefficients(x: np.ndarray) -> np.ndarray:
    """The 200 coarsest db4 coefficients (eq. 57)."""
    return _first(np.concatenate(pywt.wavedec(x, "db4", level=min(4, pywt.dwt_max_level(x.shape[-1], "db4"))), -1))


def power_spectrum(x: np.ndarray, sfreq: float) -> np.ndarray:
    """The power at 200 frequencies, 0.2 Hz apart (eq. 55)."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(x.shape[-1]) / sfreq, 0.2 * np.arange(_COEFFICIENTS)))
    return ((x @ waves.real) ** 2 + (x @ waves.imag) ** 2) / x.shape[-1]


class Features(Stateless):
    """(trials, rows, samples) to (trials, rows, features), the `kinds` one after another."""

    def __init__(self, kinds: Sequence[str] = ("time", "frequency"), order: int = 10, sfreq: float = 250.0) -> None:
        self.kinds = kinds
        self.order = order
        self.sfreq = sfreq

    def transform(self, x: np.ndarray) -> np.ndarray:
        known: dict[str, Callable[[], np.ndarray]] = {
            "time": lambda: time_features(x),
            "frequency": lambda: frequency_features(x, self.sfreq),
            "autoregression": lambda: autoregression(x, self.order),
            "higher-order": lambda: higher_order(x),
            "entropy": lambda: entropies(x),
            "wavelet": lambda: wavelet_coefficients(x),
            "spectrum": lambda: power_spectrum(x, self.sfreq),
        }
        if unknown := [kind for kind in self.kinds if kind not in known]:
            raise EegdlError(f"Unknown kind of feature '{unknown[0]}'. {suggestion(unknown[0], known)}")
        return np.concatenate([known[kind]() for kind in self.kinds], -1)


class Rhythms(Stateless):
    """Rebuild mu and beta from the db4 details that hold them: (trials, rows, samples) to twice the rows."""

    def __init__(self, sfreq: float = 128.0) -> None:
        self.sfreq = sfreq

    def transform(self, x: np.ndarray) -> np.ndarray:
        mu = int(np.log2(self.sfreq / 11))  # detail k spans sfreq / 2^(k+1) to sfreq / 2^k
        if mu < 2 or pywt.dwt_max_level(x.shape[-1], "db4") < mu + 1:
            raise EegdlError(f"Wavelet rhythms need at least 44 Hz and {7 << (mu + 1)} samples, found {x.shape[-1]}.")
        parts = pywt.wavedec(x, "db4", level=mu + 1)
        only = [[part * (i == len(parts) - level) for i, part in enumerate(parts)] for level in (mu, mu - 1)]
        return np.concatenate([pywt.waverec(kept, "db4")[..., : x.shape[-1]] for kept in only], 1)
