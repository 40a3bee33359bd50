"""Changes the sampling rate of trials."""

from fractions import Fraction
from functools import partial

import numpy as np
from numpy.polynomial import legendre

from eegdl.arrays import Array, in_type, linear_map
from eegdl.data.preprocessing.nuisance import SWAY, sway_degree

_LARGE_SWAY = 10  # times the rest of the signal
_LARGEST_DENOMINATOR = 1000  # of the ratio of the rates


def _variance(data: Array) -> Array:
    return np.square(data - data.mean(-1, keepdims=True)).mean(-1, keepdims=True)


def _large_sway(data: Array, sfreq: float, new_times: np.ndarray) -> tuple[Array, Array]:
    """Return the sway of (..., samples) at its own times and at others, which count in samples. It is 0 if small."""
    n_samples = data.shape[-1]
    degree = min(sway_degree(n_samples / sfreq, SWAY), n_samples // 4)
    old_polynomials = legendre.legvander(2 * np.arange(n_samples) / n_samples - 1, degree)
    new_polynomials = legendre.legvander(2 * new_times / n_samples - 1, degree)
    coefficients = data @ np.linalg.pinv(old_polynomials).T  # the least-squares fit
    sway = coefficients @ old_polynomials.T
    is_large = _variance(sway) > _LARGE_SWAY**2 * _variance(data - sway)
    return np.where(is_large, sway, 0), np.where(is_large, coefficients @ new_polynomials.T, 0)


def _filtered_to(data: np.ndarray, ratio: Fraction, n_samples: int) -> np.ndarray:
    from scipy.signal import resample_poly

    resampled = resample_poly(data, ratio.numerator, ratio.denominator, axis=-1, padtype="line")[..., :n_samples]
    padding = [(0, 0)] * (data.ndim - 1) + [(0, n_samples - resampled.shape[-1])]
    return np.pad(resampled, padding, mode="edge")


def resample(data: Array, old: float, new: float) -> Array:
    """Resample the last axis from the rate `old` to `new`, in Hz, and leave out its mean.

    The filter lets through a thousandth of the slowest waves' images, and those fall into the bands that are decoded.
    So a large sway goes round it: it is fitted by a polynomial, taken out, and added again at the new times.
    """
    ratio = Fraction(new / old).limit_denominator(_LARGEST_DENOMINATOR)
    n_samples = round(data.shape[-1] * new / old)
    with np.errstate(invalid="ignore"):
        centred = data - data.mean(-1, keepdims=True)
        sway, new_sway = _large_sway(centred, old, np.arange(n_samples) / float(ratio))
    without_sway = centred - in_type(sway, centred.dtype)
    resampled = linear_map(without_sway, partial(_filtered_to, ratio=ratio, n_samples=n_samples))
    return in_type(resampled + new_sway, np.float32)
