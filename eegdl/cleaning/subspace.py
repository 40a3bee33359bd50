"""Gives a trial the same directions with signal as the training trials had.

ICA, SSP, interpolation and a new reference each leave directions without signal, and other ones in each session.
Whitening cannot lift an empty direction, and its logarithm then shifts every feature. So a trial's empty directions get
noise of the power that they had in training, and it loses what it has in those that were empty in training.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eegdl.cleaning.noise import Noise
from eegdl.cleaning.spectra import TINY_POWER, Spectra
from eegdl.data.checks.rank import EMPTY, Directions, directions

WEAK = 0.02  # of the median direction's power: ICA and then a new reference leave one that is weak, and not empty
MOST_LEVEL = 3.0  # times the training trials': one noisy electrode must not make all other directions look empty
NEGLIGIBLE = 1e-3  # of the median direction's power
RIDGE = 1e-2  # of the median direction's power
UNKNOWN = 1e4  # times the median direction's power: the variance that stands for "may be anything"


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions of the training trials, among the electrodes that a model uses.

    checked, covariances: as in `ElectrodeModel`, of those electrodes.
    amplitudes: (channels, 1), in proportion to theirs in their quietest class. Signals are divided by these first.
    weak: in a trial of low rank, a direction with under this share of the median direction's power counts as empty.
    """

    spectra: Spectra
    checked: np.ndarray
    covariances: np.ndarray
    amplitudes: np.ndarray
    weak: float

    @cached_property
    def trained(self) -> Directions:
        return directions(self.checked, self.amplitudes)

    @cached_property
    def relative_covariance(self) -> np.ndarray:
        """`checked`, scaled, and over the median direction's power."""
        return np.asarray(self.checked / (self.amplitudes * self.amplitudes.T * self.trained.level))

    @property
    def n_empty(self) -> int:
        return int(self.trained.empty.shape[1])

    @cached_property
    def onto_empty(self) -> np.ndarray:
        """(channels, channels): projects volts onto the directions that were empty, as onto a common average."""
        basis, _ = np.linalg.qr(self.trained.empty / self.amplitudes)
        return np.asarray(basis @ basis.T)

    @cached_property
    def band_levels(self) -> np.ndarray:
        """(bands,): the median direction's power in one bin of each band."""
        live = self.trained.live / self.amplitudes
        return np.asarray(np.median(np.maximum(np.linalg.eigvalsh(live.T @ self.covariances @ live), 0), 1))

    @cached_property
    def bin_levels(self) -> np.ndarray:
        return np.repeat(self.band_levels, [bins.stop - bins.start for bins in self.spectra.band_bins])

    @cached_property
    def chance_factor(self) -> float:
        """How weak the weakest direction of one trial gets by chance; 0 if a trial is too short to tell.

        That is (1 - sqrt(channels / values))^2 (Marchenko and Pastur, 1967), for so many independent values.
        """
        levels = self.bin_levels[self.spectra.checked_bins]
        n_values = 2 * levels.sum() ** 2 / (levels @ levels)
        return float(max(0, 1 - np.sqrt(len(self.checked) / n_values)) ** 2)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.spectra, len(self.checked))

    def unknown(self, level: float | np.ndarray) -> np.ndarray:
        """Return a covariance to add to a trained one: training tells nothing of what lies in its empty directions."""
        return np.asarray(UNKNOWN * np.multiply.outer(level, self.onto_empty) * np.median(self.amplitudes) ** 2)

    def _level(self, scaled: np.ndarray) -> float:
        """Return a trial's median power over the trained directions."""
        along = self.trained.live.T @ scaled
        return float(np.median(np.vecdot(along, along)))

    def empty_in(self, checked: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the empty directions, (channels, directions), among the marked `rows` of a trial's checked band."""
        scaled = np.where(rows[:, None], checked, 0) / self.amplitudes
        level = self.chance_factor * min(self._level(scaled), MOST_LEVEL * self.trained.level)
        cross_power = scaled @ scaled.T + np.diag(~rows * level)
        if not level or _is_above(cross_power, EMPTY * level):
            return np.zeros((len(rows), 0))
        powers, vectors = np.linalg.eigh(cross_power)
        return vectors[:, powers < self.weak * level]

    def _stand_in(self, spectrum: np.ndarray, empty: np.ndarray, level: float) -> np.ndarray:
        """Return the spectrum of sources in the `empty` directions E, with the patterns and powers of training.

        With C as the trained covariance, their patterns are C E (E' C E)^(-1/2). In the checked band they are made
        uncorrelated with the trial and of exactly their power, so that chance adds nothing to its covariance.
        """
        scaled = self.spectra.checked(spectrum) / self.amplitudes
        sources = empty.T @ self.noise.of(spectrum)
        in_band = self.spectra.checked(sources)
        cross_power = scaled @ scaled.T + RIDGE * level * np.eye(len(scaled))
        in_band -= in_band @ scaled.T @ np.linalg.solve(cross_power, scaled)
        in_band /= np.sqrt(2 * np.mean(in_band**2) + TINY_POWER)
        sources[:, self.spectra.checked_bins] = in_band.view(complex)

        covariances = self.relative_covariance @ empty
        powers, vectors = np.linalg.eigh(empty.T @ covariances)
        patterns = covariances @ (vectors / np.sqrt(powers + RIDGE)) @ vectors.T
        return np.asarray(
            self.amplitudes * (patterns @ sources) * np.sqrt(self.bin_levels * level / self.trained.level)
        )

    def restore(self, eeg: np.ndarray) -> np.ndarray:
        """Return (channels, samples) in the trained directions; `eeg` itself if it is so already."""
        spectrum = self.spectra.of(eeg)
        checked = self.spectra.checked(spectrum)
        scaled = checked / self.amplitudes
        level = self._level(scaled)
        restored = eeg
        if np.sum((self.trained.empty.T @ scaled) ** 2) > NEGLIGIBLE * self.n_empty * level:
            restored = restored - self.onto_empty @ restored
        empty = self.empty_in(checked, np.ones(len(eeg), bool))
        if np.sum((self.trained.live.T @ empty) ** 2) > NEGLIGIBLE:
            restored = restored + np.fft.irfft(self._stand_in(spectrum, empty, level), eeg.shape[1], norm="forward")
        return restored.astype(eeg.dtype, copy=False)


def _is_above(cross_power: np.ndarray, floor: float) -> bool:
    """Tell whether every eigenvalue is above `floor`, in a tenth of the time that finding them takes."""
    try:
        np.linalg.cholesky(cross_power - floor * np.eye(len(cross_power)))
    except np.linalg.LinAlgError:
        return False
    return True
