"""Tells when the signal as a whole has stopped: it is held, zero, or a packet that a driver repeats.

Imagery is a drop in power, and so is a stop. When all electrodes stop at once, none differs from the others. So the
signal is judged in absolute terms, and as it was recorded: resampling would blur exact repeats.
"""

import math
from collections.abc import Iterable

import numpy as np

BLOCK_SECONDS = 0.025
QUIET_BLOCKS = 7  # with the second difference's two more, they fit into any quarter of a second
QUIET = 0.05**2  # of the usual power
LIVE = 4.0  # times the quiet power: a channel that never gets there is flat, which is a failure of its own
LEAST_GAIN = 0.2**2  # in power: the limits follow a weak session down to here
QUIET_SHARE = 1 / 3  # of the live channels: more than that have not failed one by one
FEWEST_FOR_ONE_BLOCK = 3  # live channels; fewer can be quiet in one block by chance

TAP_SECONDS = 0.01
FEWEST_TAPS = 5
FEWEST_VALUES = 12  # in a signature, so that coarse samples do not repeat by chance
REPEATED_SECONDS = 0.125


def signature_weights(count: int) -> np.ndarray:
    """Return weights in no simple ratio, so that unequal whole numbers give unequal sums."""
    return np.random.RandomState(0).uniform(1, 2, count)  # NumPy never changes these


def _signatures(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """Return one number for each moment, made from all channels at a few taps. Equal stretches get equal numbers."""
    n_taps = max(FEWEST_TAPS, math.ceil(FEWEST_VALUES / len(eeg)))
    lag = max(1, round(TAP_SECONDS * sfreq))
    weights = signature_weights(len(eeg) + n_taps)
    mixed = np.sum(eeg * weights[n_taps:, None], 0)  # a matrix product may round equal columns differently
    n_moments = max(0, len(mixed) - (n_taps - 1) * lag)
    return np.sum([weights[tap] * mixed[tap * lag :][:n_moments] for tap in range(n_taps)], 0)


def _repeats_itself(eeg: np.ndarray, sfreq: float) -> bool:
    """Tell whether the newest samples, or `REPEATED_SECONDS` of any, are exact copies of earlier ones.

    A moment that equals the one before does not count: some amplifiers send each sample twice.
    """
    signatures = _signatures(eeg, sfreq)
    changes = signatures[1:][signatures[1:] != signatures[:-1]]
    if not len(changes):
        return False
    n_copies = len(changes) - len(np.unique(changes))
    return bool(n_copies >= REPEATED_SECONDS * sfreq or changes[-1] in changes[:-1])


def _block_powers(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """Return (channels, blocks): the power in mu and beta, roughly, in blocks that end with the newest sample.

    It is that of the second difference x[t] - 2 x[t - b] + x[t - 2 b] over 6, with b as a block's samples. That is
    blind to an offset and to a straight line, and has no memory to ring on after a stop.
    """
    size = max(1, int(BLOCK_SECONDS * sfreq))
    n_blocks = eeg.shape[1] // size
    blocks = eeg[:, eeg.shape[1] - n_blocks * size :].reshape(len(eeg), n_blocks, size)
    differences = np.diff(blocks, 2, axis=1)
    return np.asarray(np.vecdot(differences, differences) / (6 * size))


def _middle(values: np.ndarray) -> np.ndarray:
    """Return the upper median over the last axis."""
    return np.sort(values)[..., values.shape[-1] // 2]


class StopCheck:
    """Checks the trials or windows of one session, in their order.

    level: the usual amplitude in mu and beta, in volts.
    fill_share: the share of the electrodes that a model can fill in.
    gain: the power of the latest running signal over the usual; None before any.
    """

    def __init__(self, level: float, fill_share: float = 0.0) -> None:
        self.usual_power = level**2
        self.quiet_share = max(QUIET_SHARE, fill_share)
        self.gain: float | None = None

    def _goes_quiet(self, powers: np.ndarray, quiet_power: float, is_live: np.ndarray, stretches: np.ndarray) -> bool:
        n_live = int(is_live.sum())
        n_quiet = np.sum(stretches[is_live] < quiet_power, 0).max()
        if n_quiet > self.quiet_share * n_live and n_quiet >= min(2, n_live):
            return True
        newest_limit = quiet_power if n_live >= FEWEST_FOR_ONE_BLOCK else 0.0
        return bool(np.all(powers[is_live, -1] <= newest_limit))

    def has_stopped(self, eeg: np.ndarray, sfreq: float) -> bool:
        """Check the next (channels, samples), in volts. Channels with NaN are passed over."""
        eeg = np.asarray(eeg[np.isfinite(eeg).all(1)], float)
        if not len(eeg) or not self.usual_power:
            return False
        powers = _block_powers(eeg, sfreq)
        if powers.shape[1] < QUIET_BLOCKS:
            return False
        n_stretches = powers.shape[1] - QUIET_BLOCKS + 1
        stretches = np.mean([powers[:, first : first + n_stretches] for first in range(QUIET_BLOCKS)], 0)

        own_gain = float(_middle(_middle(stretches))) / self.usual_power
        gain = own_gain if self.gain is None else self.gain
        quiet_power = QUIET * self.usual_power * min(max(gain, LEAST_GAIN), 1)
        is_live = stretches.max(1) > LIVE * quiet_power
        if not is_live.any() or self._goes_quiet(powers, quiet_power, is_live, stretches):
            return True
        if _repeats_itself(eeg[is_live], sfreq):
            return True
        self.gain = own_gain
        return False


def stopped_trials(trials: Iterable[np.ndarray], sfreq: float, level: float, fill_share: float = 0.0) -> np.ndarray:
    """Mark the trials of one session, each (channels, samples) in volts, in which the signal stops."""
    check = StopCheck(level, fill_share)
    return np.array([check.has_stopped(trial, sfreq) for trial in trials], bool)


def mostly_stop(is_stopped: np.ndarray) -> bool:
    """Tell whether stops are the rule among these trials, as in trials that were padded to one length."""
    return bool(is_stopped.sum() > len(is_stopped) / 2)
