"""Measures of a signal's health."""

import functools

import numpy as np

from eegdl.data.shared import of_each_trial


def finite_trials(data: np.ndarray) -> np.ndarray:
    """Mark the trials without NaN or infinity, one at a time, as the data may be mapped from disk."""
    return np.array(of_each_trial(data, "is finite", lambda trial: np.isfinite(trial).all()), bool)


def trial_amplitudes(data: np.ndarray) -> np.ndarray:
    """The standard deviation over the last axis, without offset and drift."""
    centred = data - data[..., :1]
    centred -= centred.mean(-1, keepdims=True)
    ramp = np.linspace(-1, 1, data.shape[-1], dtype=centred.dtype)
    centred -= (centred @ ramp / (ramp @ ramp))[..., None] * ramp
    return np.sqrt(np.einsum("...i,...i", centred, centred, dtype=float) / data.shape[-1])


@functools.lru_cache(4)
def _offset_and_drift(n_samples: int) -> np.ndarray:
    """As orthonormal columns."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, n_samples), 2))[0].astype(np.float32)


def quick_amplitudes(data: np.ndarray) -> np.ndarray:
    """`trial_amplitudes` to five digits, for the checks that each trial or window passes before it is decoded."""
    basis = _offset_and_drift(data.shape[-1])
    centred = data - data[..., :1]
    centred -= centred @ basis @ basis.T
    with np.errstate(over="ignore"):
        return np.asarray(np.sqrt(np.vecdot(centred, centred) / data.shape[-1]))


def amplitudes(data: np.ndarray) -> np.ndarray:
    """Each channel's amplitude in the median trial of (trials, channels, samples)."""
    return np.median(trial_amplitudes(data), 0)


def flat_channels(levels: np.ndarray) -> np.ndarray:
    """Mark the channels whose amplitude is nothing beside the others'."""
    live = levels[levels > 0]
    return levels <= (1e-4 * np.median(live) if len(live) else 0)
