"""Judges each electrode before there is a model of it, and says what to do about those that fail."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.spectra import Spectra, lower_quartile
from eegdl.data.checks.levels import BAND, Levels
from eegdl.data.electrodes.positions import scalp_positions
from eegdl.data.preprocessing.nuisance import without_sway_and_hum
from eegdl.errors import listing
from eegdl.live.recent import is_gap

SECONDS = 4.0  # of signal that are judged and shown
_FEWEST_SAMPLES = 8
_MOST_NAMES = 8  # in one line of advice
_TRACE_POINTS = 250
_WIDEST_TRACE = 10_000  # µV

# Root mean squares in 8-30 Hz, in volts.
_FLAT = 0.1e-6
_ALWAYS_NOISY = 60e-6
_NEVER_NOISY = 15e-6
_NOISY_RATIO = 3.5  # between those two levels: times the quieter electrodes

_HUM = 50e-6  # the root mean square of the mains line, in volts
_HUM_RATIO = 10.0  # times the electrode's level in 8-30 Hz


class _Fault(NamedTuple):
    """A way to fail. state: of an `Electrode` that fails so. title, advice: what the person reads."""

    state: str
    title: str
    advice: str


_FAULTS = {
    "flat": _Fault("flat", "Flat", "check that the lead is plugged in and that the electrode touches the skin"),
    "noisy": _Fault("noisy", "Noisy", "part the hair, press the electrode on or add gel, and relax the jaw and neck"),
    "hum": _Fault("noisy", "Mains hum", "improve the contact, and move away from power cables and chargers"),
}


class Electrode(NamedTuple):
    """One electrode, as a display shows it.

    state: good, noisy or flat.
    microvolts: its root mean square in 8-30 Hz.
    trace: in µV.
    place: on a head of radius 1 seen from above, to the right and to the front; None if its name does not tell.
    """

    name: str
    state: str
    microvolts: float
    trace: list[int]
    place: tuple[float, float] | None


class SignalCheck(NamedTuple):
    electrodes: list[Electrode]
    advice: list[str]


def places_on_the_head(channels: Sequence[str]) -> dict[int, tuple[float, float]]:
    """Return `Electrode.place` by row, for the channels whose names tell it."""
    places = scalp_positions(channels)
    return {row: (round(float(right), 3), round(float(front), 3)) for row, (right, front) in places.items()}


def _faults(eeg: np.ndarray, band_rms: np.ndarray, hum_rms: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each electrode's key of `_FAULTS`, or "". Both levels are (channels,), in volts.

    The first of these that holds counts. q is the lower quartile of band_rms over the electrodes that are not flat.

        flat:   band_rms < _FLAT, or the electrode is stuck
        noisy:  band_rms > clip(_NOISY_RATIO * q, _NEVER_NOISY, _ALWAYS_NOISY)
        hum:    hum_rms > max(_HUM, _HUM_RATIO * band_rms)
    """
    is_stuck = Spectra(eeg.shape[1], sfreq, BAND).stuck(eeg)
    is_flat = (band_rms < _FLAT) | is_stuck
    quiet_rms = 0.0 if is_flat.all() else lower_quartile(band_rms[~is_flat])
    is_noisy = band_rms > np.clip(_NOISY_RATIO * quiet_rms, _NEVER_NOISY, _ALWAYS_NOISY)
    has_hum = hum_rms > np.maximum(_HUM, _HUM_RATIO * band_rms)
    return np.select([is_flat, is_noisy, has_hum], ["flat", "noisy", "hum"], "")


def _advice(channels: Sequence[str], faults: np.ndarray) -> list[str]:
    if len(channels) > 1 and np.all(faults != ""):
        return ["No electrode is good: check the reference and the ground first, such as the ear clips."]
    lines = []
    for key, fault in _FAULTS.items():
        names = np.array(channels)[faults == key]
        if len(names):
            lines.append(f"{fault.title} at {listing(names, _MOST_NAMES)}: {fault.advice}.")
    return lines


def _traces(eeg: np.ndarray, sfreq: float) -> list[list[int]]:
    """Return each electrode's trace in whole µV, without sway and hum. Each point is the mean of a few samples."""
    with warnings.catch_warnings(action="ignore"):  # of an electrode that is all NaN
        means = np.nan_to_num(np.nanmean(eeg, axis=1, keepdims=True))
    filled = np.where(np.isfinite(eeg), eeg, means)
    cleaned = without_sway_and_hum(filled, sfreq)

    n_channels, n_samples = eeg.shape
    samples_per_point = max(1, n_samples // _TRACE_POINTS)
    n_used = n_samples - n_samples % samples_per_point
    points = cleaned[:, :n_used].reshape(n_channels, -1, samples_per_point).mean(-1)
    microvolts = np.nan_to_num(1e6 * points).clip(-_WIDEST_TRACE, _WIDEST_TRACE)
    return list(microvolts.round().astype(int).tolist())


def check_signal(
    eeg: np.ndarray, sfreq: float, channels: Sequence[str], places: dict[int, tuple[float, float]]
) -> SignalCheck | None:
    """Judge what follows the last gap of `eeg`, (channels, samples) in volts. Return None if that is under a second."""
    gap_samples = np.flatnonzero(is_gap(eeg))
    if len(gap_samples):
        eeg = eeg[:, gap_samples[-1] + 1 :]
    if eeg.shape[1] < max(_FEWEST_SAMPLES, sfreq):
        return None

    levels = Levels.of([eeg], sfreq)
    band_rms = np.median(levels.band, axis=0)
    hum_rms = np.median(levels.lines.max(-1), axis=0)  # of the strongest mains frequency
    faults = _faults(eeg, band_rms, hum_rms, sfreq)

    electrodes = []
    for row, (name, trace) in enumerate(zip(channels, _traces(eeg, sfreq), strict=True)):
        state = _FAULTS[faults[row]].state if faults[row] else "good"
        microvolts = round(1e6 * float(band_rms[row]), 1)
        electrodes.append(Electrode(name, state, microvolts, trace, places.get(row)))
    return SignalCheck(electrodes, _advice(channels, faults))
