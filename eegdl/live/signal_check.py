"""Judging each electrode before there is a model of it, and saying what to do about those that fail."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.spectra import Spectra, lower_quartile
from eegdl.data.checks.levels import BAND, Levels
from eegdl.data.electrodes.positions import scalp_positions
from eegdl.data.preprocessing.nuisance import without_sway_and_hum
from eegdl.errors import listing

SECONDS = 4.0  # of signal that are judged and shown
_TRACE_POINTS = 250
_WIDEST_TRACE = 10_000  # µV

# Root mean squares in 8-30 Hz, in volts.
_FLAT = 0.1e-6
_NOISY = 60e-6
_LEAST_NOISY = 15e-6  # for one that stands out
_STANDS_OUT = 3.5  # times the quieter electrodes
_HUM = 50e-6  # of the mains line, if that is also so many times the band:
_HUM_RATIO = 10.0

_ADVICE = {
    "flat": "check that the lead is plugged in and that the electrode touches the skin",
    "noisy": "part the hair, press the electrode on or add gel, and relax the jaw and neck",
    "hum": "improve the contact, and move away from power cables and chargers",
}


class Electrode(NamedTuple):
    """state: good, noisy or flat. microvolts: in 8-30 Hz. trace: in µV.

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
    places = scalp_positions(channels)
    return {row: (round(float(right), 3), round(float(front), 3)) for row, (right, front) in places.items()}


def _faults(eeg: np.ndarray, band: np.ndarray, hum: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each electrode's key of `_ADVICE`, or nothing."""
    is_flat = (band < _FLAT) | Spectra(eeg.shape[1], sfreq, BAND).stuck(eeg)
    quiet = lower_quartile(band[~is_flat]) if not is_flat.all() else 0.0
    is_noisy = band > np.clip(_STANDS_OUT * quiet, _LEAST_NOISY, _NOISY)
    has_hum = hum > np.maximum(_HUM, _HUM_RATIO * band)
    return np.select([is_flat, is_noisy, has_hum], ["flat", "noisy", "hum"], "")


def _advice(channels: Sequence[str], faults: np.ndarray) -> list[str]:
    if len(channels) > 1 and np.all(faults != ""):
        return ["No electrode is good: check the reference and the ground first, such as the ear clips."]
    words = {"flat": "Flat", "noisy": "Noisy", "hum": "Mains hum"}
    return [
        f"{words[fault]} at {listing(np.array(channels)[faults == fault], 8)}: {advice}."
        for fault, advice in _ADVICE.items()
        if np.any(faults == fault)
    ]


def _traces(eeg: np.ndarray, sfreq: float) -> list[list[int]]:
    with warnings.catch_warnings(action="ignore"):  # of an electrode that is all NaN
        levels = np.nan_to_num(np.nanmean(eeg, axis=1, keepdims=True))
    cleaned = without_sway_and_hum(np.where(np.isfinite(eeg), eeg, levels), sfreq)
    stride = max(1, eeg.shape[1] // _TRACE_POINTS)
    points = cleaned[:, : eeg.shape[1] // stride * stride].reshape(len(eeg), -1, stride).mean(-1)
    microvolts = np.nan_to_num(1e6 * points).clip(-_WIDEST_TRACE, _WIDEST_TRACE)
    return list(microvolts.round().astype(int).tolist())


def check_signal(
    eeg: np.ndarray, sfreq: float, channels: Sequence[str], places: dict[int, tuple[float, float]]
) -> SignalCheck | None:
    """eeg: (channels, samples) in volts. Only what follows its last gap is judged; None if that is under a second."""
    gaps = np.flatnonzero(np.isnan(eeg).all(0))
    since_gap = eeg[:, gaps[-1] + 1 :] if len(gaps) else eeg
    if since_gap.shape[1] < max(8, sfreq):
        return None
    levels = Levels.of([since_gap], sfreq)
    band = np.median(levels.band, axis=0)
    faults = _faults(since_gap, band, np.median(levels.lines.max(-1), axis=0), sfreq)
    states = {"": "good", "flat": "flat", "noisy": "noisy", "hum": "noisy"}
    electrodes = [
        Electrode(name, states[faults[row]], round(1e6 * float(band[row]), 1), trace, places.get(row))
        for row, (name, trace) in enumerate(zip(channels, _traces(since_gap, sfreq), strict=True))
    ]
    return SignalCheck(electrodes, _advice(channels, faults))
