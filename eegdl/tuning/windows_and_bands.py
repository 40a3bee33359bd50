"""Proposes the windows and filter banks of the default search space, each under a name.

A study stores its choices as JSON text and compares them when it is resumed. So their order matters, and so does
whether a number is written as 13 or as 13.0.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from eegdl.config.schema import Config
from eegdl.data.electrodes.channels import motor_channels
from eegdl.data.trials import Trials

Span = tuple[float, float]  # a window in seconds after the cue, or a band in Hz

SLIDING_PREFIX = "from "  # of the names of the windows that slide through a long trial
_SLIDING_SECONDS = 2.0  # their length, and the step between them
_MOST_SLIDING_WINDOWS = 3
_SHORTEST_WINDOW = 1.0  # seconds
_LONGEST_LATEST_WINDOW = 2.5  # seconds

_LOWEST_HZ = 7.0  # the eyes lie below
_HIGHEST_HZ = 40.0  # the mains lie above
_HIGHEST_SHARE_OF_RATE = 0.45
_LOWEST_RATE = 64  # Hz; under it, the bands are not searched
_NARROW_BANK_HZ = 10  # nor are those of a filter bank that spans no more
_TYPICAL_MU_HZ = 11.0  # for several subjects
_TRIALS_FOR_SPECTRUM = 100  # or up to twice as many


def candidate_windows(usual: Span, available: Span) -> dict[str, Span]:
    """Return windows around the `usual` one. available: the window that the trials were cut with."""
    start, stop = usual
    earliest, latest = available
    length = stop - start
    extended_stop = min(stop + 1, latest)
    latest_length = min(2 / 3 * length, _LONGEST_LATEST_WINDOW)
    skipped_at_first = length / 8 if start == earliest else 0.0
    windows = {
        "usual": usual,
        "latest": (max(latest - latest_length, start), latest),
        "longer": (start, extended_stop),
        "earlier": (earliest, stop - length / 3),
        "first": (start + skipped_at_first, stop - length / 4),
        "later": (start + length / 3, extended_stop),
        "trimmed": (start + length / 8, stop),
    }
    sliding_starts = np.arange(start + _SLIDING_SECONDS, latest - 3, _SLIDING_SECONDS)
    for onset in sliding_starts[:_MOST_SLIDING_WINDOWS].tolist():
        windows[f"{SLIDING_PREFIX}{onset:g}"] = (onset, onset + _SLIDING_SECONDS)

    shortest = min(_SHORTEST_WINDOW, length)
    return {name: (round(begin, 3), round(end, 3)) for name, (begin, end) in windows.items() if end - begin >= shortest}


def mu_peak(trials: Trials) -> float:
    """Return the frequency f from 8 to 14 Hz at which f P(f) is largest, to the nearest 0.5 Hz.

    P is Welch's spectrum: its median over trials, averaged over the motor electrodes, or over all if there are none.
    The factor f levels the 1/f slope of the background.
    """
    from scipy.signal import welch

    rows = motor_channels(trials.channels) or list(range(len(trials.channels)))
    stride = max(1, len(trials) // _TRIALS_FOR_SPECTRUM)
    eeg = trials.data[::stride][:, rows]
    segment_length = min(eeg.shape[2], round(trials.sfreq))
    frequencies, power = welch(eeg, trials.sfreq, nperseg=segment_length, nfft=round(4 * trials.sfreq))
    levelled = np.median(power, 0).mean(0) * frequencies
    in_mu_range = (frequencies >= 8) & (frequencies <= 14)
    peak = float(frequencies[in_mu_range][levelled[in_mu_range].argmax()])
    return round(2 * peak) / 2


def _individual_bands(usual: list[Span], peak: float) -> list[Span]:
    """Replace the five bands after the broad one by bands around the mu `peak` and its first harmonic."""
    top_of_mu = peak + 4
    bottom_of_harmonic = 2 * peak - 2
    if top_of_mu >= bottom_of_harmonic:
        return usual
    edges = [
        max(_LOWEST_HZ, peak - 4),
        max(_LOWEST_HZ + 1, peak - 1),
        peak + 1,
        top_of_mu,
        bottom_of_harmonic,
        2 * peak + 2,
    ]
    return [usual[0], *pairwise(edges), *usual[6:]]


def candidate_bands(config: Config, trials: Trials) -> dict[str, list[Span]]:
    """Return filter banks with as many bands as the config's, so that its voters' choices among them hold."""
    usual = config.filterbank.bands
    usual_low = min(low for low, _ in usual)
    usual_high = max(high for _, high in usual)
    if config.has_backbone:  # it keeps the band that it was trained on
        return {"usual": usual}
    if config.filterbank.sums or usual_high - usual_low <= _NARROW_BANK_HZ or trials.sfreq < _LOWEST_RATE:
        return {"usual": usual}
    starts_with_broad_band = usual[0] == (usual_low, usual_high)
    highest = min(_HIGHEST_HZ, int(_HIGHEST_SHARE_OF_RATE * trials.sfreq))

    def filter_bank(low: float, high: float, spacing: Callable[..., np.ndarray] = np.linspace) -> list[Span]:
        """Divide a range into adjoining bands, after one broad band if the usual filter bank has one."""
        broad = [(low, high)] if starts_with_broad_band else []
        n_narrow = len(usual) - len(broad)
        edges = spacing(low, high, n_narrow + 1).round(1).tolist()
        return [*broad, *pairwise(edges)]

    is_one_subject = len(set(trials.origin.subject.tolist())) == 1
    peak = mu_peak(trials) if is_one_subject else _TYPICAL_MU_HZ
    banks = {
        "usual": usual,
        "beta": filter_bank(13, min(30, highest)),
        "mu": filter_bank(max(_LOWEST_HZ, peak - 3), peak + 3),
    }
    if starts_with_broad_band and len(usual) > 5:
        banks["individual"] = _individual_bands(usual, peak)
    if highest > 34:
        banks["wide"] = filter_bank(max(usual_low, _LOWEST_HZ), highest, np.geomspace)
        banks["high"] = filter_bank(28, highest)
    return banks
