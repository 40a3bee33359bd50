"""Finds the noisy electrodes of a trial: those that the others predict far worse than they did in training.

So a real change of power, which an electrode's neighbours share, is not taken for a failure.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eegdl.arrays import Array, inverse, is_known, only_among, surely
from eegdl.cleaning.spectra import TINY_POWER, shrunk
from eegdl.cleaning.subspace import Subspace

_SHRINKAGE = 0.02  # of a covariance toward its diagonal: no electrode is taken to be predictable any better
# These two are factors of an electrode's limit.
_BEYOND_DOUBT = 12.0  # as when several share one noise
_BEYOND_ANY_RHYTHM = 1000.0
_N_PARTS = 8  # of the checked band
_IN_A_PART = 0.08  # of the surprise
_MOST_PARTS_OF_A_RHYTHM = 3  # with its harmonic
_BESIDE_THE_BAND = 0.15  # of the surprise
_LOW_FLANK = (-4.0, -1.0)  # Hz from the checked band's lower edge, where movement shows
_HIGH_FLANK = (-3.0, 15.0)  # Hz from its upper edge, where muscles show
_PRECEDENCE = 1e4  # of an electrode that is beyond doubt, over the others


def _is_no_rhythm(by_part: Array) -> Array:
    """Mark the channels whose surprise is broad or goes on beside the band. A rhythm is a peak.

    by_part: (parts, channels), the surprise, and then its amount in each flank and each part of the band.
    """
    least_shares = np.array([1, _BESIDE_THE_BAND, _BESIDE_THE_BAND, *[_IN_A_PART] * _N_PARTS])[:, None]
    counts_as = np.array([[0, _N_PARTS, _N_PARTS, *[1] * _N_PARTS]])
    return (counts_as @ (by_part > least_shares * by_part[:1]) > _MOST_PARTS_OF_A_RHYTHM)[0]


@dataclass(frozen=True, eq=False)
class Regression:
    """Predicts each of a model's used electrodes from the others."""

    subspace: Subspace

    @cached_property
    def _unknown(self) -> np.ndarray:
        return self.subspace.unknown(self.subspace.trained.level)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return np.asarray(shrunk(self.subspace.checked, _SHRINKAGE) + self._unknown)

    @cached_property
    def _precision(self) -> np.ndarray:
        return np.linalg.inv(self._covariance)

    @cached_property
    def _parts(self) -> tuple[slice, np.ndarray]:
        """The values of a spectrum that count, and marks on those: the checked band, its flanks, and its parts."""
        spectra = self.subspace.spectra
        low, high = spectra.band
        hertz = np.repeat(np.fft.rfftfreq(spectra.n_samples, 1 / spectra.sfreq)[: spectra.n_bins], 2)
        band = spectra.checked_values
        parts = _N_PARTS * (np.arange(len(hertz)) - band.start) // (band.stop - band.start)
        flanks = low + np.array(_LOW_FLANK), high + np.array(_HIGH_FLANK)
        marks = np.array(
            [
                (parts >= 0) & (parts < _N_PARTS),
                *((hertz >= start) & (hertz < stop) for start, stop in flanks),
                *(parts == part for part in range(_N_PARTS)),
            ]
        )
        marked = np.flatnonzero(marks.any(0))
        values = slice(marked[0], marked[-1] + 1)
        return values, marks[:, values].astype(float)

    def surprise(self, checked: Array) -> Array:
        """Return (..., channels): the power that the others leave unexplained in each, over the usual.

        With P the inverse covariance, the residual of electrode i is (Px)_i / P_ii, and its usual power is 1 / P_ii.
        So the surprise is |(Px)_i|^2 / P_ii, where x is a trial's `checked` band.
        """
        errors = self._precision @ checked
        return np.vecdot(errors, errors) / self._precision.diagonal()

    def _worst(self, spectrum: Array, inverses: Array, remaining: Array, limits: Array) -> Array:
        """Mark the worst of the `remaining` electrodes, if it is noisy.

        inverses: (2, channels, channels), of the trained covariance and of the trial's own, among the remaining.
        With the second, 1 / P_ii is the power that no mix of the others explains in this very trial. Another day or
        head changes the mix, but only a failure adds a signal that no other electrode has.
        """
        diagonals = np.where(remaining, inverses.diagonal(0, -2, -1), 1)
        errors = (inverses[0] * remaining) @ spectrum
        by_part = (self._parts[1] @ np.square(errors).T) * (remaining / diagonals[0])
        surprise = by_part[0]
        over_limit = surprise / limits
        is_also_within_trial = np.minimum(surprise, diagonals[0] / diagonals[1]) > limits
        ranks = surprise * ((over_limit > _BEYOND_DOUBT) * _PRECEDENCE + is_also_within_trial)
        ranks = np.where(_is_no_rhythm(by_part) | (over_limit > _BEYOND_ANY_RHYTHM), ranks, 0) * (remaining.sum() > 1)
        return (np.arange(len(ranks)) == ranks.argmax()) & (ranks > 0)

    def noisy(self, spectrum: Array, is_sound: Array, limits: Array, n_first: int) -> tuple[Array, Array]:
        """Mark the electrodes, among those so far sound, whose surprise is over its limit; and the `n_first` worst.

        The worst goes first and the rest is judged anew, as its noise spoils the prediction of its neighbours. With
        c as its column, that takes c c' / c_i from an inverse. A graph looks no further than `n_first`.
        """
        checked = self.subspace.spectra.checked(spectrum)
        spectrum = spectrum[:, self._parts[0]]
        floor = _SHRINKAGE * np.diag(self.subspace.checked.diagonal()) + self._unknown
        covariances = np.stack([self._covariance, checked @ checked.T + floor])
        inverses = inverse(only_among(covariances, is_sound))
        remaining = without_the_first = is_sound
        n_rounds = len(is_sound) - 1
        for index in range(n_rounds if is_known(checked) else min(n_first, n_rounds)):
            is_worst = self._worst(spectrum, inverses, remaining, limits)
            if surely(~is_worst.any()):
                break
            remaining = remaining & ~is_worst
            if index < n_first:
                without_the_first = remaining
            rows = is_worst[None] @ inverses
            inverses = inverses - rows.swapaxes(-1, -2) @ (rows / (rows @ is_worst[:, None] + TINY_POWER))
        return is_sound & ~remaining, is_sound & ~without_the_first
