"""Tells when the signal as a whole has stopped: it is held, zero, or a packet that a driver repeats.

Imagery is a drop in power, and so is a stop. When all electrodes stop at once, none differs from the others. So the
signal is judged in absolute terms, and as it was recorded: resampling would blur exact repeats.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np

from eegdl.arrays import Array, Remembering, in_type, is_whole, quantile_where, without_lost

_BLOCK_SECONDS = 0.025
_QUIET_BLOCKS = 7  # with the second difference's two more, they fit into any quarter of a second
_QUIET = 0.05**2  # of the usual power
_LIVE = 4.0  # times the quiet power: a channel that never gets there is flat, which is a failure of its own
_LEAST_GAIN = 0.2**2  # in power: the limits follow a weak session down to here
_QUIET_SHARE = 1 / 3  # of the live channels: more than that have not failed one by one
_FEWEST_FOR_ONE_BLOCK = 3  # live channels; fewer can be quiet in one block by chance

_TAP_SECONDS = 0.01
_FEWEST_TAPS = 5
_FEWEST_VALUES = 12  # in a signature, so that coarse samples do not repeat by chance
_REPEATED_SECONDS = 0.125


def _recent_values(eeg: Array, sfreq: float) -> Array:
    """Return (taps, moments): a mix of all channels, at a few taps. Equal stretches of signal give equal columns."""
    n_taps = max(_FEWEST_TAPS, math.ceil(_FEWEST_VALUES / len(eeg)))
    lag = max(1, round(_TAP_SECONDS * sfreq))
    mixed = np.sum(eeg * _unlike_weights(len(eeg)), 0)  # a matrix product may round equal columns differently
    n_moments = len(mixed) - (n_taps - 1) * lag
    return np.stack([mixed[tap * lag : tap * lag + n_moments] for tap in range(n_taps)])


@functools.cache
def _unlike_weights(count: int) -> np.ndarray:
    """Return (count, 1) weights in no simple ratio, so that unequal whole numbers give unequal sums."""
    return np.random.RandomState(count).uniform(1, 2, (count, 1))  # NumPy never changes these


def _repeats_itself(eeg: Array, sfreq: float) -> Array:
    """Tell whether the newest samples, or `_REPEATED_SECONDS` of any, are exact copies of earlier ones.

    A moment that equals the one before does not count: some amplifiers send each sample twice.
    """
    values = _recent_values(eeg, sfreq)
    is_held = np.all(values[:, 1:] == values[:, :-1], 0)
    is_like_the_newest = np.all(values[:, 1:] == values[:, -1:], 0)
    signatures = np.sort(np.sum(values * _unlike_weights(len(values)), 0))
    n_copies = np.sum(signatures[1:] == signatures[:-1]) - np.sum(is_held)
    return (n_copies >= _REPEATED_SECONDS * sfreq) | (np.sum(is_like_the_newest & ~is_held) > 1)


def _block_size(sfreq: float) -> int:
    return max(1, int(_BLOCK_SECONDS * sfreq))


def _block_powers(eeg: Array, sfreq: float) -> Array:
    """Return (channels, blocks): the power in mu and beta, roughly, in blocks that end with the newest sample.

    It is that of the second difference x[t] - 2 x[t - b] + x[t - 2 b] over 6, with b as a block's samples. That is
    blind to an offset and to a straight line, and has no memory to ring on after a stop.
    """
    size = _block_size(sfreq)
    whole_blocks = eeg[:, eeg.shape[1] % size :]
    steps = whole_blocks[:, size:] - whole_blocks[:, :-size]
    squares = np.square(steps[:, size:] - steps[:, :-size])
    return (squares.reshape(-1, size) @ np.full((size, 1), 1 / (6 * size))).reshape(len(eeg), -1)


@functools.cache
def _running_mean(n_blocks: int) -> np.ndarray:
    """Return the matrix (blocks, stretches) that averages each `_QUIET_BLOCKS` blocks in a row."""
    lags = np.arange(n_blocks)[:, None] - np.arange(n_blocks - _QUIET_BLOCKS + 1)
    return np.asarray(((lags >= 0) & (lags < _QUIET_BLOCKS)) / _QUIET_BLOCKS)


class StopCheck(Remembering):
    """Checks the trials or windows of one session, in their order.

    level: the usual amplitude in mu and beta, in volts.
    fill_share: the share of the electrodes that a model can fill in.
    gain: the power of the latest running signal over the usual; 0 before any.
    """

    REMEMBERS = ("gain",)

    def __init__(self, level: float, fill_share: float = 0.0) -> None:
        self.usual_power = level**2
        self.quiet_share = max(_QUIET_SHARE, fill_share)
        self.gain: Array = 0.0

    def _goes_quiet(self, stretches: Array, newest: Array, quiet_power: Array, is_live: Array) -> Array:
        """Tell whether many live channels are quiet in one stretch, or all in the `newest` block, or none is live."""
        n_live = is_live.sum()
        n_quiet = np.sum((stretches < quiet_power) & is_live[:, None], 0).max()
        has_quiet_stretch = (n_quiet > self.quiet_share * n_live) & (n_quiet >= np.minimum(2, n_live))
        newest_limit = quiet_power * (n_live >= _FEWEST_FOR_ONE_BLOCK)
        return has_quiet_stretch | ~np.any(is_live & (newest > newest_limit))

    def has_stopped(self, eeg: Array, sfreq: float, counts: np.ndarray | bool = True) -> Array:
        """Check the next (channels, samples), in volts. counts: marks the channels to look at, if they are whole."""
        if eeg.shape[1] // _block_size(sfreq) < _QUIET_BLOCKS + 2 or not self.usual_power:
            return np.False_
        counts = is_whole(eeg) & counts
        eeg = in_type(without_lost(eeg), float)
        powers = _block_powers(eeg, sfreq)
        stretches = powers @ _running_mean(powers.shape[1])

        own_gain = quantile_where(powers.mean(1), counts, 0.5) / self.usual_power
        gain = np.where(self.gain > 0, self.gain, own_gain)
        quiet_power = _QUIET * self.usual_power * np.minimum(np.maximum(gain, _LEAST_GAIN), 1)
        is_live = counts & (stretches.max(1) > _LIVE * quiet_power)
        goes_quiet = self._goes_quiet(stretches, powers[:, -1], quiet_power, is_live)
        is_stopped = counts.any() & (goes_quiet | _repeats_itself(eeg * is_live[:, None], sfreq))
        self.gain = np.where(is_stopped, self.gain, own_gain)
        return is_stopped


def stopped_trials(trials: Iterable[np.ndarray], sfreq: float, level: float, fill_share: float = 0.0) -> np.ndarray:
    """Mark the trials of one session, each (channels, samples) in volts, in which the signal stops."""
    check = StopCheck(level, fill_share)
    return np.array([check.has_stopped(trial, sfreq) for trial in trials], bool)


def mostly_stop(is_stopped: np.ndarray) -> bool:
    """Tell whether stops are the rule among these trials, as in trials that were padded to one length."""
    return bool(is_stopped.sum() > len(is_stopped) / 2)
