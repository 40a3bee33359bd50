"""The fuzzy model of trial quality (An, Lam and Ling 2023, eq. 16-32 and table 8)."""

import numpy as np
import torch
from mne.time_frequency import tfr_array_morlet
from scipy.signal import welch

from eegdl.data.trials import Trials
from eegdl.layers import FilterBank

_BANDS = ((8, 13), (16, 25))
_CHANNELS = 3
_DECAY = 0.9
# Centres of the seven triangular sets; neighbours cross where section 3.2.4 says that a class changes.
_TFD_CENTRES = np.array([-0.105, -0.075, -0.06, 0, 0.06, 0.075, 0.105])
_FD_CENTRES = np.array([-0.7, -0.5, -0.4, 0, 0.4, 0.5, 0.7])
_RULES = np.array(  # rows: TFD, columns: FD, from negative big (-3) to positive big (3)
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
    return np.stack([np.interp(values, centres, row) for row in np.eye(7)], -1)


def fuzzy_change(tfd: np.ndarray, fd: np.ndarray) -> np.ndarray:
    """Join the two distances by the 49 rules (min, max, centroid) into a value from -1 to 1."""
    fired = np.minimum(_memberships(tfd, _TFD_CENTRES)[..., None], _memberships(fd, _FD_CENTRES)[..., None, :])
    strength = np.stack([fired[..., level == _RULES].max(-1) for level in range(-3, 4)], -1)
    axis = np.linspace(-1, 1, 101)
    area = np.minimum(strength[..., None, :], _memberships(axis, np.linspace(-1, 1, 7))).max(-1)
    return area @ axis / area.sum(-1)


def _distance(rest: np.ndarray, task: np.ndarray) -> np.ndarray:
    """Rest's mean less the task's, on the scale that their joint range gives. Both: (trials, channels, values)."""
    both = np.concatenate([rest, task], -1)
    return (rest.mean(-1) - task.mean(-1)) / (np.ptp(both, axis=-1) + 1e-30)


def _band_quality(rest: np.ndarray, task: np.ndarray, band: tuple[int, int], sfreq: float) -> np.ndarray:
    ratio = (task.var(-1) + 1e-30) / (rest.var(-1) + 1e-30)
    change = np.where(ratio < 1, -1 / ratio, ratio).mean(0)
    active = np.argsort(-np.abs(change))[:_CHANNELS]
    frequencies = np.arange(band[0], band[1] + 1)
    spectra = []
    maps = []
    for x in (rest[:, active], task[:, active]):
        hertz, power = welch(x, sfreq, nperseg=min(int(sfreq), rest.shape[-1], task.shape[-1]))
        spectra.append(power[..., (hertz >= band[0]) & (hertz <= band[1])])
        cycles = np.minimum(5, frequencies * min(rest.shape[-1], task.shape[-1]) / sfreq / 2)
        maps.append(
            tfr_array_morlet(x, sfreq, frequencies, cycles, output="power", verbose="error").reshape(*x.shape[:2], -1)
        )
    # A trial is good where it changes in the direction in which its class changes.
    agreement = fuzzy_change(_distance(*maps), _distance(*spectra)) * -np.sign(change[active])
    return (agreement * _DECAY ** np.arange(len(active))).mean(-1)


def trial_quality(trials: Trials, average: bool = False) -> np.ndarray:
    """How clearly each trial's mu or beta power changes from the rest before its cue; NaN without that rest."""
    quality = np.full(len(trials), np.nan)
    if trials.baseline is None:
        return quality
    bank = FilterBank(_BANDS, trials.sfreq)
    groups = trials.origin.groups("subject") * len(trials.classes) + trials.targets
    usable = np.array([np.isfinite(rest).all() for rest in trials.baseline])
    for index in (np.flatnonzero(usable & (groups == group)) for group in np.unique(groups[usable])):
        parts = [x - x.mean(-1, keepdims=True) for x in (trials.baseline[index], trials.data[index])]
        rest, task = (bank(torch.tensor(1e6 * (x - average * x.mean(1, keepdims=True)))).numpy() for x in parts)
        quality[index] = np.max(
            [_band_quality(rest[:, b], task[:, b], band, trials.sfreq) for b, band in enumerate(_BANDS)], 0
        )
    return quality
