"""Tells when the signal as a whole has stopped: it is held, zero, or a packet that a driver repeats.

Imagery is a drop in power, and so is a stop. When all electrodes stop at once, none differs from the others. So the
signal is judged in absolute terms, and as it was recorded: resampling would blur exact repeats.
"""

import functools
from typing import NamedTuple

import numpy as np

from eegdl.arrays import Array, Remembering, in_type, is_known, is_whole, quantile_where, without_lost
from eegdl.data.checks.levels import BAND, Levels
from eegdl.data.checks.repeats import has_exact_copies, repeats_of_the_newest
from eegdl.data.preprocessing.nuisance import MAINS

_BLOCK_SECONDS = 0.025
_FILTER_BLOCKS = 3
# Quiet is a share of the usual power. In real EEG, even short stretches have three times as much.
_QUIET = 0.01
_QUIET_BLOCKS = 6  # with the filter's, they fit into any quarter of a second
_FAINT = 0.045  # as an amplifier's own noise may be; only a longer stretch of several channels tells that
_FAINT_BLOCKS = 14
_NEWEST_BLOCKS = 24  # in which a repeat that is not exact is looked for
_LIVE = 4.0  # times the quiet power: a channel that never gets there is flat, which is a failure of its own
_SEVERAL = 3  # live channels
_NEWEST_QUIET = 0.1  # times the quiet power, in the two newest blocks of several channels
_STOPPED_SHARE = 1 / 3  # of the live channels: more than that have not failed one by one

_LEAST_GAIN = 0.01  # in power: the limits follow a weak session down to here
_JOLT = 3.0  # times the usual power: a block with more counts as so much toward the gain
_GAIN_STEP = 1.1  # the most by which the remembered gain moves in one window

_TRIALS_FOR_THE_LEVEL = 16
_PADDED_SHARE = 0.1  # of a session's trials, that begin or end with zeros


def _block_size(sfreq: float) -> int:
    return max(1, int(_BLOCK_SECONDS * sfreq))


def _kernel(sfreq: float) -> np.ndarray:
    """Return a short filter for mu and beta, with a mean gain of 1 there. It is blind to a straight line and to hum.

    It is a tapered cosine, less its weighted least-squares fit by those.
    """
    n_taps = _FILTER_BLOCKS * _block_size(sfreq) + 1
    times = (np.arange(n_taps) - (n_taps - 1) / 2) / sfreq
    taper = np.hanning(n_taps + 2)[1:-1]
    lines = [0.0, *(hertz for hertz in MAINS if hertz < sfreq / 2)]
    unwanted = np.cos(2 * np.pi * np.outer(times, lines))  # the odd parts vanish, as the filter is even
    wave = np.cos(np.pi * sum(BAND) * times)
    fit = np.linalg.solve(unwanted.T * taper @ unwanted, unwanted.T * taper @ wave)
    kernel = taper * (wave - unwanted @ fit)
    gains = np.cos(2 * np.pi * np.outer(np.arange(*BAND), times)) @ kernel
    return np.asarray(kernel / np.sqrt(np.mean(gains**2)))


@functools.lru_cache(8)
def _block_filter(sfreq: float) -> list[np.ndarray]:
    """Return the matrices by which the filter's earlier blocks, and then a block itself, add to that block's output."""
    size = _block_size(sfreq)
    shifted = np.stack([np.pad(_kernel(sfreq), (shift, size - 1 - shift)) for shift in range(size)])
    return np.split(shifted.astype(np.float32), _FILTER_BLOCKS + 1, 1)


def filtered_blocks(eeg: Array, sfreq: float) -> Array:
    """Return (a block's samples, channels, blocks) of mu and beta. The last block ends with the newest sample.

    All channels are filtered end to end, and each one's first blocks are dropped.
    """
    size = _block_size(sfreq)
    blocks = eeg[:, eeg.shape[1] % size :].reshape(-1, size).T
    padded = np.concatenate([blocks[:, :_FILTER_BLOCKS], blocks], 1)
    first, *others = (
        matrix @ padded[:, start : start + blocks.shape[1]] for start, matrix in enumerate(_block_filter(sfreq))
    )
    return sum(others, first).reshape(size, len(eeg), -1)[..., _FILTER_BLOCKS:]


def centred(eeg: Array) -> Array:
    """Return (channels, samples) in float32, without lost channels, and less each one's first sample."""
    eeg = without_lost(eeg)
    return in_type(eeg - eeg[:, :1], np.float32) if is_known(eeg) else eeg


@functools.lru_cache(16)
def _running_mean(n_blocks: int, length: int) -> np.ndarray:
    """Return the matrix (blocks, stretches) that averages each `length` blocks in a row."""
    lags = np.arange(n_blocks)[:, None] - np.arange(n_blocks - length + 1)
    return np.asarray(((lags >= 0) & (lags < length)) / length, np.float32)


def _most_at_once(flags: Array, is_live: Array) -> Array:
    """Return the largest number of live channels that are marked in one column of (channels, columns)."""
    return np.max(is_live[None] * 1.0 @ flags)


class StopCheck(Remembering):
    """Checks the trials or windows of one session, in their order.

    level: the usual amplitude in mu and beta, in volts.
    fill_share: the share of the electrodes that a model can fill in.
    gain: the power of the running signal over the usual. It follows only windows that overlap.
    """

    REMEMBERS = ("gain",)

    def __init__(self, level: float, fill_share: float = 0.0) -> None:
        self.usual_power = level**2
        self.stopped_share = max(_STOPPED_SHARE, fill_share)
        self.gain: Array = _LEAST_GAIN

    def _are_many(self, count: Array, n_live: Array) -> Array:
        return (count > self.stopped_share * n_live) & (count >= np.minimum(2, n_live))

    def _goes_quiet(self, powers: Array, stretches: Array, is_live: Array) -> Array:
        """Tell whether many live channels are quiet or faint at once, or none is live. Powers are over the usual."""
        n_live = is_live.sum()
        are_several = n_live >= _SEVERAL
        is_quiet = self._are_many(_most_at_once(stretches < _QUIET, is_live), n_live)
        is_quiet = is_quiet | ~np.any(is_live & (powers[:, -2:].max(1) > _NEWEST_QUIET * _QUIET * are_several))
        if powers.shape[1] < _FAINT_BLOCKS:
            return is_quiet
        n_faint = _most_at_once(powers @ _running_mean(powers.shape[1], _FAINT_BLOCKS) < _FAINT, is_live)
        return is_quiet | (are_several & (n_faint > max(0.5, self.stopped_share) * n_live))

    @np.errstate(over="ignore", invalid="ignore")
    def has_stopped(self, eeg: Array, sfreq: float, counts: np.ndarray | bool = True, novelty: Array = 1.0) -> Array:
        """Check the next (channels, samples), in volts.

        counts: marks the channels to look at, if they are whole. novelty: the share of its samples that are new.
        """
        if eeg.shape[1] // _block_size(sfreq) < _FILTER_BLOCKS + _QUIET_BLOCKS or not self.usual_power:
            return np.False_
        counts = is_whole(eeg) & counts
        eeg = centred(eeg)
        blocks = filtered_blocks(eeg, sfreq)
        powers = np.square(blocks).mean(0) / self.usual_power
        without_jolts = np.minimum(powers, _JOLT).mean(1)
        own_gain = np.minimum(np.maximum(quantile_where(without_jolts, counts, 0.5), _LEAST_GAIN), 1)
        powers = powers / in_type(np.maximum(own_gain, self.gain), np.float32)
        stretches = powers @ _running_mean(powers.shape[1], _QUIET_BLOCKS)
        is_live = counts & (stretches.max(1) > _LIVE * _QUIET)

        newest = blocks[..., max(0, blocks.shape[-1] - _NEWEST_BLOCKS) :].T.swapaxes(1, 2).reshape(-1, len(eeg))
        n_repeating = _most_at_once(repeats_of_the_newest(newest, sfreq), is_live)
        alike_in_size = eeg * in_type(is_live / np.sqrt(powers.mean(1) + _QUIET), np.float32)[:, None]
        repeats = self._are_many(n_repeating, is_live.sum()) | has_exact_copies(alike_in_size, sfreq)
        is_stopped = counts.any() & (repeats | self._goes_quiet(powers, stretches, is_live))
        nearer_gain = np.minimum(np.maximum(own_gain, self.gain / _GAIN_STEP), self.gain * _GAIN_STEP)
        self.gain = np.where(is_stopped | (novelty >= 1), self.gain, nearer_gain)
        return is_stopped


class Stops(NamedTuple):
    """The stops in one session's training trials.

    is_left_out: (trials,), marks those that stop, unless that is their padding.
    is_padded: they seem to be padded to one length.
    """

    is_left_out: np.ndarray
    is_padded: bool


def find_stops(trials: np.ndarray, sfreq: float, fill_share: float = 0.0, novelty: float = 1.0) -> Stops:
    """Check (trials, channels, samples) in volts. Channels that are flat far more often than others do not count.

    They count as padded if, of those with any signal, most stop, or many begin or end with zeros.
    """
    levels = Levels.of(trials[:: max(1, len(trials) // _TRIALS_FOR_THE_LEVEL)], sfreq)
    level = levels.quantile(0.5)
    seconds_with_signal = np.sum(levels.band**2 > _QUIET * _LEAST_GAIN * level**2, 0)
    counts = seconds_with_signal >= seconds_with_signal.max() / 2
    check = StopCheck(level, fill_share)
    is_stopped = np.array([check.has_stopped(trial, sfreq, counts, novelty) for trial in trials], bool)
    is_flat = np.zeros_like(is_stopped)
    has_zero_end = np.zeros_like(is_stopped)
    for number in np.flatnonzero(is_stopped).tolist():
        trial = without_lost(trials[number])
        is_flat[number] = not np.ptp(trial, 1).any()
        has_zero_end[number] = not (trial[:, 0].any() and trial[:, -1].any())
    n_with_signal = np.sum(~is_flat)
    mostly_stop = np.sum(is_stopped & ~is_flat) > max(2, n_with_signal / 2)
    many_have_zeros = np.sum(has_zero_end & ~is_flat) > max(2, _PADDED_SHARE * n_with_signal)
    if novelty >= 1 and (mostly_stop or many_have_zeros):
        return Stops(is_flat, is_padded=True)
    return Stops(is_stopped, is_padded=False)
