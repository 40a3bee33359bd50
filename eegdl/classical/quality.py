"""Rate each trial's quality by a fuzzy model (An, Lam and Ling 2023, eq. 16-32 and table 8).

The power during the task is compared with that at rest before the cue, in two ways: the time-frequency distance (TFD)
is taken between Morlet maps, and the frequency distance (FD) between Welch spectra.
"""

import numpy as np
import torch
from mne.time_frequency import tfr_array_morlet
from scipy.signal import welch

from eegdl.data.trials import Trials
from eegdl.layers import FilterBank

_BANDS = ((8, 13), (16, 25))  # mu and beta, in Hz
_ACTIVE_CHANNELS = 3  # only those whose power changes most are rated
_CHANNEL_DECAY = 0.9  # each of them has this share of the weight of the one before
_MOST_CYCLES = 5  # of a Morlet wavelet
_TINY = 1e-30
_LEVELS = range(-3, 4)  # of the fuzzy sets, from negative big to positive big
# Centres of the seven triangular sets; neighbours cross where section 3.2.4 says that a class changes.
_TFD_CENTRES = np.array([-0.105, -0.075, -0.06, 0, 0.06, 0.075, 0.105])
_FD_CENTRES = np.array([-0.7, -0.5, -0.4, 0, 0.4, 0.5, 0.7])
_RULES = np.array(  # the output's level, for each level of TFD (rows) and of FD (columns)
    [
        [-3, -3, -3, -3, -3, -2, -1],
        [-3, -2, -2, -2, -2, -1, 0],
        [-3, -2, -1, 0, 0, 0, 1],
        [-2, -1, 0, 0, 0, 1, 2],
        [-1, 0, 0, 0, 1, 2, 3],
        [0, 1, 2, 2, 2, 2, 3],
        [1, 2, 3, 3, 3, 3, 3],
    ]
)


def _memberships(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return (..., sets): each value's membership in the triangular set around each centre."""
    return np.stack([np.interp(values, centres, peak) for peak in np.eye(len(centres))], -1)


def fuzzy_change(tfd: np.ndarray, fd: np.ndarray) -> np.ndarray:
    """Join the two distances by the 49 rules into a value from -1 to 1.

    A rule is as strong as the lesser of its two memberships. Each output set is cut off at the strength of its
    strongest rule, and the result is the centroid of their union.
    """
    tfd_memberships = _memberships(tfd, _TFD_CENTRES)
    fd_memberships = _memberships(fd, _FD_CENTRES)
    rule_strengths = np.minimum(tfd_memberships[..., None], fd_memberships[..., None, :])
    level_strengths = np.stack([rule_strengths[..., level == _RULES].max(-1) for level in _LEVELS], -1)

    outputs = np.linspace(-1, 1, 101)
    output_sets = _memberships(outputs, np.linspace(-1, 1, len(_LEVELS)))
    union = np.minimum(level_strengths[..., None, :], output_sets).max(-1)
    return union @ outputs / union.sum(-1)


def _distance(rest: np.ndarray, task: np.ndarray) -> np.ndarray:
    """Return (mean of rest - mean of task) / (range of both), over the last axis of (trials, channels, values)."""
    both = np.concatenate([rest, task], -1)
    return (rest.mean(-1) - task.mean(-1)) / (np.ptp(both, axis=-1) + _TINY)


def _welch_power(x: np.ndarray, band: tuple[int, int], sfreq: float, n_shortest: int) -> np.ndarray:
    """Return (trials, channels, frequencies in the band). Its segments last a second, or `n_shortest` samples."""
    frequencies, power = welch(x, sfreq, nperseg=min(int(sfreq), n_shortest))
    return power[..., (frequencies >= band[0]) & (frequencies <= band[1])]


def _morlet_power(x: np.ndarray, band: tuple[int, int], sfreq: float, n_shortest: int) -> np.ndarray:
    """Return (trials, channels, frequencies * samples). A wavelet's cycles fill at most `n_shortest` / 2 samples."""
    frequencies = np.arange(band[0], band[1] + 1)
    n_cycles = np.minimum(_MOST_CYCLES, frequencies * n_shortest / sfreq / 2)
    power = tfr_array_morlet(x, sfreq, frequencies, n_cycles, output="power", verbose="error")
    return power.reshape(*x.shape[:2], -1)


def _band_quality(rest: np.ndarray, task: np.ndarray, band: tuple[int, int], sfreq: float) -> np.ndarray:
    """Rate the trials of one subject and class in one band. rest, task: (trials, channels, samples), band-passed."""
    power_ratios = (task.var(-1) + _TINY) / (rest.var(-1) + _TINY)
    signed_ratios = np.where(power_ratios < 1, -1 / power_ratios, power_ratios)  # a fall to a half is -2
    class_change = signed_ratios.mean(0)
    active = np.argsort(-np.abs(class_change))[:_ACTIVE_CHANNELS]
    rest = rest[:, active]
    task = task[:, active]

    n_shortest = min(rest.shape[-1], task.shape[-1])
    fd = _distance(_welch_power(rest, band, sfreq, n_shortest), _welch_power(task, band, sfreq, n_shortest))
    tfd = _distance(_morlet_power(rest, band, sfreq, n_shortest), _morlet_power(task, band, sfreq, n_shortest))
    # A trial is good where it changes in the direction in which its class changes. A distance is positive for a fall.
    agreement = fuzzy_change(tfd, fd) * -np.sign(class_change[active])
    channel_weights = _CHANNEL_DECAY ** np.arange(len(active))
    return (agreement * channel_weights).mean(-1)


def _band_passed(x: np.ndarray, bank: FilterBank, average: bool) -> np.ndarray:
    """Turn (trials, channels, samples) in volts into (trials, bands, channels, samples) in microvolts."""
    x = x - x.mean(-1, keepdims=True)
    if average:
        x = x - x.mean(1, keepdims=True)
    return bank(torch.tensor(1e6 * x)).numpy()


def trial_quality(trials: Trials, average: bool = False) -> np.ndarray:
    """Return how clearly each trial's mu or beta power changes from the rest before its cue; NaN without that rest.

    average: take the common average as the reference first.
    """
    quality = np.full(len(trials), np.nan)
    if trials.baseline is None:
        return quality
    bank = FilterBank(_BANDS, trials.sfreq)
    groups = trials.origin.groups("subject") * len(trials.classes) + trials.targets  # one for each subject and class
    has_rest = np.array([np.isfinite(baseline).all() for baseline in trials.baseline])
    for group in np.unique(groups[has_rest]):
        members = np.flatnonzero(has_rest & (groups == group))
        rest = _band_passed(trials.baseline[members], bank, average)
        task = _band_passed(trials.data[members], bank, average)
        by_band = [_band_quality(rest[:, k], task[:, k], band, trials.sfreq) for k, band in enumerate(_BANDS)]
        quality[members] = np.max(by_band, 0)
    return quality
