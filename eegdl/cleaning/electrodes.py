"""What a model remembers of its electrodes, to tell when one has failed, and to fill it in.

An electrode has failed if the others predict it far worse than they did in training. So a real drop of power, which
its neighbours share, is not taken for a failure.
"""

import base64
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eegdl.cleaning.spectra import Spectra, lower_quartile
from eegdl.cleaning.states import State

_SHRINKAGE_TO_FIND = 0.02  # of a covariance toward its diagonal: no electrode is taken to be predictable any better
_SHRINKAGE_TO_FILL = 1e-3
_LEAST_GAIN = 1e-4  # in power; a signal that is smaller still is flat
_SHARED_MARGIN = 2.0
_BEYOND_DOUBT = 12.0  # times an electrode's limit
_NEAR_LIMIT = 0.3  # of it
_TO_RECOVER = 0.4  # of it
_KEPT_FILLINGS = 32


def _shrunk(covariances: np.ndarray, amount: float) -> np.ndarray:
    variances = covariances * np.eye(covariances.shape[-1])
    return np.asarray(covariances + amount * variances + 1e-40 * np.eye(covariances.shape[-1]))


def _without(precision: np.ndarray, errors: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Take one electrode out of an inverse covariance P and of `errors`, which is P times the signal."""
    column = precision[:, row] / precision[row, row]
    return precision - np.outer(column, precision[row]), errors - np.outer(column, errors[row])


class Verdict(NamedTuple):
    """Of one trial. states: (channels,). power: (channels,) in the checked band. gain: its power over the usual.

    is_near_limit: (channels,), sound but not far from noisy. It is not looked for beside a flat or NaN one.
    """

    states: np.ndarray
    power: np.ndarray
    gain: float
    is_near_limit: np.ndarray


class _Filling(NamedTuple):
    """weights: for each band, (failed, sound). residual: (failed, bins), the spectrum that is added to any trial."""

    weights: list[np.ndarray]
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class ElectrodeModel:
    """Powers are sums of squares of `Spectra.checked`. An electrode that never worked in training has zeros.

    covariances: (bands, channels, channels), the mean cross-power of one bin in each of `spectra.parts`.
    checked: (channels, channels), the cross-power of the checked band.
    flat_power: (channels,); an electrode with less is flat.
    limits: (channels,); one whose `surprise` is greater is noisy.
    """

    spectra: Spectra
    covariances: np.ndarray
    checked: np.ndarray
    flat_power: np.ndarray
    limits: np.ndarray
    _fillings: dict[bytes, _Filling] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def used(self) -> np.ndarray:
        """Mark the electrodes that worked in training."""
        return np.asarray(self.checked.diagonal() > 0)

    @cached_property
    def _precision(self) -> np.ndarray:
        return self._precision_of(self.used)

    def _precision_of(self, rows: np.ndarray) -> np.ndarray:
        return np.linalg.inv(_shrunk(self.checked[np.ix_(rows, rows)], _SHRINKAGE_TO_FIND))

    def pick(self, rows: list[int]) -> "ElectrodeModel":
        return ElectrodeModel(
            self.spectra,
            self.covariances[:, rows][:, :, rows],
            self.checked[np.ix_(rows, rows)],
            self.flat_power[rows],
            self.limits[rows],
        )

    def gain(self, power: np.ndarray, rows: np.ndarray) -> float:
        """By how much the power of nearly all these electrodes exceeds the usual."""
        return float(lower_quartile(power[rows] / self.checked.diagonal()[rows]))

    @cached_property
    def _shared_source(self) -> np.ndarray:
        """(channels,): the filter that gives the strongest source that the electrodes have in common."""
        scales = np.where(self.used, 1 / np.sqrt(self.checked.diagonal() + 1e-40), 0)
        return np.asarray(scales * np.linalg.eigh(self.checked * np.outer(scales, scales))[1][:, -1])

    def _shared_gain(self, checked: np.ndarray, sound: np.ndarray) -> float:
        """A true gain raises that source as much as each electrode. Noise on many electrodes hardly raises it."""
        weights = self._shared_source * sound
        source = weights[sound] @ checked[sound]
        return float(source @ source / (weights @ self.checked @ weights + 1e-40))

    def surprise(self, checked: np.ndarray) -> np.ndarray:
        """(trials, used channels): the power that the others leave unexplained in each electrode, over the usual.

        With P the inverse covariance, the residual of electrode i is (Px)_i / P_ii, and its usual power is 1 / P_ii.
        """
        errors = self._precision @ checked[:, self.used]
        return np.asarray(np.vecdot(errors, errors) / self._precision.diagonal())

    def _unexplained_within(self, checked: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The power of each of these electrodes that no mix of the others explains in this very trial.

        Another day or head changes the mix, but only a failure adds a signal that no other electrode has.
        """
        floor = _SHRINKAGE_TO_FIND * np.diag(self.checked.diagonal()[rows])
        return np.asarray(1 / np.linalg.inv(checked[rows] @ checked[rows].T + floor).diagonal())

    def _noisy(self, checked: np.ndarray, sound: np.ndarray, limits: np.ndarray) -> list[int]:
        """The worst goes first and the rest is judged anew, as its noise spoils the prediction of its neighbours."""
        rows = np.flatnonzero(sound)
        precision = self._precision if len(rows) == len(self._precision) else self._precision_of(sound)
        errors = precision @ checked[rows]
        limits = limits[rows]
        remaining = np.ones(len(rows), bool)
        while remaining.sum() > 1:
            surprise = np.vecdot(errors, errors) * remaining / np.where(remaining, precision.diagonal(), 1)
            if not (surprise > limits).any():
                break
            is_over = surprise > _BEYOND_DOUBT * limits  # as when several share one noise
            if not is_over.any():
                within = np.zeros(len(rows))
                within[remaining] = self._unexplained_within(checked, rows[remaining])
                is_over = np.minimum(surprise, within * precision.diagonal()) > limits
            if not is_over.any():
                break
            worst = int((surprise * is_over).argmax())
            remaining[worst] = False
            precision, errors = _without(precision, errors, worst)
        return list(rows[~remaining])

    def judge(self, eeg: np.ndarray, marked: np.ndarray | None = None, before: np.ndarray | None = None) -> Verdict:
        """eeg: (channels, samples) in volts. marked: (channels,), those that the recording marks as bad or lacks.

        before: the states in the trial before. A noisy electrode must get well under its limit to be taken back,
        as one that comes and goes unsettles the alignment.
        """
        checked = self.spectra.checked(self.spectra.of(eeg))
        power = np.vecdot(checked, checked)
        states = np.zeros(len(eeg), np.int8)
        is_nan = ~np.isfinite(power)
        power[is_nan] = 0
        ratios = np.sort(power[self.used] / self.checked.diagonal()[self.used])
        upper_quartile = np.clip(ratios[3 * len(ratios) // 4], _LEAST_GAIN, 1)
        states[(power < self.flat_power * upper_quartile) | self.spectra.stuck(eeg)] = State.FLAT
        states[is_nan] = State.NAN
        if marked is not None:
            states[marked] = np.where(is_nan[marked], State.MISSING, State.MARKED)
        states[~self.used] = State.SOUND
        sound = self.used & (states == State.SOUND)
        is_near_limit = np.zeros(len(eeg), bool)
        if not sound.any():
            return Verdict(states, power, 1.0, is_near_limit)
        gain = self.gain(power, sound)
        limits = self.limits * max(1.0, min(gain, _SHARED_MARGIN * self._shared_gain(checked, sound)))
        if before is not None:
            limits[before == State.NOISY] *= _TO_RECOVER
        if not states.any():
            is_near_limit[self.used] = self.surprise(checked[None])[0] > _NEAR_LIMIT * limits[self.used]
        if states.any() or is_near_limit.any():
            states[self._noisy(checked, sound, limits)] = State.NOISY
        return Verdict(states, power, gain, is_near_limit & (states == State.SOUND))

    def can_fill(self, states: np.ndarray, share: float) -> np.ndarray:
        """Mark the trials of (..., channels) in which no more than this share of the electrodes has failed."""
        return np.asarray(np.count_nonzero(states, axis=-1) <= share * self.used.sum())

    def _filling(self, failed: np.ndarray) -> _Filling:
        sound = self.used & ~failed
        n_bins = self.spectra.n_samples // 2 + 1
        phases = np.random.RandomState(0).uniform(0, 2 * np.pi, (len(failed), n_bins))  # NumPy never changes these
        residual = np.exp(1j * phases[failed])
        weights = []
        for bins, covariance in zip(self.spectra.parts, _shrunk(self.covariances, _SHRINKAGE_TO_FILL), strict=True):
            cross = covariance[np.ix_(sound, failed)]
            weights.append(np.linalg.solve(covariance[np.ix_(sound, sound)], cross).T)
            unexplained = covariance[np.ix_(failed, failed)] - weights[-1] @ cross
            residual[:, bins] = np.linalg.cholesky(unexplained) @ residual[:, bins]
        return _Filling(weights, residual)

    def fill(self, eeg: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """Return (channels, samples) with the `failed` electrodes made from the others, and the unused ones at zero.

        Band by band, they get their mean given the others, plus a fixed noise of their variance given the others.
        Without that noise the trial's covariance would be singular, and its logarithm would swamp all else.
        """
        if not failed.any() and self.used.all():
            return eeg
        filled = eeg.copy()
        filled[~self.used] = 0
        if not failed.any():
            return filled
        if failed.tobytes() not in self._fillings:
            if len(self._fillings) >= _KEPT_FILLINGS:
                self._fillings.clear()
            self._fillings[failed.tobytes()] = self._filling(failed)
        weights, residual = self._fillings[failed.tobytes()]
        others = self.spectra.of(eeg[self.used & ~failed])
        predicted = [weight @ others[:, bins] for weight, bins in zip(weights, self.spectra.parts, strict=True)]
        filled[failed] = np.fft.irfft(np.concatenate(predicted, 1) + residual, eeg.shape[1], norm="forward")
        return filled

    def to_json(self) -> dict[str, Any]:
        """The matrices are float32 in base64: on a dense cap, they would take megabytes as text."""
        matrices = np.concatenate([self.checked[None], self.covariances]).astype("<f4")
        return {
            "band": self.spectra.band,
            "covariances": base64.b64encode(matrices.tobytes()).decode(),
            "flat_power": self.flat_power.tolist(),
            "limits": self.limits.tolist(),
        }

    @classmethod
    def from_json(cls, content: dict[str, Any], n_samples: int, sfreq: float) -> "ElectrodeModel":
        flat_power = np.array(content["flat_power"])
        matrices = np.frombuffer(base64.b64decode(content["covariances"]), "<f4").astype(float)
        matrices = matrices.reshape(-1, len(flat_power), len(flat_power))
        spectra = Spectra(n_samples, sfreq, tuple(content["band"]))
        return cls(spectra, matrices[1:], matrices[0], flat_power, np.array(content["limits"]))
