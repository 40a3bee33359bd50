"""Makes the noise that stands in for signal that a trial lacks.

It is drawn from the trial itself. So the same trial always gets the same noise, in any order and in any runtime, and
no two trials share a waveform that a network could read as a label.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eegdl.cleaning.spectra import TINY_POWER, Spectra

N_PHASORS = 2  # in each bin of the noise; with only one, its power would be the same in every trial


@dataclass(frozen=True, eq=False)
class Noise:
    """Shuffles and turns the phases of a trial's checked band into white noise for each of `n_channels`."""

    spectra: Spectra
    n_channels: int

    @cached_property
    def recipe(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The channels' weights in the mix, and as (phasors, channels, bins) the mix's bin to take and its turn."""
        random = np.random.RandomState(0)  # NumPy never changes these
        checked_bins = self.spectra.checked_bins
        shape = N_PHASORS, self.n_channels, self.spectra.n_samples // 2 + 1
        mix = random.normal(size=self.n_channels)
        sources = random.randint(checked_bins.stop - checked_bins.start, size=shape)
        turns = np.exp(1j * random.uniform(0, 2 * np.pi, shape)) / np.sqrt(N_PHASORS)
        return mix, sources, turns

    def of(self, spectrum: np.ndarray) -> np.ndarray:
        """Return (channels, bins) of unit mean power, for a trial's `spectrum` that is 0 at its failed electrodes."""
        mix, sources, turns = self.recipe
        mixed = mix @ spectrum[:, self.spectra.checked_bins]
        phasors = mixed / (np.abs(mixed) + TINY_POWER)
        return np.asarray(np.sum(phasors[sources] * turns, 0))
