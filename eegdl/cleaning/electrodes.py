"""Tells when an electrode has failed, and has it filled in, from what a model remembers of its electrodes."""

import base64
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from eegdl.arrays import Array, in_type, is_whole, quantile_where, surely, without_lost
from eegdl.cleaning.filling import Filler
from eegdl.cleaning.regression import Regression
from eegdl.cleaning.spectra import LOW_TOP, TINY_POWER, Spectra
from eegdl.cleaning.states import State
from eegdl.cleaning.subspace import WEAK, Subspace
from eegdl.data.checks.rank import involved

_FILTER_SLOPE = 10.0  # Hz beyond a band's edge, within which its filter may pass something
_LEAST_GAIN = 1e-4  # in power; a signal that is smaller still is flat
_SHARED_MARGIN = 2.0  # a trial's gain raises the limits by at most so many times the gain of the shared source
# These two are factors of an electrode's limit.
_NEAR_LIMIT = 0.3
_TO_RECOVER = 0.4


class Verdict(NamedTuple):
    """What `ElectrodeModel.judge` finds in one trial.

    states: (channels,), each a `State`.
    power: (channels,), in the checked band.
    gain: the trial's power over the usual.
    is_near_limit: (channels,), sound but not far from noisy. It is not looked for beside a flat or NaN electrode.
    is_noisiest: (channels,), the noisy ones, but at most one more than can be filled in.
    spectrum: (used channels, values).
    """

    states: Array
    power: Array
    gain: Array
    is_near_limit: Array
    is_noisiest: Array
    spectrum: Array


@dataclass(frozen=True, eq=False)
class ElectrodeModel:
    """How the electrodes behaved in training.

    Powers are sums of squares of `Spectra.checked`. An electrode that never worked in training has zeros.
    Below, an argument `checked` is what `Spectra.checked` gives of one trial: (channels, values).

    covariances: (bands, channels, channels), the mean cross-power of one bin in each band of a whole spectrum.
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
        covariances = self.covariances[: len(self.spectra.band_bins), rows, columns]
        return Subspace(self.spectra, self.checked[rows, columns], covariances, amplitudes, self.weak)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self.subspace)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.subspace)

    def _for_all(self, flags: Array) -> Array:
        """Return (channels,) from flags for the used ones. The others get False."""
        return flags[np.maximum(np.cumsum(self.used) - 1, 0)] & self.used

    def for_a_model_up_to(self, hertz: float) -> "ElectrodeModel":
        """Return this, or a quicker one that fills in no high frequencies, if the model sees nothing near them."""
        return replace(self, spectra=replace(self.spectra, is_low=hertz <= LOW_TOP - _FILTER_SLOPE))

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

    @cached_property
    def _shared_source_filter(self) -> np.ndarray:
        """(channels,): the filter that gives the strongest source that the electrodes have in common.

        It is the leading eigenvector of their correlation matrix, over each one's standard deviation.
        """
        scales = np.where(self.used, 1 / np.sqrt(self.usual_power + TINY_POWER), 0)
        correlations = self.checked * np.outer(scales, scales)
        _, eigenvectors = np.linalg.eigh(correlations)
        return np.asarray(scales * eigenvectors[:, -1])

    def _shared_gain(self, checked: Array, is_sound: Array) -> Array:
        """Return the shared source's power over the usual: |w x|^2 / (w C w), with w as its filter on the sound ones.

        x is the trial, and C the covariance in training. A true gain raises that source as much as each electrode.
        Noise on many electrodes hardly raises it.
        """
        weights = (self._shared_source_filter * is_sound)[None]
        return np.square(weights @ checked).sum() / (np.sum((weights @ self.checked) * weights) + TINY_POWER)

    def surprise(self, checked: np.ndarray) -> np.ndarray:
        """Return (trials, used channels): the `Regression.surprise` of each trial of (trials, channels, values)."""
        return np.asarray(self.regression.surprise(checked[:, self.used]))

    def _is_flat(self, power: Array) -> Array:
        """Mark the electrodes that are under `flat_power`. That shrinks with a trial that is weak overall."""
        ratios = np.sort(power[self.used] / self.usual_power[self.used])
        upper_quartile = ratios[3 * len(ratios) // 4]
        overall_gain = np.minimum(np.maximum(upper_quartile, _LEAST_GAIN), 1)
        return power < self.flat_power * overall_gain

    def most_failed(self, share: float) -> int:
        """Return how many failed electrodes are filled in, if this share of them may be."""
        return int(share * self.used.sum())

    def judge(
        self,
        eeg: Array,
        marked: np.ndarray | None = None,
        was_noisy: Array = np.False_,
        share: float = 1.0,
        is_stuck: Array = None,
    ) -> Verdict:
        """Find the failed electrodes of one trial (channels, samples), in volts.

        marked: (channels,), those that the recording marks as bad or lacks.
        was_noisy: `is_noisiest` of the trial before. Such an electrode must get well under its limit to be taken
        back, as one that comes and goes unsettles the alignment.
        share: of the electrodes, that can be filled in.
        is_stuck: (channels,), if that was judged before the rate was converted.
        """
        used = self.used
        is_lost = ~is_whole(eeg)
        eeg = without_lost(eeg)
        spectrum = self.spectra.of(eeg)
        checked = self.spectra.checked(spectrum)
        power = np.vecdot(checked, checked)

        if is_stuck is None:
            is_stuck = self.spectra.stuck(eeg)
        states = np.where(is_lost, State.NAN, (self._is_flat(power) | is_stuck) * State.FLAT)
        if marked is not None and marked.any():
            states = np.where(marked, np.where(is_lost, State.MISSING, State.MARKED), states)
        states = states * used
        is_sound = used & (states == State.SOUND)
        has_failure = np.any(states != State.SOUND)

        gain = quantile_where(power / (self.usual_power + TINY_POWER), is_sound, 0.25)
        credible_gain = np.minimum(gain, _SHARED_MARGIN * self._shared_gain(checked, is_sound))
        limits = (self.limits * np.maximum(1.0, credible_gain) * np.where(was_noisy, _TO_RECOVER, 1.0))[used]
        is_near_limit = self._for_all(self.regression.surprise(checked[used]) > _NEAR_LIMIT * limits) & ~has_failure
        is_noisiest = np.zeros(len(used), bool)
        if not surely(~has_failure & ~is_near_limit.any()):
            found = self.regression.noisy(spectrum[used], is_sound[used], limits, self.most_failed(share) + 1)
            is_noisy, is_noisiest = (self._for_all(flags) for flags in found)
            states = np.where(is_noisy, self._kind_of_noise(checked, is_sound, is_noisy), states)
        gain = np.where(is_sound.any(), gain, 1.0)
        return Verdict(in_type(states, np.int8), power, gain, is_near_limit & ~is_noisiest, is_noisiest, spectrum[used])

    def _kind_of_noise(self, checked: Array, is_sound: Array, is_noisy: Array) -> Array:
        """Return each electrode's state if it is noisy. That changes only the words, so a graph leaves it out."""
        if not surely(is_noisy.any()):
            return State.NOISY
        gaps = self.subspace.gaps((checked * is_sound[:, None])[self.used], is_sound[self.used])
        if gaps is None:
            return State.NOISY
        return np.where(self._for_all(involved(gaps.onto)), State.SPREAD, State.NOISY)

    def n_empty(self, verdict: Verdict) -> int:
        """Count the directions in which a trial's sound electrodes have no signal."""
        is_sound = verdict.states[self.used] == State.SOUND
        gaps = self.subspace.gaps(self.spectra.checked(verdict.spectrum) * is_sound[:, None], is_sound)
        return 0 if gaps is None else round(gaps.onto.trace())

    def can_fill(self, states: Array, share: float) -> Array:
        """Mark the trials of (..., channels) in which no more than this share of the electrodes has failed."""
        return np.sum(states != State.SOUND, -1) <= self.most_failed(share)

    def fill(self, eeg: Array, failed: Array, spectrum: Array = None, share: float = 1.0) -> Array:
        """Return (channels, samples) with its `failed` electrodes and empty directions filled in. Unused ones are 0.

        spectrum: that of its `Verdict`, if it is at hand. share: of the electrodes, that have failed at most.
        """
        used, subspace, most_failed = self.used, self.subspace, self.most_failed(share)
        samples = without_lost(eeg)[used]
        if spectrum is None:
            spectrum = self.spectra.of(samples)
        failed = failed[used]
        has_no_failure = surely(~failed.any()) or not most_failed
        if not has_no_failure:
            samples = samples * ~failed[:, None]
            spectrum = spectrum * ~failed[:, None]
        checked = self.spectra.checked(spectrum)
        white = cache(partial(subspace.noise.of, checked))

        additions = []
        if not has_no_failure:
            additions.append(self._filler.spectrum(spectrum, white(), failed, most_failed))
            checked = checked + self.spectra.checked(additions[0])
        gaps = subspace.gaps(checked)
        if gaps is not None and not surely(~subspace.is_new(gaps)):
            additions.append(subspace.stand_in(gaps, white()))
        if additions:
            samples = samples + self.spectra.signals(sum(additions[1:], additions[0]))
        has_surplus = subspace.has_surplus(checked)
        if not surely(~has_surplus):
            samples = samples - (has_surplus * subspace.onto_empty) @ samples
        if not used.all():
            samples = np.eye(len(used))[:, used] @ samples
        return in_type(samples, eeg.dtype)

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
            "is_low": self.spectra.is_low,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any], n_samples: int, sfreq: float) -> "ElectrodeModel":
        flat_power = np.array(content["flat_power"])
        matrices = np.frombuffer(base64.b64decode(content["covariances"]), "<f4").astype(float)
        matrices = matrices.reshape(-1, len(flat_power), len(flat_power))
        spectra = Spectra(n_samples, sfreq, tuple(content["band"]), content["is_low"])
        limits = np.array(content["limits"])
        checked, covariances = matrices[0], matrices[1:]
        return cls(spectra, covariances, checked, flat_power, limits, content["weak"])
