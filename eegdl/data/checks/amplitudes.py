"""Measures the amplitudes of trials, and finds flat channels and NaN."""

import numpy as np

from eegdl.arrays import Array, in_type
from eegdl.data.memory.shared import of_each_trial
from eegdl.data.preprocessing.nuisance import nuisance_basis, project_out

_FLAT_SHARE = 1e-4  # of the median channel's amplitude


def finite_trials(data: np.ndarray) -> np.ndarray:
    """Mark the trials without NaN or infinity, one at a time, as the data may be mapped from disk."""
    return np.array(of_each_trial(data, "is finite", lambda trial: np.isfinite(trial).all()), bool)


def has_stray_nan(data: np.ndarray) -> np.ndarray:
    """Mark the trials with NaN in all channels, or in a channel that has not failed.

    A channel has failed if it is NaN throughout some trial in which another channel has no NaN.
    """
    is_stray = ~finite_trials(data)
    with_nan = np.flatnonzero(is_stray)
    if len(with_nan):
        nan_shares = np.array([np.mean(~np.isfinite(data[trial]), 1) for trial in with_nan])  # (trials, channels)
        is_gap = (nan_shares > 0).all(1)
        has_failed = (nan_shares[~is_gap] == 1).any(0)
        is_stray[with_nan] = is_gap | nan_shares[:, ~has_failed].any(1)
    return is_stray


def trial_amplitudes(data: Array) -> Array:
    """Return the standard deviation over the last axis, without offset and linear drift."""
    detrended = project_out(data, nuisance_basis(data.shape[-1], sfreq=1.0))
    with np.errstate(all="ignore"):
        variances = np.vecdot(detrended, detrended) / data.shape[-1]
        return in_type(np.sqrt(variances), float)


def amplitudes(data: np.ndarray) -> np.ndarray:
    """Return each channel's median amplitude over (trials, channels, samples). NaN counts as flat."""
    return np.asarray(np.median(np.nan_to_num(trial_amplitudes(data)), 0))


def flat_channels(levels: np.ndarray) -> np.ndarray:
    """Mark the channels of (channels,) amplitudes that are nothing beside the others."""
    live = levels[levels > 0]
    if not len(live):
        return levels <= 0
    return levels <= _FLAT_SHARE * np.median(live)


def is_dead(eeg: np.ndarray) -> bool:
    """Return whether every channel of (channels, samples) stays at one value, or holds NaN."""
    return not np.any(np.ptp(eeg, axis=-1) > 0)
