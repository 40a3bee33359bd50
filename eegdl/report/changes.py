"""The changes in power that the report shows, as plain values."""

from typing import Any

import numpy as np

from eegdl.data.checks.amplitudes import amplitudes, flat_channels
from eegdl.data.preprocessing.nuisance import without_sway_and_hum
from eegdl.data.trials import Trials

_MOST_TRIALS = 300
_JOLT = 10  # times the median trial's power
_CLIPPED_SHARE = 0.1  # at each end
_FREQUENCIES = np.arange(6, 33, 2.0)


def some_of(trials: Trials) -> Trials:
    """A few hundred trials of the first subject: averaging over heads would blur the maps."""
    trials = trials[(trials.origin.subject == trials.origin.subject[0]) & (trials.targets >= 0)]
    return trials[np.unique(np.linspace(0, len(trials) - 1, _MOST_TRIALS).astype(int))]


def is_typical(power: np.ndarray) -> np.ndarray:
    """Mark the trials of (trials, channels) that hold no jolt."""
    return np.asarray(np.all(power <= _JOLT * np.median(power, 0), 1))


def _clipped(values: np.ndarray) -> np.ndarray:
    """Pull the highest and lowest of (trials, ...) in to the others' range, so that a few bursts drown no average."""
    low, high = np.quantile(values, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE], 0, method="nearest")
    return np.asarray(np.clip(values, low, high))


def cronbach_alpha(items: np.ndarray) -> float | None:
    """How well items (rows), here trials, agree over the cases (columns), here times."""
    total = items.sum(0).var()
    if len(items) < 2 or not total > 0:
        return None
    return float(len(items) / (len(items) - 1) * (1 - items.var(1).sum() / total))


def _power(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Morlet power (trials, channels, frequencies, times), ten times a second, on the mirrored signal."""
    size = x.shape[-1]
    pad = min(x.shape[-1] - 1, int(sfreq / 2))
    spectrum = np.fft.fft(np.pad(without_sway_and_hum(x, sfreq), [(0, 0), (0, 0), (pad, pad)], "reflect"))
    hertz = np.fft.fftfreq(spectrum.shape[-1], 1 / sfreq)
    times = slice(pad, pad + size, max(1, round(sfreq / 10)))
    return np.stack(
        [
            np.abs(np.fft.ifft(spectrum * np.exp(-(((hertz - f) / (f / 6)) ** 2) / 2))[..., times]) ** 2
            for f in _FREQUENCIES
        ],
        2,
    )


def spectral_changes(trials: Trials) -> dict[str, Any]:
    """ERSP in dB and 8-30 Hz ERD/ERS in %, by class, against the rest before the cue or else all trials' mean."""
    trials = some_of(trials)
    rows = [i for name in ("C3", "Cz", "C4") for i, channel in enumerate(trials.channels) if channel == name]
    rows = rows or np.flatnonzero(~flat_channels(amplitudes(trials.data)))[:3].tolist()
    power = _power(trials.data[:, rows].astype(float) * 1e6, trials.sfreq) + 1e-12
    is_shown = is_typical(power.mean((2, 3)))
    power = power[is_shown]
    labels = trials.labels[is_shown]
    rest = power[:0]
    if trials.baseline is not None:
        before = trials.baseline[:, rows].astype(float) * 1e6
        rest = _power(before[(np.ptp(before, axis=-1) > 0).all(1)], trials.sfreq) + 1e-12  # neither NaN nor flat
    has_rest = len(rest) > 0
    level = _clipped(rest if has_rest else power).mean((0, 3))[..., None]
    inside = (_FREQUENCIES >= 8) & (_FREQUENCIES <= 30)
    classes = {}
    for name in (label for label in trials.classes if label in labels):
        class_power = _clipped(power[labels == name])
        change = 100 * (class_power[:, :, inside].sum(2) / level[:, inside].sum(1) - 1)
        classes[name] = {
            "ersp": (10 * np.log10(class_power.mean(0) / level)).round(2).tolist(),
            "erd": change.mean(0).round(1).tolist(),
            "alpha": [cronbach_alpha(change[:, k]) for k in range(len(rows))],
        }
    return {
        "channels": [trials.channels[row] for row in rows],
        "frequencies": _FREQUENCIES.tolist(),
        "window": trials.window,
        "against": "the rest before the cue"
        if has_rest
        else "the mean of all trials, as there is no rest before the cue",
        "classes": classes,
    }
