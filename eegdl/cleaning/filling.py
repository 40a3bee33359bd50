"""Makes a failed electrode from the sound ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eegdl.arrays import Array, inverse, selection
from eegdl.cleaning.spectra import TINY_POWER, shrunk
from eegdl.cleaning.subspace import Subspace

_SHRINKAGE = 1e-3


@dataclass(frozen=True, eq=False)
class Filler:
    """Draws the failed electrodes f from their Gaussian distribution given the sound ones, band by band.

    With P as the inverse of the band's covariance, y as noise of that covariance, and x as the trial with zeros at f,
    that is Matheron's rule:

        x_f = inverse(P_ff) (P (y - x))_f.

    Without the noise the trial's covariance would be singular, and its logarithm would swamp all else.
    """

    subspace: Subspace

    @cached_property
    def roots(self) -> np.ndarray:
        """(bands, channels, channels): turns white noise into noise of each band's covariance."""
        return np.linalg.cholesky(shrunk(self.subspace.covariances, _SHRINKAGE))

    @cached_property
    def _precisions(self) -> np.ndarray:
        subspace = self.subspace
        return np.linalg.inv(shrunk(subspace.covariances, _SHRINKAGE) + subspace.unknown(subspace.band_levels))

    def _without_chance(self, white: Array, sound_spectrum: Array) -> Array:
        """Make the noise's checked band uncorrelated with the trial, and of exactly its power, if it has room for that.

        Chance then adds nothing to the trial's covariance.
        """
        spectra = self.subspace.spectra
        if not self.subspace.chance_factor:
            return white
        values = spectra.checked_values
        checked = spectra.checked(sound_spectrum)
        in_band = white[:, values]
        in_band = in_band - in_band @ checked.T @ inverse(shrunk(checked @ checked.T, _SHRINKAGE)) @ checked
        in_band = in_band / np.sqrt(2 * np.square(in_band).mean(1, keepdims=True) + TINY_POWER)
        return np.concatenate([white[:, : values.start], in_band, white[:, values.stop :]], 1)

    def spectrum(self, sound_spectrum: Array, white: Array, failed: Array, most_failed: int) -> Array:
        """Return the spectrum of the `failed` electrodes, as (channels, values) with zeros at the others.

        sound_spectrum: the trial's, with zeros at the failed electrodes. white: its `Noise`.
        """
        white = self._without_chance(white, sound_spectrum)
        pick = selection(failed, most_failed)
        of_failed = pick @ self._precisions
        padding = np.eye(len(pick)) - pick @ pick.T
        weights = inverse(of_failed @ pick.T + padding) @ of_failed
        noise_weights = weights @ self.roots
        bands = []
        for band, values in enumerate(self.subspace.spectra.band_values):
            bands.append(noise_weights[band] @ white[:, values] - weights[band] @ sound_spectrum[:, values])
        return pick.T @ np.concatenate(bands, 1)
