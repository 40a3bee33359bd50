"""Computes the event-related changes in power that the report shows, as plain values."""

from typing import Any

import numpy as np

from eegdl.data.checks.amplitudes import amplitudes, flat_channels
from eegdl.data.preprocessing.nuisance import without_sway_and_hum
from eegdl.data.trials import Trials

_MOST_TRIALS = 300
_ARTEFACT_POWER = 10  # times the median trial's
_WINSORISED_SHARE = 0.1  # at each end
_SHOWN_CHANNELS = ("C3", "Cz", "C4")
_FREQUENCIES = np.arange(6, 33, 2.0)  # Hz
_IN_ERD_BAND = (_FREQUENCIES >= 8) & (_FREQUENCIES <= 30)
_MORLET_CYCLES = 6
_TIMES_PER_SECOND = 10
_MICROVOLTS_PER_VOLT = 1e6
_LEAST_POWER = 1e-12  # keeps ratios and logarithms finite


def trials_to_show(trials: Trials) -> Trials:
    """Return up to 300 labelled trials of the first subject, evenly spread: averaging over heads would blur maps."""
    of_first_subject = trials.origin.subject == trials.origin.subject[0]
    trials = trials[of_first_subject & (trials.targets >= 0)]
    evenly_spread = np.linspace(0, len(trials) - 1, _MOST_TRIALS).astype(int)
    return trials[np.unique(evenly_spread)]


def is_typical(power: np.ndarray) -> np.ndarray:
    """Mark the trials in which no channel has over ten times its median power. power: (n_trials, n_channels)."""
    return np.asarray(np.all(power <= _ARTEFACT_POWER * np.median(power, 0), 1))


def _winsorised(values: np.ndarray) -> np.ndarray:
    """Clip (n_trials, ...) to its 10% and 90% quantiles over trials, so that a few bursts dominate no average."""
    low, high = np.quantile(values, [_WINSORISED_SHARE, 1 - _WINSORISED_SHARE], 0, method="nearest")
    return np.asarray(np.clip(values, low, high))


def cronbach_alpha(items: np.ndarray) -> float | None:
    """Return how well k items (rows), here trials, agree over the cases (columns), here times.

    alpha = k / (k - 1) * (1 - sum of the items' variances / variance of the items' sum)

    It is None for fewer than two items, or if their sum does not vary.
    """
    n_items = len(items)
    variance_of_sum = items.sum(0).var()
    if n_items < 2 or not variance_of_sum > 0:
        return None
    return float(n_items / (n_items - 1) * (1 - items.var(1).sum() / variance_of_sum))


def _morlet_power(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the power (n_trials, n_channels, n_frequencies, n_times) in µV², about ten times a second.

    eeg: (n_trials, n_channels, n_samples) in µV. It is mirrored by up to half a second at each end.

    The power at frequency f is |ifft(X G)|², where X is the spectrum, and G is a Morlet wavelet's gain at each
    frequency v: G(v) = exp(-((v - f) / s)² / 2), with the bandwidth s = f / 6.
    """
    n_samples = eeg.shape[-1]
    n_padded = min(n_samples - 1, int(sfreq / 2))
    padding = [(0, 0), (0, 0), (n_padded, n_padded)]
    spectrum = np.fft.fft(np.pad(without_sway_and_hum(eeg, sfreq), padding, "reflect"))
    bin_frequencies = np.fft.fftfreq(spectrum.shape[-1], 1 / sfreq)
    stride = max(1, round(sfreq / _TIMES_PER_SECOND))
    times = slice(n_padded, n_padded + n_samples, stride)
    powers = []
    for frequency in _FREQUENCIES:
        bandwidth = frequency / _MORLET_CYCLES
        gain = np.exp(-(((bin_frequencies - frequency) / bandwidth) ** 2) / 2)
        amplitude = np.abs(np.fft.ifft(spectrum * gain)[..., times])
        powers.append(amplitude**2)
    return np.stack(powers, 2) + _LEAST_POWER


def _shown_rows(trials: Trials) -> list[int]:
    """Return the rows of C3, Cz and C4. If the trials have none of them, return the first three that are not flat."""
    rows = []
    for name in _SHOWN_CHANNELS:
        rows += [row for row, channel in enumerate(trials.channels) if channel == name]
    if rows:
        return rows
    is_flat = flat_channels(amplitudes(trials.data))
    return np.flatnonzero(~is_flat)[: len(_SHOWN_CHANNELS)].tolist()


def _resting_power(trials: Trials, rows: list[int]) -> np.ndarray | None:
    """Return the Morlet power before the cue, of the trials that are neither NaN nor flat there, if any are."""
    if trials.baseline is None:
        return None
    rest = trials.baseline[:, rows].astype(float) * _MICROVOLTS_PER_VOLT
    is_usable = (np.ptp(rest, axis=-1) > 0).all(1)
    power = _morlet_power(rest[is_usable], trials.sfreq)
    return power if len(power) else None


def _class_changes(power: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """Return one class's entry of `spectral_changes`.

    power: (n_trials, n_channels, n_frequencies, n_times). reference: (n_channels, n_frequencies, 1).
    """
    power = _winsorised(power)
    ersp = 10 * np.log10(power.mean(0) / reference)
    erd = 100 * (power[:, :, _IN_ERD_BAND].sum(2) / reference[:, _IN_ERD_BAND].sum(1) - 1)
    return {
        "ersp": ersp.round(2).tolist(),
        "erd": erd.mean(0).round(1).tolist(),
        "alpha": [cronbach_alpha(erd[:, channel]) for channel in range(erd.shape[1])],
    }


def spectral_changes(trials: Trials) -> dict[str, Any]:
    """Return `changes` of `findings.json`: each class's changes in power at up to three channels.

    With P as a class's mean power, and R as the mean power of the rest before the cue, or else of all trials:

    - `ersp` (n_channels, n_frequencies, n_times) is 10 log10(P / R), in dB.
    - `erd` (n_channels, n_times) is 100 (P / R - 1), in %, with P and R each summed over 8-30 Hz.
    - `alpha` (n_channels,) is Cronbach's alpha of the single trials' ERD.
    """
    trials = trials_to_show(trials)
    rows = _shown_rows(trials)
    power = _morlet_power(trials.data[:, rows].astype(float) * _MICROVOLTS_PER_VOLT, trials.sfreq)
    is_shown = is_typical(power.mean((2, 3)))
    power = power[is_shown]
    labels = trials.labels[is_shown]

    reference_power = _resting_power(trials, rows)
    against = "the rest before the cue"
    if reference_power is None:
        reference_power = power
        against = "the mean of all trials, as there is no rest before the cue"
    reference = _winsorised(reference_power).mean((0, 3))[..., None]

    classes = {name: _class_changes(power[labels == name], reference) for name in trials.classes if name in labels}
    return {
        "channels": [trials.channels[row] for row in rows],
        "frequencies": _FREQUENCIES.tolist(),
        "window": trials.window,
        "against": against,
        "classes": classes,
    }
