"""Learning how the electrodes behave from training trials, among which some may have failed.

What is usual is taken class by class, so that a class's own rhythm is never taken for a fault.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.cleaning.spectra import Spectra, lower_quartile
from eegdl.cleaning.states import State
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

_LEAST_WORKING = 0.2  # of a class's trials
FEWEST_IN_CLASS = 3  # trials, for a class to have a usual size of its own
_FEWEST_WHOLE_TRIALS = 8


class Learnt(NamedTuple):
    """never_working: (channels,), the state of each electrode that the model does not use."""

    model: ElectrodeModel
    never_working: np.ndarray


def _over_the_median(power: np.ndarray) -> np.ndarray:
    """(trials, channels) over each trial's median electrode, of those that have any."""
    n_live = np.count_nonzero(power, axis=1)
    places = np.minimum(power.shape[1] - n_live + (n_live - 1) // 2, power.shape[1] - 1)
    return power / (np.take_along_axis(np.sort(power), places[:, None], 1) + 1e-40)


def _states_among_the_others(eeg: np.ndarray, checked: np.ndarray, spectra: Spectra) -> np.ndarray:
    """(trials, channels): what can be told with no model. `checked` is made 0 where an electrode is NaN or stuck."""
    is_nan = ~np.isfinite(np.vecdot(checked, checked))
    checked[is_nan | spectra.stuck(eeg)] = 0
    thirds = np.array_split(checked, min(3, checked.shape[-1]), -1)
    states = np.zeros(is_nan.shape, np.int8)
    states[np.all([_over_the_median(np.vecdot(third, third)) > _ALWAYS_NOISY for third in thirds], 0)] = State.NOISY
    states[_over_the_median(np.vecdot(checked, checked)) < _DEAD] = State.FLAT
    states[is_nan] = State.NAN
    return states


def _never_working(states: np.ndarray, classes: Sequence[np.ndarray]) -> np.ndarray:
    """An electrode that is dead in one whole class is not used either: its filling would give the class away."""
    is_dead = np.isin(states, (State.FLAT, State.NAN))
    judged = [members for members in classes if len(members) >= FEWEST_IN_CLASS] or [np.arange(len(states))]
    never = np.zeros(states.shape[1], np.int8)
    never[np.mean(states == State.SOUND, 0) < _LEAST_WORKING] = State.NOISY
    never[np.any([is_dead[members].mean(0) > 1 - _LEAST_WORKING for members in judged], 0)] = State.FLAT
    never[(never == State.FLAT) & (np.sum(states == State.NAN, 0) > np.sum(states == State.FLAT, 0))] = State.NAN
    return never


def _usual_powers(power: np.ndarray, working: np.ndarray, classes: Sequence[np.ndarray]) -> np.ndarray:
    """(classes, channels): the lower quartile, which holds if an electrode is noisy in most trials. NaN if unknown."""
    usual = []
    for members in classes:
        ordered = np.sort(np.where(working[members], power[members], np.nan), 0)
        usual.append(np.take_along_axis(ordered, working[members].sum(0, keepdims=True) // 4, 0)[0])
    return np.array(usual)


def _weights(levels: np.ndarray, present: np.ndarray, fewest_whole: int) -> np.ndarray:
    """Return (items, channels), by whose products the covariances of trials or sessions are added to a mean.

    Shape and level are averaged apart. Items that lack an electrode count only if too few have all.
    present: (items, channels).
    """
    is_whole = np.asarray(present[:, present.any(0)].all(1))
    if is_whole.sum() >= fewest_whole:
        present = present & is_whole[:, None]
    typical_level = np.exp(np.log(levels[present.any(1)]).mean())
    return np.asarray(present * np.sqrt(typical_level / levels[:, None] / np.maximum(present.sum(0), 1)))


def _cross_power(spectrum: np.ndarray) -> np.ndarray:
    """(trials, channels, bins) to (channels, channels), summed over trials and bins."""
    rows = np.ascontiguousarray(spectrum.swapaxes(0, 1)).view(spectrum.real.dtype).reshape(spectrum.shape[1], -1)
    return np.asarray(rows @ rows.T)


def _as_stored(matrices: np.ndarray) -> np.ndarray:
    return matrices.astype(np.float32).astype(float)


def _least_limits(channels: Sequence[str]) -> np.ndarray:
    limits = np.full(len(channels), _RIM_LIMIT)
    limits[focused_channels(channels, "motor")] = _OTHER_LIMIT
    limits[[row for row in motor_channels(channels) if not set(channels[row]) & set("56")]] = _MOTOR_LIMIT
    return limits


def learn(eeg: np.ndarray, targets: np.ndarray, spectra: Spectra, channels: Sequence[str]) -> Learnt | None:
    """From some trials (trials, channels, samples) of one session. None if no electrode works."""
    spectrum = spectra.of(eeg)
    checked = spectra.checked(spectrum)
    classes = [np.flatnonzero(targets == target) for target in np.unique(targets)]
    states = _states_among_the_others(eeg, checked, spectra)
    never_working = _never_working(states, classes)
    used = never_working == State.SOUND
    if not used.any():
        return None

    power = np.vecdot(checked, checked)
    working = used & ~np.isin(states, (State.FLAT, State.NAN))
    usual = _usual_powers(power, working, classes)
    ratios = np.where(working, power / np.fmax.reduce(usual), 0)
    present = working & (ratios < _SUSPECT)
    levels = np.sum(ratios * present, 1) / np.maximum(present.sum(1), 1) + 1e-30
    weights = _weights(levels, present, _FEWEST_WHOLE_TRIALS)
    spectrum[weights == 0] = 0
    spectrum *= weights[..., None].astype(np.float32)
    model = ElectrodeModel(
        spectra,
        covariances=_as_stored(
            np.stack([_cross_power(spectrum[..., bins]) / (bins.stop - bins.start) for bins in spectra.parts])
        ),
        checked=_as_stored(_cross_power(spectrum[..., spectra.checked_bins])),
        flat_power=_FLAT * np.nan_to_num(np.fmin.reduce(usual)),
        limits=_least_limits(channels),
    )

    is_whole = present[:, used].all(1)
    gains = np.maximum(1, lower_quartile(power[:, used] / model.checked.diagonal()[used]))
    surprise = model.surprise(checked) / gains[:, None]
    limits = model.limits.copy()
    for members in filter(len, (members[is_whole[members]] for members in classes)):
        limits[used] = np.maximum(limits[used], _LIMIT_FACTOR * np.median(surprise[members], 0))
    return Learnt(replace(model, limits=limits), never_working)


def merge(models: Sequence[ElectrodeModel]) -> ElectrodeModel:
    """One model of several sessions, which knows every electrode that worked in any."""
    if len(models) == 1:
        return models[0]
    present = np.array([model.used for model in models])
    levels = np.array([np.median(model.checked.diagonal()[model.used]) for model in models])
    products = [np.outer(weights, weights) for weights in _weights(levels, present, fewest_whole=1)]
    flat_powers = np.where(present, [model.flat_power for model in models], np.nan)
    return ElectrodeModel(
        models[0].spectra,
        covariances=_as_stored(np.sum([p * model.covariances for p, model in zip(products, models, strict=True)], 0)),
        checked=_as_stored(np.sum([p * model.checked for p, model in zip(products, models, strict=True)], 0)),
        flat_power=np.nan_to_num(np.fmin.reduce(flat_powers)),
        limits=np.quantile([model.limits for model in models], 0.75, 0),
    )
