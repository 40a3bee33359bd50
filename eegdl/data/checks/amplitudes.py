"""Measures of a signal's health."""

import numpy as np

from eegdl.data.memory.shared import of_each_trial
from eegdl.data.preprocessing.nuisance import nuisance_basis, project_out


def finite_trials(data: np.ndarray) -> np.ndarray:
    """Mark the trials without NaN or infinity, one at a time, as the data may be mapped from disk."""
    return np.array(of_each_trial(data, "is finite", lambda trial: np.isfinite(trial).all()), bool)


def has_stray_nan(data: np.ndarray) -> np.ndarray:
    """Mark the trials with NaN in all channels, or in one that has not failed: that is, is never NaN throughout."""
    is_stray = ~finite_trials(data)
    with_nan = np.flatnonzero(is_stray)
    if len(with_nan):
        shares = np.array([np.mean(~np.isfinite(data[trial]), 1) for trial in with_nan])
        is_gap = (shares > 0).all(1)
        has_failed = (shares[~is_gap] == 1).any(0)
        is_stray[with_nan] = is_gap | shares[:, ~has_failed].any(1)
    return is_stray


def trial_amplitudes(data: np.ndarray) -> np.ndarray:
    """The standard deviation over the last axis, without offset and drift."""
    centred = project_out(data, nuisance_basis(data.shape[-1], sfreq=1.0))
    with np.errstate(all="ignore"):
        return np.asarray(np.sqrt(np.vecdot(centred, centred) / data.shape[-1]), float)


def amplitudes(data: np.ndarray) -> np.ndarray:
    """Each channel's amplitude in the median trial of (trials, channels, samples). NaN counts as flat."""
    return np.asarray(np.median(np.nan_to_num(trial_amplitudes(data)), 0))


def flat_channels(levels: np.ndarray) -> np.ndarray:
    """Mark the channels whose amplitude is nothing beside the others'."""
    live = levels[levels > 0]
    return levels <= (1e-4 * np.median(live) if len(live) else 0)


def is_dead(eeg: np.ndarray) -> bool:
    """Whether every channel of (channels, samples) stays at one value, or holds NaN."""
    return not np.any(np.ptp(eeg, axis=-1) > 0)
