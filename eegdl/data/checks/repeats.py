"""Finds stretches of a window that are copies of earlier ones, as when a driver repeats its last packet."""

import functools
import math

import numpy as np

from eegdl.arrays import Array

_TAP_SECONDS = 0.01
_FEWEST_TAPS = 5
_FEWEST_VALUES = 12  # that are compared, so that coarse samples do not repeat by chance
_COPIED_SECONDS = 0.125

_NEWEST_TAPS = 12
_LAG_SECONDS = (0.025, 0.3)  # a shorter packet also repeats after these
_NEARLY_EQUAL = 1e-4  # the power of the difference, over that of the signal


@functools.cache
def _unlike_weights(count: int) -> np.ndarray:
    """Return (count, 1) weights in no simple ratio, so that unequal whole numbers give unequal sums."""
    return np.random.RandomState(count).uniform(1, 2, (count, 1)).astype(np.float32)  # NumPy never changes these


def _tap_samples(sfreq: float) -> int:
    return max(1, round(_TAP_SECONDS * sfreq))


def has_exact_copies(eeg: Array, sfreq: float) -> Array:
    """Tell whether the newest samples of (channels, samples), or an eighth of a second of any, copy earlier ones.

    Each moment is known by a mix of all channels, at a few taps. One that equals the moment before does not count:
    some amplifiers send each sample twice.
    """
    n_taps = max(_FEWEST_TAPS, math.ceil(_FEWEST_VALUES / len(eeg)))
    lag = _tap_samples(sfreq)
    mixed = np.sum(eeg * _unlike_weights(len(eeg)), 0)  # a matrix product may round equal columns differently
    n_moments = len(mixed) - (n_taps - 1) * lag
    values = np.stack([mixed[tap * lag : tap * lag + n_moments] for tap in range(n_taps)])
    is_held = np.all(values[:, 1:] == values[:, :-1], 0)
    is_like_the_newest = np.all(values[:, 1:] == values[:, -1:], 0)
    signatures = np.sort(np.sum(values * _unlike_weights(n_taps), 0))
    n_copies = np.sum(signatures[1:] == signatures[:-1]) - np.sum(is_held)
    return (n_copies >= _COPIED_SECONDS * sfreq) | (np.sum(is_like_the_newest & ~is_held) > 1)


def repeats_of_the_newest(filtered: Array, sfreq: float) -> Array:
    """Mark (channels, lags) where the newest eighth of a second nearly equals the signal so many samples earlier.

    That also finds a packet that only some channels repeat, or that a filter has passed.
    filtered: (samples, channels), without offset and hum, which repeat by themselves.
    """
    taps = len(filtered) - 1 - _tap_samples(sfreq) * np.arange(_NEWEST_TAPS)
    shortest, longest = (max(1, round(seconds * sfreq)) for seconds in _LAG_SECONDS)
    lags = np.arange(shortest, min(longest, taps[-1]) + 1)
    if not len(lags):
        return (filtered[:1] != filtered[:1]).T
    newest = filtered[taps][:, None]
    differences = np.square(filtered[taps[:, None] - lags] - newest).sum(0)
    return (differences < _NEARLY_EQUAL * np.square(newest).sum(0)).T
