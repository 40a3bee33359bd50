"""Changing the sampling rate of trials."""

from fractions import Fraction

import numpy as np
from numpy.polynomial import legendre

from eegdl.data.preprocessing.nuisance import SWAY, sway_degree

_LARGE_SWAY = 10  # times the rest of the signal


def _large_sway(data: np.ndarray, sfreq: float, new_times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sway of (..., samples) at its own times and at others, which count in samples. It is 0 if small."""
    n_samples = data.shape[-1]
    degree = min(sway_degree(n_samples / sfreq, SWAY), n_samples // 4)
    old, new = (legendre.legvander(2 * times / n_samples - 1, degree) for times in (np.arange(n_samples), new_times))
    coefficients = data @ np.linalg.pinv(old).T
    sway = coefficients @ old.T
    is_large = sway.std(-1, keepdims=True) > _LARGE_SWAY * (data - sway).std(-1, keepdims=True)
    return np.where(is_large, sway, 0), np.where(is_large, coefficients @ new.T, 0)


def resample(data: np.ndarray, old: float, new: float) -> np.ndarray:
    """Resample the last axis, and leave out its mean.

    The filter lets through a thousandth of the slowest waves' images, and those fall into the bands that are decoded.
    So a large sway goes round it.
    """
    from scipy.signal import resample_poly

    ratio = Fraction(new / old).limit_denominator(1000)
    count = round(data.shape[-1] * new / old)
    with np.errstate(invalid="ignore"):
        centred = data - data.mean(-1, keepdims=True)
        sway, new_sway = _large_sway(centred, old, np.arange(count) / float(ratio))
    rest = centred - sway.astype(centred.dtype)
    result = resample_poly(rest, ratio.numerator, ratio.denominator, axis=-1, padtype="line")[..., :count]
    missing = [(0, 0)] * (data.ndim - 1) + [(0, count - result.shape[-1])]
    return np.asarray(np.pad(result, missing, mode="edge") + new_sway, np.float32)
