"""Tells when an electrode has failed, and has it filled in, from what a model remembers of its electrodes.

An electrode has failed if the others predict it far worse than they did in training. So a real drop of power, which
its neighbours share, is not taken for a failure.
"""

import base64
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eegdl.cleaning.filling import Filler
from eegdl.cleaning.spectra import TINY_POWER, Spectra, lower_quartile, shrunk
from eegdl.cleaning.states import State, is_noisy
from eegdl.cleaning.subspace import UNKNOWN, WEAK, Subspace
from eegdl.data.checks.rank import involved

_SHRINKAGE_TO_FIND = 0.02  # of a covariance toward its diagonal: no electrode is taken to be predictable any better
_LEAST_GAIN = 1e-4  # in power; a signal that is smaller still is flat
_SHARED_MARGIN = 2.0  # a trial's gain raises the limits by at most so many times the gain of the shared source
# These five are factors of an electrode's limit.
_BEYOND_DOUBT = 12.0
_NEAR_LIMIT = 0.3
_TO_RECOVER = 0.4
_IN_EACH_QUARTER = 0.04  # noise has at least so much in the second and in the last quarter of the band
_BEYOND_ANY_RHYTHM = 100.0


def _is_broad(errors: np.ndarray, least_powers: np.ndarray) -> np.ndarray:
    """Mark the rows of (channels, values) that have power all over the band, as noise has and a rhythm has not.

    Mu and alpha lie in the first quarter of 8-30 Hz, and their harmonics in the third. No rhythm fills both others.
    """
    quarters = np.array_split(errors, 4, -1)
    return np.all([np.vecdot(quarter, quarter) > least_powers for quarter in quarters[1::2]], 0)


def _without_electrode(precision: np.ndarray, errors: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Take electrode r out of an inverse covariance P, and out of `errors` E, which is P times the signal.

    With c = P[:, r] / P[r, r], they become P - c P[r] and E - c E[r]. Their shapes stay, and row r becomes 0.
    """
    column = precision[:, row] / precision[row, row]
    return precision - np.outer(column, precision[row]), errors - np.outer(column, errors[row])


class Verdict(NamedTuple):
    """What `ElectrodeModel.judge` finds in one trial.

    states: (channels,), each a `State`.
    power: (channels,), in the checked band.
    gain: the trial's power over the usual.
    is_near_limit: (channels,), sound but not far from noisy. It is not looked for beside a flat or NaN electrode.
    n_empty: the directions without signal, among the electrodes that are neither flat nor NaN.
    """

    states: np.ndarray
    power: np.ndarray
    gain: float
    is_near_limit: np.ndarray
    n_empty: int = 0


@dataclass(frozen=True, eq=False)
class ElectrodeModel:
    """How the electrodes behaved in training.

    Powers are sums of squares of `Spectra.checked`. An electrode that never worked in training has zeros.
    Below, an argument `checked` is what `Spectra.checked` gives of one trial: (channels, values).

    covariances: (bands, channels, channels), the mean cross-power of one bin in each of `spectra.band_bins`.
    checked: (channels, channels), the cross-power of the checked band.
    flat_power: (channels,); an electrode with less is flat.
    limits: (channels,); one whose `surprise` is greater is noisy.
    weak: as in `Subspace`.
    """

    spectra: Spectra
    covariances: np.ndarray
    checked: np.ndarray
    flat_power: np.ndarray
    limits: np.ndarray
    weak: float = WEAK

    @property
    def usual_power(self) -> np.ndarray:
        """(channels,): each electrode's power in the checked band, in training."""
        return self.checked.diagonal()

    @cached_property
    def used(self) -> np.ndarray:
        """Mark the electrodes that worked in training."""
        return np.asarray(self.usual_power > 0)

    @cached_property
    def subspace(self) -> Subspace:
        rows, columns = np.ix_(self.used, self.used)
        amplitudes = np.sqrt(self.flat_power[rows] + TINY_POWER)
        checked, covariances = self.checked[rows, columns], self.covariances[:, rows, columns]
        return Subspace(self.spectra, checked, covariances, amplitudes, self.weak)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self.subspace)

    @cached_property
    def expected(self) -> np.ndarray:
        """(used, used): the covariance by which each electrode is predicted from the others, in the checked band."""
        subspace = self.subspace
        return shrunk(subspace.checked, _SHRINKAGE_TO_FIND) + subspace.unknown(subspace.trained.level)

    @cached_property
    def _precision(self) -> np.ndarray:
        return self._precision_of(self.used)

    def _precision_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the inverse of the `expected` covariance of the marked electrodes."""
        among_used = rows[self.used]
        return np.linalg.inv(self.expected[np.ix_(among_used, among_used)])

    def pick(self, rows: list[int]) -> "ElectrodeModel":
        """Return the model of only these electrodes, in this order."""
        return ElectrodeModel(
            self.spectra,
            self.covariances[:, rows][:, :, rows],
            self.checked[np.ix_(rows, rows)],
            self.flat_power[rows],
            self.limits[rows],
            self.weak,
        )

    def gain(self, power: np.ndarray, rows: np.ndarray) -> float:
        """Return by how much nearly all these electrodes exceed their usual power: the lower quartile of the ratios."""
        return float(lower_quartile(power[rows] / self.usual_power[rows]))

    @cached_property
    def _shared_source_filter(self) -> np.ndarray:
        """(channels,): the filter that gives the strongest source that the electrodes have in common.

        It is the leading eigenvector of their correlation matrix, over each one's standard deviation.
        """
        scales = np.where(self.used, 1 / np.sqrt(self.usual_power + TINY_POWER), 0)
        correlations = self.checked * np.outer(scales, scales)
        _, eigenvectors = np.linalg.eigh(correlations)
        return np.asarray(scales * eigenvectors[:, -1])

    def _shared_gain(self, checked: np.ndarray, is_sound: np.ndarray) -> float:
        """Return the shared source's power over the usual: |w x|^2 / (w C w), with w as its filter on the sound ones.

        x is the trial, and C the covariance in training. A true gain raises that source as much as each electrode.
        Noise on many electrodes hardly raises it.
        """
        weights = self._shared_source_filter * is_sound
        source = weights[is_sound] @ checked[is_sound]
        return float(source @ source / (weights @ self.checked @ weights + TINY_POWER))

    def surprise(self, checked: np.ndarray) -> np.ndarray:
        """Return (trials, used channels): the power that the others leave unexplained in each, over the usual.

        With P the inverse covariance, the residual of electrode i is (Px)_i / P_ii, and its usual power is 1 / P_ii.
        So the surprise is |(Px)_i|^2 / P_ii, for each trial x of `checked` (trials, channels, values).
        """
        errors = self._precision @ checked[:, self.used]
        return np.asarray(np.vecdot(errors, errors) / self._precision.diagonal())

    def _unexplained_within_trial(self, checked: np.ndarray, rows: np.ndarray, empty: np.ndarray) -> np.ndarray:
        """Return the power of each of these electrodes that no mix of the others explains in this very trial.

        That is 1 / inverse(S)_ii, with S as the trial's own cross-power plus a small share of the usual powers.
        Another day or head changes the mix, but only a failure adds a signal that no other electrode has.
        The trial's `empty` directions count as unknown, or they would explain any electrode that has a part in them.
        """
        floor = _SHRINKAGE_TO_FIND * np.diag(self.usual_power[rows])
        unknown = empty[rows] * np.sqrt(UNKNOWN * self.usual_power[rows, None])
        cross_power = checked[rows] @ checked[rows].T + unknown @ unknown.T
        return np.asarray(1 / np.linalg.inv(cross_power + floor).diagonal())

    def _noisy_rows(
        self, checked: np.ndarray, is_sound: np.ndarray, limits: np.ndarray, empty: np.ndarray
    ) -> list[int]:
        """Return the electrodes, among those so far sound, whose surprise is over its limit.

        The worst goes first and the rest is judged anew, as its noise spoils the prediction of its neighbours.
        """
        rows = np.flatnonzero(is_sound)
        precision = self._precision
        if len(rows) != len(precision):
            precision = self._precision_of(is_sound)
        errors = precision @ checked[rows]
        limits = limits[rows]
        remaining = np.ones(len(rows), bool)
        while remaining.sum() > 1:
            surprise = np.vecdot(errors, errors) * remaining / np.where(remaining, precision.diagonal(), 1)
            if not (surprise > limits).any():
                break
            is_broad = _is_broad(errors, _IN_EACH_QUARTER * limits * precision.diagonal())
            surprise *= is_broad | (surprise > _BEYOND_ANY_RHYTHM * limits)
            is_over = surprise > _BEYOND_DOUBT * limits  # as when several share one noise
            if not is_over.any():
                unexplained = np.zeros(len(rows))
                unexplained[remaining] = self._unexplained_within_trial(checked, rows[remaining], empty)
                surprise_within_trial = unexplained * precision.diagonal()
                is_over = np.minimum(surprise, surprise_within_trial) > limits
            if not is_over.any():
                break
            worst = int((surprise * is_over).argmax())
            remaining[worst] = False
            precision, errors = _without_electrode(precision, errors, worst)
        return list(rows[~remaining])

    def _is_flat(self, eeg: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Mark the electrodes that are stuck, or under `flat_power`. That shrinks with a trial that is weak overall."""
        ratios = np.sort(power[self.used] / self.usual_power[self.used])
        upper_quartile = ratios[3 * len(ratios) // 4]
        overall_gain = np.clip(upper_quartile, _LEAST_GAIN, 1)
        return (power < self.flat_power * overall_gain) | self.spectra.stuck(eeg)

    def _empty_directions(self, checked: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
        """Return (channels, directions): those in which the sound electrodes of this trial have no signal."""
        among_used = self.subspace.empty_in(checked[self.used], is_sound[self.used])
        empty = np.zeros((len(checked), among_used.shape[1]))
        empty[self.used] = among_used
        return empty

    def judge(self, eeg: np.ndarray, marked: np.ndarray | None = None, before: np.ndarray | None = None) -> Verdict:
        """Find the failed electrodes of one trial (channels, samples), in volts.

        marked: (channels,), those that the recording marks as bad or lacks.
        before: the states in the trial before. A noisy electrode must get well under its limit to be taken back,
        as one that comes and goes unsettles the alignment.
        """
        checked = self.spectra.checked(self.spectra.of(eeg))
        power = np.vecdot(checked, checked)
        is_nan = ~np.isfinite(power)
        power[is_nan] = 0

        states = np.zeros(len(eeg), np.int8)
        states[self._is_flat(eeg, power)] = State.FLAT
        states[is_nan] = State.NAN
        if marked is not None:
            states[marked] = np.where(is_nan[marked], State.MISSING, State.MARKED)
        states[~self.used] = State.SOUND
        is_sound = self.used & (states == State.SOUND)
        is_near_limit = np.zeros(len(eeg), bool)
        if not is_sound.any():
            return Verdict(states, power, 1.0, is_near_limit)

        gain = self.gain(power, is_sound)
        credible_gain = min(gain, _SHARED_MARGIN * self._shared_gain(checked, is_sound))
        limits = self.limits * max(1.0, credible_gain)
        if before is not None:
            limits[is_noisy(before)] *= _TO_RECOVER
        if not states.any():
            is_near_limit[self.used] = self.surprise(checked[None])[0] > _NEAR_LIMIT * limits[self.used]
        empty = self._empty_directions(checked, is_sound)
        if states.any() or is_near_limit.any():
            noisy_rows = self._noisy_rows(checked, is_sound, limits, empty)
            states[noisy_rows] = np.where(involved(empty)[noisy_rows], State.SPREAD, State.NOISY)
        return Verdict(states, power, gain, is_near_limit & (states == State.SOUND), empty.shape[1])

    def can_fill(self, states: np.ndarray, share: float) -> np.ndarray:
        """Mark the trials of (..., channels) in which no more than this share of the electrodes has failed."""
        return np.asarray(np.count_nonzero(states, axis=-1) <= share * self.used.sum())

    def fill(self, eeg: np.ndarray, failed: np.ndarray, n_empty: int = 0) -> np.ndarray:
        """Return (channels, samples) with the `failed` electrodes made from the others, and the unused ones at zero.

        n_empty: the trial's empty directions, as `judge` counts them. They are filled too.
        """
        may_differ_in_rank = n_empty or self.subspace.n_empty
        if not failed.any() and self.used.all() and not may_differ_in_rank:
            return eeg
        in_use = eeg[self.used]
        if failed.any():
            in_use[failed[self.used]] = self._filler.fill(in_use, failed[self.used])
        if may_differ_in_rank:
            in_use = self.subspace.restore(in_use)
        filled = np.zeros_like(eeg)
        filled[self.used] = in_use
        return filled

    def to_json(self) -> dict[str, Any]:
        """Return what a model file stores. Its "covariances" begin with `checked`.

        The matrices are float32 in base64: on a dense cap, they would take megabytes as text.
        """
        matrices = np.concatenate([self.checked[None], self.covariances]).astype("<f4")
        return {
            "band": self.spectra.band,
            "covariances": base64.b64encode(matrices.tobytes()).decode(),
            "flat_power": self.flat_power.tolist(),
            "limits": self.limits.tolist(),
            "weak": self.weak,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any], n_samples: int, sfreq: float) -> "ElectrodeModel":
        flat_power = np.array(content["flat_power"])
        matrices = np.frombuffer(base64.b64decode(content["covariances"]), "<f4").astype(float)
        matrices = matrices.reshape(-1, len(flat_power), len(flat_power))
        spectra = Spectra(n_samples, sfreq, tuple(content["band"]))
        limits = np.array(content["limits"])
        checked, covariances = matrices[0], matrices[1:]
        return cls(spectra, covariances, checked, flat_power, limits, content["weak"])
