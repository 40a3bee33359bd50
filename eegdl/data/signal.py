"""Describes the signal that a model expects, and brings other trials to that form."""

from dataclasses import dataclass, replace

import numpy as np

from eegdl.arrays import Array
from eegdl.data.checks.amplitudes import amplitudes, finite_trials, flat_channels, trial_amplitudes
from eegdl.data.checks.levels import Levels
from eegdl.data.memory.shared import transformed
from eegdl.data.preprocessing.resampling import resample
from eegdl.data.trials import RATE_TOLERANCE, Trials
from eegdl.errors import EegdlError, listing, warn

_DEAD_SHARE = 1e-3  # of the typical amplitude
_UNRELIABLE_SHARE = 3 * _DEAD_SHARE
_TRIALS_FOR_THE_AMPLITUDE = 64
_TRIALS_FOR_THE_LEVEL = 16
SCALE_LIMIT = 100.0  # sessions and people differ by a few times; units by a thousand
_SWAY_LIMIT = 10  # times the training amplitude: a huge signal with less in 8-30 Hz only has sway or hum
_LENGTH_TOLERANCE = 1.01  # samples, at the lower of the two rates
_START_TOLERANCE = 0.05  # seconds


@dataclass(frozen=True)
class Signal:
    """The form and the size of a model's training trials.

    amplitude: their typical standard deviation, in volts.
    flat: their flat channels.
    level: their typical amplitude in 8-30 Hz, in volts; 0 in a model of format 1 or 2.
    """

    channels: tuple[str, ...]
    sfreq: float
    window: tuple[float, float]
    n_samples: int
    classes: tuple[str, ...]
    amplitude: float
    flat: tuple[str, ...] = ()
    level: float = 0.0

    @classmethod
    def of(cls, trials: Trials) -> "Signal":
        by_trial_and_channel = np.nan_to_num(trial_amplitudes(_subsample(trials.data, _TRIALS_FOR_THE_AMPLITUDE)))
        amplitude = _median_of_live_channels(np.median(by_trial_and_channel, 0))
        if not amplitude:
            raise EegdlError("Every channel is flat: these trials hold no signal.")
        # A low quantile also finds the channels that are railed only now and then.
        is_unreliable = np.quantile(by_trial_and_channel, 0.1, 0) < _UNRELIABLE_SHARE * amplitude
        return cls(
            channels=trials.channels,
            sfreq=trials.sfreq,
            window=trials.window,
            n_samples=trials.shape[2],
            classes=trials.classes,
            amplitude=amplitude,
            flat=tuple(trials.channels[row] for row in np.flatnonzero(is_unreliable)),
            level=_levels(trials.data, trials.sfreq).quantile(0.5),
        )

    def of_another_headset(self, trials: Trials) -> "Signal":
        """Return this signal with the channels and the size of these trials."""
        other = Signal.of(trials)
        return replace(self, channels=other.channels, amplitude=other.amplitude, flat=other.flat, level=other.level)

    def cut(self, trials: Trials) -> Trials:
        """Match channels by name, and cut to the window."""
        trials = trials.pick(self.channels)
        excess_seconds = trials.shape[2] / trials.sfreq - self.n_samples / self.sfreq
        if abs(excess_seconds) > _LENGTH_TOLERANCE / min(trials.sfreq, self.sfreq):
            trials = trials.crop(*self.window)
        elif abs(trials.tmin - self.window[0]) > _START_TOLERANCE:
            warn(f"These trials start {trials.tmin:g} s after the cue; the model's started at {self.window[0]:g} s.")
        return trials

    def shape(self, trials: Trials) -> Trials:
        """`cut` the trials, and convert their rate."""
        trials = self.cut(trials).resample(self.sfreq)
        data = trials.data
        if data.shape[2] != self.n_samples:  # rounding at another rate
            samples = np.minimum(np.arange(self.n_samples), data.shape[2] - 1)
            data = transformed(data, ("length", self.n_samples), lambda array: array.take(samples, -1))
        return replace(trials, data=data, sfreq=self.sfreq, tmin=self.window[0], channels=self.channels)

    def at_its_rate(self, window: Array, sfreq: float) -> Array:
        """Return one window (channels, samples) of the rate `sfreq` with the rate and the length of this signal."""
        if abs(sfreq - self.sfreq) >= RATE_TOLERANCE * self.sfreq:
            window = resample(window, sfreq, self.sfreq)
        if window.shape[1] == self.n_samples:
            return window
        return window[:, np.minimum(np.arange(self.n_samples), window.shape[1] - 1)]  # rounding at another rate

    def _scale_ratio_by_amplitude(self, data: np.ndarray) -> float:
        """Return `_scale_ratio` for a model that knows no `level`. Sway or hum is no change of size."""
        ratio = typical_amplitude(data) / self.amplitude
        if ratio == 0:
            return 1.0
        if ratio > SCALE_LIMIT and _levels(data, self.sfreq).quantile(0.75) < _SWAY_LIMIT * self.amplitude:
            return 1.0
        return ratio

    def _scale_ratio(self, data: np.ndarray) -> float:
        """Return the size of (trials, channels, samples) over that of the training trials; 1 if all is flat.

        It is clip(level, q1, q3) / level, with q1 and q3 as the quartiles of the data's level over seconds and
        channels. So it departs from 1 only as far as three in four of them agree.
        """
        if not self.level:
            return self._scale_ratio_by_amplitude(data)
        levels = _levels(data, self.sfreq)
        nearest_level = float(np.clip(self.level, levels.quantile(0.25), levels.quantile(0.75)))
        ratio = nearest_level / self.level
        if ratio == 0:
            return 1.0
        return ratio

    def scale_fault(self, data: np.ndarray) -> str | None:
        """Describe a wrong scale of (trials, channels, samples) in the model's form; None if the scale is right."""
        ratio = self._scale_ratio(data)
        if 1 / SCALE_LIMIT < ratio < SCALE_LIMIT:
            return None
        usual_microvolts = 1e6 * (self.level or self.amplitude)
        return (
            f"The signal's scale is {ratio:.3g} times that of the training data ({ratio * usual_microvolts:.3g} "
            f"against {usual_microvolts:.3g} µV): its unit is probably wrong. Give --unit V, mV or uV, or arrays in "
            "volts."
        )

    def dead(self, levels: Array) -> Array:
        """Mark the channels of (..., channels) amplitudes that are flat now and were not in training."""
        return (levels < _DEAD_SHARE * self.amplitude) & ~np.isin(self.channels, self.flat)

    def conform(self, trials: Trials, allow_nan: bool = False) -> Trials:
        """`shape` the trials, and refuse a wrong scale."""
        trials = self.shape(trials)
        if not allow_nan:
            require_finite(trials)
        if len(trials):
            fault = self.scale_fault(trials.data)
            if fault:
                raise EegdlError(fault)
        return trials


def _subsample(data: np.ndarray, n_trials: int) -> np.ndarray:
    """Return evenly spaced trials: at least `n_trials` if there are so many, and fewer than twice that."""
    return data[:: max(1, len(data) // n_trials)]


def _levels(data: np.ndarray, sfreq: float) -> Levels:
    return Levels.of(_subsample(data, _TRIALS_FOR_THE_LEVEL), sfreq)


def _median_of_live_channels(channel_amplitudes: np.ndarray) -> float:
    live = channel_amplitudes[~flat_channels(channel_amplitudes)]
    if not len(live):
        return 0.0
    return float(np.median(live))


def typical_amplitude(data: np.ndarray) -> float:
    """Return the standard deviation of a typical channel in a typical trial; 0 if all are flat."""
    return _median_of_live_channels(amplitudes(_subsample(data, _TRIALS_FOR_THE_AMPLITUDE)))


def require_finite(trials: Trials) -> None:
    not_finite = np.flatnonzero(~finite_trials(trials.data)).tolist()
    if not_finite:
        raise EegdlError(f"Trial {listing(not_finite)} (from 0) holds NaN or infinite samples. Remove or repair it.")
