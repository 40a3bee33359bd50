"""Divides a trial into the parts that an explanation scales: frequencies, bands, stretches of time and regions."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from eegdl.data.electrodes.positions import scalp_positions
from eegdl.data.signal import Signal

_BAND_EDGES_HZ = (4, 8, 13, 20, 30)  # between delta, theta, mu, low beta, high beta and gamma
_NARROWEST_BAND_HZ = 2
_ROLL_OFF_HZ = 3  # a model's filters still pass a little this far beyond its outer edges
_STRETCH_SECONDS = 0.25
_FEWEST_STRETCHES = 4
_MOST_STRETCHES = 20

# The borders of regions, in head radii. FC1 to CP3 are one, and so are FCz to CPz.
_LEFT_TO_RIGHT = (-0.52, -0.1, 0.1, 0.52)
_BACK_TO_FRONT = (-0.32, 0.32)
_MOST_REGIONS = 16


@dataclass(frozen=True, eq=False)
class Parts:
    """Parts of a signal: what each of some filters passes, within each of some windows.

    gains: (filters, frequencies), at the frequencies of `_hertz`. windows: (windows, samples).
    """

    gains: np.ndarray
    windows: np.ndarray

    def __len__(self) -> int:
        return len(self.gains) * len(self.windows)

    def of(self, x: Tensor) -> Iterator[Tensor]:
        """Yield each part of x (..., samples) in the shape of x, filter by filter."""
        mirrored = torch.cat([x, x.flip(-1)], -1)  # or the jump from its end to its start would reach every frequency
        spectrum = torch.fft.rfft(mirrored)
        for gains in torch.from_numpy(self.gains).to(x):
            filtered = torch.fft.irfft(spectrum * gains)[..., : x.shape[-1]]
            for window in torch.from_numpy(self.windows).to(x):
                yield filtered * window


def _hertz(signal: Signal) -> np.ndarray:
    """Return the frequencies in the spectrum of a trial and its mirror image."""
    return np.fft.rfftfreq(2 * signal.n_samples, 1 / signal.sfreq)


def _triangles(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return (centres, points): weights that fall from 1 at a centre to 0 at the next, and stay 1 beyond the ends."""
    return np.stack([np.interp(points, centres, one_hot) for one_hot in np.eye(len(centres))])


def by_frequency(signal: Signal, highest: float) -> tuple[np.ndarray, Parts]:
    """Return frequencies from 0 to `highest` Hz, and their parts. They are 1 Hz apart, unless a trial is under 1 s."""
    step = math.ceil(round(signal.sfreq / signal.n_samples, 2))
    centres = step * np.arange(min(highest, signal.sfreq / 2) // step + 1.0)
    return centres, Parts(_triangles(_hertz(signal), centres), np.ones((1, signal.n_samples)))


def by_band(signal: Signal, lowest: float, highest: float) -> tuple[list[str], Parts]:
    """Return the names of the usual bands between two frequencies, and their parts."""
    inner = [edge for edge in _BAND_EDGES_HZ if lowest + _NARROWEST_BAND_HZ <= edge <= highest - _NARROWEST_BAND_HZ]
    names = [f"{low:.3g}-{high:.3g} Hz" for low, high in pairwise([lowest, *inner, highest])]
    hertz = _hertz(signal)
    edges = [lowest - _ROLL_OFF_HZ, *inner, highest + _ROLL_OFF_HZ]
    gains = np.stack([(low <= hertz) & (hertz < high) for low, high in pairwise(edges)])
    return names, Parts(gains, np.ones((1, signal.n_samples)))


def by_time(signal: Signal, bands: Parts) -> tuple[np.ndarray, Parts]:
    """Cut each band into stretches of about 0.25 s that fade into each other. Return their middles, and the parts.

    The middles are in seconds from the start of the trial.
    """
    seconds = signal.n_samples / signal.sfreq
    n_stretches = int(np.clip(round(seconds / _STRETCH_SECONDS), _FEWEST_STRETCHES, _MOST_STRETCHES))
    middles = (np.arange(n_stretches) + 0.5) * seconds / n_stretches
    times = (np.arange(signal.n_samples) + 0.5) / signal.sfreq
    return middles, Parts(bands.gains, _triangles(times, middles))


def regions(channels: Sequence[str]) -> list[list[int]]:
    """Return the channels' indices in up to 16 groups. More channels than that are grouped by a grid on the scalp.

    Unless every electrode's place is known, neighbours in the list are grouped.
    """
    places = scalp_positions(channels) if len(channels) > _MOST_REGIONS else {}
    if len(places) < len(channels):
        n_groups = min(len(channels), _MOST_REGIONS)
        return [group.tolist() for group in np.array_split(np.arange(len(channels)), n_groups)]
    groups = defaultdict(list)
    for channel, (right, front) in places.items():
        groups[bisect(_LEFT_TO_RIGHT, right), bisect(_BACK_TO_FRONT, front)].append(channel)
    return list(groups.values())
