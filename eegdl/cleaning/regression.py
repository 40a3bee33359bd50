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
# These three are factors of an electrode's limit.
_IN_EACH_QUARTER = 0.04  # noise has at least so much in the second and in the last quarter of the band
_BEYOND_DOUBT = 12.0  # as when several share one noise
_BEYOND_ANY_RHYTHM = 100.0
_PRECEDENCE = 1e4  # of an electrode that is beyond doubt, over the others


@dataclass(frozen=True, eq=False)
class Regression:
    """Predicts each of a model's used electrodes from the others. `checked` is a trial's checked band, of those."""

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
    def _parts(self) -> np.ndarray:
        """(3, values): marks the whole band, and its second and its last quarter.

        Mu and alpha lie in the first quarter of 8-30 Hz, and their harmonics in the third. Noise fills both others.
        """
        values = self.subspace.spectra.checked_values
        n_values = values.stop - values.start
        quarters = 4 * np.arange(n_values) // n_values
        return np.array([quarters >= 0, quarters == 1, quarters == 3], float)

    def surprise(self, checked: Array) -> Array:
        """Return (..., channels): the power that the others leave unexplained in each, over the usual.

        With P the inverse covariance, the residual of electrode i is (Px)_i / P_ii, and its usual power is 1 / P_ii.
        So the surprise is |(Px)_i|^2 / P_ii.
        """
        errors = self._precision @ checked
        return np.vecdot(errors, errors) / self._precision.diagonal()

    def _worst(self, checked: Array, inverses: Array, remaining: Array, limits: Array) -> Array:
        """Mark the worst of the `remaining` electrodes, if it is noisy.

        inverses: (2, channels, channels), of the trained covariance and of the trial's own, among the remaining.
        With the second, 1 / P_ii is the power that no mix of the others explains in this very trial. Another day or
        head changes the mix, but only a failure adds a signal that no other electrode has.
        """
        diagonals = np.where(remaining, inverses.diagonal(0, -2, -1), 1)
        errors = (inverses[0] * remaining) @ checked
        surprise, second_quarter, last_quarter = (self._parts @ np.square(errors).T) * (remaining / diagonals[0])
        over_limit = surprise / limits
        is_broad = np.minimum(second_quarter, last_quarter) > _IN_EACH_QUARTER * limits
        is_also_within_trial = np.minimum(surprise, diagonals[0] / diagonals[1]) > limits
        ranks = surprise * ((over_limit > _BEYOND_DOUBT) * _PRECEDENCE + is_also_within_trial)
        ranks = np.where(is_broad | (over_limit > _BEYOND_ANY_RHYTHM), ranks, 0) * (remaining.sum() > 1)
        return (np.arange(len(ranks)) == ranks.argmax()) & (ranks > 0)

    def noisy(self, checked: Array, is_sound: Array, limits: Array, n_first: int) -> tuple[Array, Array]:
        """Mark the electrodes, among those so far sound, whose surprise is over its limit; and the `n_first` worst.

        The worst goes first and the rest is judged anew, as its noise spoils the prediction of its neighbours. With
        c as its column, that takes c c' / c_i from an inverse. A graph looks no further than `n_first`.
        """
        floor = _SHRINKAGE * np.diag(self.subspace.checked.diagonal()) + self._unknown
        covariances = np.stack([self._covariance, checked @ checked.T + floor])
        inverses = inverse(only_among(covariances, is_sound))
        remaining = without_the_first = is_sound
        n_rounds = len(is_sound) - 1
        for index in range(n_rounds if is_known(checked) else min(n_first, n_rounds)):
            is_worst = self._worst(checked, inverses, remaining, limits)
            if surely(~is_worst.any()):
                break
            remaining = remaining & ~is_worst
            if index < n_first:
                without_the_first = remaining
            rows = is_worst[None] @ inverses
            inverses = inverses - rows.swapaxes(-1, -2) @ (rows / (rows @ is_worst[:, None] + TINY_POWER))
        return is_sound & ~remaining, is_sound & ~without_the_first
