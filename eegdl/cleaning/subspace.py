"""Gives a trial the same directions with signal as the training trials had.

ICA, SSP, interpolation and a new reference each leave directions without signal, and other ones in each session.
Whitening cannot lift an empty direction, and its logarithm then shifts every feature. So a trial's empty directions get
noise of the power that they had in training, and it loses what it has in those that were empty in training.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eegdl.arrays import Array, inverse, inverse_root, is_known, nearest_projector, only_among
from eegdl.cleaning.noise import Noise
from eegdl.cleaning.spectra import TINY_POWER, Spectra
from eegdl.data.checks.rank import EMPTY, Directions, directions

WEAK = 0.02  # of the median direction's power: ICA and then a new reference leave one that is weak, and not empty
_MOST_LEVEL = 3.0  # times the training trials': one noisy electrode must not make all other directions look empty
_NEGLIGIBLE = 1e-3  # of the median direction's power
_RIDGE = 1e-2  # of the median direction's power
_UNKNOWN = 1e3  # times the median direction's power: the variance that stands for "may be anything"


class Gaps(NamedTuple):
    """A trial's empty directions.

    onto: (channels, channels), projects scaled signals onto them.
    scaled: the trial's checked band. ridge_inverse: that of its cross-power. level: its median direction's power.
    """

    onto: Array
    scaled: Array
    ridge_inverse: Array
    level: Array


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
        return np.asarray(_UNKNOWN * np.multiply.outer(level, self.onto_empty) * np.median(self.amplitudes) ** 2)

    def _level(self, scaled: Array) -> Array:
        """Return a trial's median power over the trained directions."""
        along = self.trained.live.T @ scaled
        return np.sort(np.vecdot(along, along))[len(along) // 2]

    def gaps(self, checked: Array, is_counted: np.ndarray | None = None) -> Gaps | None:
        """Find the empty directions in a trial's checked band. None if it surely has none.

        An eigenvalue e of the cross-power S is under t where that of t inverse(S + t I), t / (e + t), is over a half.
        is_counted: (channels,), those among which to look; by default all.
        """
        if not self.chance_factor:
            return None
        scaled = checked / self.amplitudes
        identity = np.eye(len(scaled))
        level = self._level(scaled) + TINY_POWER
        by_chance = self.chance_factor * np.minimum(level, _MOST_LEVEL * self.trained.level)
        cross_power = scaled @ scaled.T
        if is_counted is not None:
            cross_power = only_among(cross_power / by_chance, is_counted) * by_chance
        if is_known(cross_power) and _is_above(cross_power, EMPTY * by_chance):
            return None
        floors = np.stack([EMPTY * by_chance, self.weak * by_chance, _RIDGE * level])[:, None, None]
        inverses = inverse(cross_power + floors * identity)
        onto_empty, onto_weak = nearest_projector((floors * inverses)[:2])
        is_of_low_rank = np.sum(onto_empty * identity) > 0.5
        return Gaps(np.where(is_of_low_rank, onto_weak, 0), scaled, inverses[2], level)

    def stand_in(self, gaps: Gaps, white: Array) -> Array:
        """Return the spectrum of sources in a trial's `gaps`, with the patterns and the powers of training.

        With C as the trained covariance and Q as the projector, their patterns are C Q (Q C Q)^(-1/2). In the checked
        band they are made uncorrelated with the trial and of exactly their power, so that chance adds nothing to its
        covariance. white: the trial's `Noise`.
        """
        onto, scaled, ridge_inverse, level = gaps
        values = self.spectra.checked_values
        identity = np.eye(len(onto))
        in_band = onto @ white[:, values]
        in_band = in_band - in_band @ scaled.T @ ridge_inverse @ scaled
        wanted_power = np.sum(onto * identity) * in_band.shape[1] / 2
        in_band = in_band * np.sqrt(np.abs(wanted_power) / (np.square(in_band).sum() + TINY_POWER))
        sources = np.concatenate([white[:, : values.start], in_band, white[:, values.stop :]], 1)

        covariances = self.relative_covariance @ onto
        least_share = _RIDGE / (self.relative_covariance.trace() + _RIDGE * len(onto))
        patterns = covariances @ inverse_root(onto @ covariances + _RIDGE * identity, least_share)
        patterns = self.amplitudes * patterns * np.sqrt(level / self.trained.level)
        patterns = np.where(self.is_new(gaps), patterns, 0)
        return (patterns @ sources) * np.repeat(np.sqrt(self.bin_levels), 2)

    def is_new(self, gaps: Gaps) -> Array:
        """Tell whether any of a trial's empty directions had signal in training."""
        return np.square(self.trained.live.T @ gaps.onto).sum() > _NEGLIGIBLE

    def has_surplus(self, checked: Array) -> Array:
        """Tell whether a trial has signal in the directions that were empty in training."""
        if not self.n_empty:
            return np.False_
        scaled = checked / self.amplitudes
        return np.square(self.trained.empty.T @ scaled).sum() > _NEGLIGIBLE * self.n_empty * self._level(scaled)


def _is_above(cross_power: np.ndarray, floor: float) -> bool:
    """Tell whether every eigenvalue is above `floor`, in a tenth of the time that finding them takes."""
    try:
        np.linalg.cholesky(cross_power - floor * np.eye(len(cross_power)))
    except np.linalg.LinAlgError:
        return False
    return True
