"""Makes the noise that stands in for signal that a trial lacks.

It is drawn from the trial itself. So the same trial always gets the same noise, in any order and in any runtime, and
no two trials share a waveform that a network could read as a label.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eegdl.arrays import Array
from eegdl.cleaning.spectra import TINY_POWER, Spectra

_N_PHASORS = 2  # in each bin of the noise; with only one, its power would be the same in every trial


class _Recipe(NamedTuple):
    """The fixed draws.

    mix: (channels,), their weights in the signal whose phases are taken.
    sources: (phasors, bins + 1), the bins of that signal's checked band that each bin of one long noise takes.
    cosines, sines: (channels, values), of the angle by which each channel's bin is turned.
    """

    mix: np.ndarray
    sources: np.ndarray
    cosines: np.ndarray
    sines: np.ndarray


@dataclass(frozen=True, eq=False)
class Noise:
    """Shuffles and turns the phases of a trial's checked band into white noise for each of `n_channels`."""

    spectra: Spectra
    n_channels: int

    @cached_property
    def _recipe(self) -> _Recipe:
        random = np.random.RandomState(0)  # NumPy never changes these
        checked_bins = self.spectra.checked_bins
        n_bins = self.spectra.n_bins
        mix = random.normal(size=self.n_channels)
        sources = random.randint(checked_bins.stop - checked_bins.start, size=(_N_PHASORS, n_bins + 1))
        angles = np.repeat(random.uniform(0, 2 * np.pi, (self.n_channels, n_bins)), 2, -1)
        return _Recipe(mix, sources, np.cos(angles), np.sin(angles) * np.tile([-1, 1], n_bins))

    def _for_each_channel(self, long_noise: Array) -> Array:
        """Cut (channels, values) from copies of the long noise, end to end. So each channel is one bin further off."""
        shape = self._recipe.cosines.shape
        return np.tile(long_noise.reshape(-1), self.n_channels)[: shape[0] * shape[1]].reshape(shape)

    def of(self, checked: Array) -> Array:
        """Return a spectrum (channels, values) with a mean power of 1 in each bin.

        checked: the trial's checked band, with zeros at its failed electrodes.
        """
        mix, sources, cosines, sines = self._recipe
        mixed = (mix[None] @ checked).reshape(-1, 2)
        phasors = mixed / np.sqrt(_N_PHASORS * np.square(mixed).sum(-1, keepdims=True) + TINY_POWER)
        long_noise = phasors[sources].sum(0)
        return self._for_each_channel(long_noise) * cosines + self._for_each_channel(long_noise[:, [1, 0]]) * sines
