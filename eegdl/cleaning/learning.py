"""Learns how the electrodes behave from training trials, among which some may have failed.

What is usual is taken class by class, so that a class's own rhythm is never taken for a fault.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.cleaning.spectra import TINY_POWER, Spectra, lower_quartile
from eegdl.cleaning.states import State
from eegdl.data.checks.rank import directions, involved
from eegdl.data.electrodes.channels import focused_channels, motor_channels

# All of these are ratios of power.
_DEAD = 1e-4  # to the median electrode's
_ALWAYS_NOISY = 60.0  # to the median electrode's, in every third of the band
_SUSPECT = 50.0  # to the electrode's usual power: such a trial is not learnt from
_FLAT = 3e-3  # to the electrode's usual power in its quietest class
_MOTOR_LIMIT = 14.0  # the least limit of the surprise at a sensorimotor electrode, from C3 to C4
_OTHER_LIMIT = 30.0  # the others matter less, and from C5 and C6 on they lie over the temporal muscles
_RIM_LIMIT = 60.0  # a dense cap's others: among so many, one over a tense muscle is common
_LIMIT_FACTOR = 8.0  # times the surprise in any class's median trial
_TINY_RATIO = 1e-30  # keeps the level of a trial without any electrode above 0

_LEAST_WORKING_SHARE = 0.2  # of a class's trials
FEWEST_IN_CLASS = 3  # trials, for a class to have a usual size of its own
_FEWEST_WHOLE_TRIALS = 8
_DEAD_STATES = (State.FLAT, State.NAN)


class Learnt(NamedTuple):
    """What one session teaches. never_working: (channels,), the state of each electrode that the model does not use."""

    model: ElectrodeModel
    never_working: np.ndarray


def trials_by_class(targets: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the trials of each class that occurs."""
    return [np.flatnonzero(targets == target) for target in np.unique(targets)]


def mean_where(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Return the mean of the marked values in each row of (trials, channels); 0 where none is marked."""
    return np.sum(values * is_counted, 1) / np.maximum(is_counted.sum(1), 1)


def _power_over_median(checked: np.ndarray) -> np.ndarray:
    """Return (trials, channels): each power over that of the trial's median electrode, of those that have any."""
    power = np.vecdot(checked, checked)
    n_channels = power.shape[1]
    n_live = np.count_nonzero(power, axis=1)
    n_dead = n_channels - n_live  # these are sorted first
    median_rank = np.minimum(n_dead + (n_live - 1) // 2, n_channels - 1)
    median_power = np.take_along_axis(np.sort(power), median_rank[:, None], 1)
    return power / (median_power + TINY_POWER)


def _states_without_model(eeg: np.ndarray, checked: np.ndarray, spectra: Spectra) -> np.ndarray:
    """Return the states (trials, channels) that a comparison with each trial's median electrode shows.

    `checked` is made 0, in place, where an electrode is NaN or stuck.
    """
    is_nan = ~np.isfinite(np.vecdot(checked, checked))
    checked[is_nan | spectra.stuck(eeg)] = 0
    thirds = np.array_split(checked, min(3, checked.shape[-1]), -1)
    is_noisy = np.all([_power_over_median(third) > _ALWAYS_NOISY for third in thirds], 0)
    states = np.zeros(is_nan.shape, np.int8)
    states[is_noisy] = State.NOISY
    states[_power_over_median(checked) < _DEAD] = State.FLAT
    states[is_nan] = State.NAN
    return states


def _never_working(states: np.ndarray, classes: Sequence[np.ndarray]) -> np.ndarray:
    """Return (channels,): the state of each electrode that hardly ever works, and `SOUND` for the others.

    An electrode that is dead in one whole class is not used either: its filling would give the class away.
    """
    judged_classes = [members for members in classes if len(members) >= FEWEST_IN_CLASS]
    if not judged_classes:
        judged_classes = [np.arange(len(states))]
    is_dead = np.isin(states, _DEAD_STATES)
    dead_shares = np.array([is_dead[members].mean(0) for members in judged_classes])
    is_dead_in_a_class = np.any(dead_shares > 1 - _LEAST_WORKING_SHARE, 0)
    is_rarely_sound = np.mean(states == State.SOUND, 0) < _LEAST_WORKING_SHARE
    is_more_often_nan = np.sum(states == State.NAN, 0) > np.sum(states == State.FLAT, 0)

    never_working = np.zeros(states.shape[1], np.int8)
    never_working[is_rarely_sound] = State.NOISY
    never_working[is_dead_in_a_class] = State.FLAT
    never_working[is_dead_in_a_class & is_more_often_nan] = State.NAN
    return never_working


def _with_spread_noise(never_working: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """Return `never_working` with `SPREAD` for the noisy electrodes that have been mixed into the others."""
    is_noisy = never_working == State.NOISY
    if not is_noisy.any():
        return never_working
    cross_power = _cross_power(checked)
    has_power = cross_power.diagonal() > 0
    is_mixed_in = np.zeros_like(has_power)
    empty = directions(cross_power[np.ix_(has_power, has_power)]).empty
    is_mixed_in[has_power] = involved(empty @ empty.T)
    return np.where(is_noisy & is_mixed_in, State.SPREAD, never_working).astype(np.int8)


def _usual_powers(power: np.ndarray, is_working: np.ndarray, classes: Sequence[np.ndarray]) -> np.ndarray:
    """Return (classes, channels): the lower quartile of the power over the trials in which the electrode works.

    That holds even if an electrode is noisy in most trials. It is NaN where the electrode works in none.
    """
    usual = []
    for members in classes:
        ascending = np.sort(np.where(is_working[members], power[members], np.nan), 0)  # NaN is sorted last
        quartile_rank = is_working[members].sum(0, keepdims=True) // 4
        usual.append(np.take_along_axis(ascending, quartile_rank, 0)[0])
    return np.array(usual)


def _averaging_weights(levels: np.ndarray, is_present: np.ndarray, fewest_whole: int) -> np.ndarray:
    """Return weights w (items, channels) by which the covariances C of trials or sessions are averaged.

        mean_ij = the sum over the items k of w_ki * w_kj * C_kij
        w_ki = sqrt(L / (levels_k * n_i)), or 0 where item k lacks electrode i

    L is the geometric mean of `levels` (items,), and n_i the number of items that have electrode i. So shape and level
    are averaged apart. Items that lack an electrode count only if fewer than `fewest_whole` have all.
    """
    is_whole = np.asarray(is_present[:, is_present.any(0)].all(1))
    if is_whole.sum() >= fewest_whole:
        is_present = is_present & is_whole[:, None]
    typical_level = np.exp(np.log(levels[is_present.any(1)]).mean())
    n_items = np.maximum(is_present.sum(0), 1)
    return np.asarray(is_present * np.sqrt(typical_level / levels[:, None] / n_items))


def _cross_power(spectrum: np.ndarray) -> np.ndarray:
    """Return (channels, channels): X X', summed over X in `spectrum` (trials, channels, values)."""
    by_channel = spectrum.swapaxes(0, 1).reshape(spectrum.shape[1], -1)
    return np.asarray(by_channel @ by_channel.T)


def _band_covariances(spectrum: np.ndarray, spectra: Spectra) -> np.ndarray:
    """Return (bands, channels, channels): the cross-power of one bin, on average over each band."""
    bands = zip(spectra.band_values, spectra.band_bins, strict=True)
    return np.stack([_cross_power(spectrum[..., values]) / (bins.stop - bins.start) for values, bins in bands])


def _as_stored(matrices: np.ndarray) -> np.ndarray:
    """Round to the float32 of a model file, so that a model judges alike before and after it is saved."""
    return matrices.astype(np.float32).astype(float)


def _least_limits(channels: Sequence[str]) -> np.ndarray:
    """Return (channels,): the lowest limit of each electrode's surprise, by its place on the head."""
    limits = np.full(len(channels), _RIM_LIMIT)
    limits[focused_channels(channels, "motor")] = _OTHER_LIMIT
    for row in motor_channels(channels):
        is_over_temporal_muscle = "5" in channels[row] or "6" in channels[row]
        if not is_over_temporal_muscle:
            limits[row] = _MOTOR_LIMIT
    return limits


def _raised_limits(
    model: ElectrodeModel, checked: np.ndarray, used: np.ndarray, classes: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the model's limits, raised well above the median surprise in each class's trials."""
    power = np.vecdot(checked, checked)
    gains = np.maximum(1, lower_quartile(power[:, used] / model.usual_power[used]))
    surprise = model.surprise(checked) / gains[:, None]
    limits = model.limits.copy()
    for members in classes:
        if len(members):
            limits[used] = np.maximum(limits[used], _LIMIT_FACTOR * np.median(surprise[members], 0))
    return limits


def learn(eeg: np.ndarray, targets: np.ndarray, spectra: Spectra, channels: Sequence[str]) -> Learnt | None:
    """Learn from some trials (trials, channels, samples) of one session, in volts. None if no electrode works."""
    spectrum = spectra.of(eeg)
    checked = spectra.checked(spectrum)
    classes = trials_by_class(targets)
    states = _states_without_model(eeg, checked, spectra)
    never_working = _with_spread_noise(_never_working(states, classes), checked)
    used = never_working == State.SOUND
    if not used.any():
        return None

    power = np.vecdot(checked, checked)
    is_working = used & ~np.isin(states, _DEAD_STATES)
    usual_by_class = _usual_powers(power, is_working, classes)
    usual_in_loudest_class = np.fmax.reduce(usual_by_class)
    usual_in_quietest_class = np.fmin.reduce(usual_by_class)
    ratios = np.where(is_working, power / usual_in_loudest_class, 0)
    is_learnt_from = is_working & (ratios < _SUSPECT)

    trial_levels = mean_where(ratios, is_learnt_from) + _TINY_RATIO
    weights = _averaging_weights(trial_levels, is_learnt_from, _FEWEST_WHOLE_TRIALS)
    spectrum[weights == 0] = 0  # a weight of 0 would leave NaN as it is
    spectrum *= weights[..., None].astype(np.float32)
    model = ElectrodeModel(
        spectra,
        covariances=_as_stored(_band_covariances(spectrum, spectra)),
        checked=_as_stored(_cross_power(spectrum[..., spectra.checked_values])),
        flat_power=_FLAT * np.nan_to_num(usual_in_quietest_class),
        limits=_least_limits(channels),
    )

    is_whole_trial = is_learnt_from[:, used].all(1)
    whole_trials_by_class = [members[is_whole_trial[members]] for members in classes]
    limits = _raised_limits(model, checked, used, whole_trials_by_class)
    return Learnt(replace(model, limits=limits), never_working)


def merge(models: Sequence[ElectrodeModel]) -> ElectrodeModel:
    """Return one model of several sessions, which knows every electrode that worked in any."""
    if len(models) == 1:
        return models[0]
    is_used = np.array([model.used for model in models])
    levels = np.array([np.median(model.usual_power[model.used]) for model in models])
    weighted_covariances = []
    weighted_checked = []
    for model, weights in zip(models, _averaging_weights(levels, is_used, fewest_whole=1), strict=True):
        pair_weights = np.outer(weights, weights)
        weighted_covariances.append(pair_weights * model.covariances)
        weighted_checked.append(pair_weights * model.checked)
    flat_powers = np.where(is_used, [model.flat_power for model in models], np.nan)
    return ElectrodeModel(
        models[0].spectra,
        covariances=_as_stored(np.sum(weighted_covariances, 0)),
        checked=_as_stored(np.sum(weighted_checked, 0)),
        flat_power=np.nan_to_num(np.fmin.reduce(flat_powers)),
        limits=np.quantile([model.limits for model in models], 0.75, 0),
    )
