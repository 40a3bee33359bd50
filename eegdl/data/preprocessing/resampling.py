"""Changes the sampling rate of trials."""

from fractions import Fraction

import numpy as np
from numpy.polynomial import legendre

from eegdl.data.preprocessing.nuisance import SWAY, sway_degree

_LARGE_SWAY = 10  # times the rest of the signal
_LARGEST_DENOMINATOR = 1000  # of the ratio of the rates


def _large_sway(data: np.ndarray, sfreq: float, new_times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sway of (..., samples) at its own times and at others, which count in samples. It is 0 if small."""
    n_samples = data.shape[-1]
    degree = min(sway_degree(n_samples / sfreq, SWAY), n_samples // 4)
    old_polynomials = legendre.legvander(2 * np.arange(n_samples) / n_samples - 1, degree)
    new_polynomials = legendre.legvander(2 * new_times / n_samples - 1, degree)
    coefficients = data @ np.linalg.pinv(old_polynomials).T  # the least-squares fit
    sway = coefficients @ old_polynomials.T
    is_large = sway.std(-1, keepdims=True) > _LARGE_SWAY * (data - sway).std(-1, keepdims=True)
    return np.where(is_large, sway, 0), np.where(is_large, coefficients @ new_polynomials.T, 0)


def resample(data: np.ndarray, old: float, new: float) -> np.ndarray:
    """Resample the last axis from the rate `old` to `new`, in Hz, and leave out its mean.

    The filter lets through a thousandth of the slowest waves' images, and those fall into the bands that are decoded.
    So a large sway goes round it: it is fitted by a polynomial, taken out, and added again at the new times.
    """
    from scipy.signal import resample_poly

    ratio = Fraction(new / old).limit_denominator(_LARGEST_DENOMINATOR)
    n_samples = round(data.shape[-1] * new / old)
    with np.errstate(invalid="ignore"):
        centred = data - data.mean(-1, keepdims=True)
        sway, new_sway = _large_sway(centred, old, np.arange(n_samples) / float(ratio))
    without_sway = centred - sway.astype(centred.dtype)
    resampled = resample_poly(without_sway, ratio.numerator, ratio.denominator, axis=-1, padtype="line")
    resampled = resampled[..., :n_samples]
    padding = [(0, 0)] * (data.ndim - 1) + [(0, n_samples - resampled.shape[-1])]
    return np.asarray(np.pad(resampled, padding, mode="edge") + new_sway, np.float32)
