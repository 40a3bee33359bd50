"""Makes a failed electrode from the sound ones."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from eegdl.cleaning.spectra import shrunk
from eegdl.cleaning.subspace import Subspace

_SHRINKAGE = 1e-3
_KEPT_WEIGHTS = 32


@dataclass(frozen=True, eq=False)
class Filler:
    """Draws the failed electrodes f from their Gaussian distribution given the sound ones s, band by band.

    With C as the band's covariance and y as noise of that covariance, that is Matheron's rule:

        x_f = y_f + W (x_s - y_s),    W = C_fs inverse(C_ss).

    Without the noise the trial's covariance would be singular, and its logarithm would swamp all else.
    """

    subspace: Subspace
    _weights: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def roots(self) -> np.ndarray:
        """(bands, channels, channels): turns white noise into noise of each band's covariance."""
        return np.linalg.cholesky(shrunk(self.subspace.covariances, _SHRINKAGE))

    @cached_property
    def covariances(self) -> np.ndarray:
        return shrunk(self.subspace.covariances, _SHRINKAGE) + self.subspace.unknown(self.subspace.band_levels)

    def _weights_for(self, failed: np.ndarray) -> np.ndarray:
        """Return W, as (bands, failed, sound)."""
        key = failed.tobytes()
        if key not in self._weights:
            if len(self._weights) >= _KEPT_WEIGHTS:
                self._weights.clear()
            of_sound = self.covariances[:, ~failed]
            self._weights[key] = np.linalg.solve(of_sound[..., ~failed], of_sound[..., failed]).swapaxes(1, 2)
        return self._weights[key]

    def fill(self, eeg: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """Return the samples of the `failed` electrodes of (channels, samples)."""
        spectra = self.subspace.spectra
        spectrum = spectra.of(np.where(failed[:, None], 0, eeg))
        white = self.subspace.noise.of(spectrum)
        bands = []
        for weights, root, bins in zip(self._weights_for(failed), self.roots, spectra.band_bins, strict=True):
            unexplained = root[failed] - weights @ root[~failed]
            bands.append(weights @ spectrum[~failed, bins] + unexplained @ white[:, bins])
        return np.fft.irfft(np.concatenate(bands, 1), eeg.shape[1], norm="forward")
