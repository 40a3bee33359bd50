"""The signal that a model expects, and bringing other trials to it."""

from dataclasses import dataclass, replace

import numpy as np

from eegdl.data.checks.amplitudes import amplitudes, finite_trials, flat_channels, trial_amplitudes
from eegdl.data.checks.levels import Levels
from eegdl.data.memory.shared import transformed
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_DEAD = 1e-3  # of the typical amplitude
_TRIALS_FOR_THE_LEVEL = 16
_SCALE_LIMIT = 100.0  # sessions and people differ by a few times; units by a thousand


@dataclass(frozen=True)
class Signal:
    """amplitude: the training trials' typical standard deviation in volts. flat: their flat channels.

    level: their typical amplitude in 8-30 Hz; 0 in a model of format 1 or 2.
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
        each = np.nan_to_num(trial_amplitudes(_some(trials.data)))
        amplitude = _of_live_channels(np.median(each, 0))
        if not amplitude:
            raise EegdlError("Every channel is flat: these trials hold no signal.")
        unreliable = np.quantile(each, 0.1, 0) < 3 * _DEAD * amplitude  # also those that are railed now and then
        names = tuple(name for name, is_flat in zip(trials.channels, unreliable, strict=True) if is_flat)
        level = _levels(trials.data, trials.sfreq).quantile(0.5)
        return cls(
            trials.channels, trials.sfreq, trials.window, trials.shape[2], trials.classes, amplitude, names, level
        )

    def of_another_headset(self, trials: Trials) -> "Signal":
        """With the channels and the size of these trials."""
        other = Signal.of(trials)
        return replace(self, channels=other.channels, amplitude=other.amplitude, flat=other.flat, level=other.level)

    def shape(self, trials: Trials) -> Trials:
        """Match channels by name, cut to the window and convert the rate."""
        trials = trials.pick(self.channels)
        if abs(trials.shape[2] / trials.sfreq - self.n_samples / self.sfreq) > 1.01 / min(trials.sfreq, self.sfreq):
            trials = trials.crop(*self.window)
        elif abs(trials.tmin - self.window[0]) > 0.05:
            warn(f"These trials start {trials.tmin:g} s after the cue; the model's started at {self.window[0]:g} s.")
        trials = trials.resample(self.sfreq)
        data = trials.data
        if data.shape[2] != self.n_samples:  # rounding at another rate
            samples = np.minimum(np.arange(self.n_samples), data.shape[2] - 1)
            data = transformed(data, ("length", self.n_samples), lambda array: array.take(samples, -1))
        return replace(trials, data=data, sfreq=self.sfreq, tmin=self.window[0], channels=self.channels)

    def _size_by_amplitude(self, data: np.ndarray) -> float:
        """For a model that knows no `level`. Sway or hum is no change of size."""
        ratio = typical_amplitude(data) / self.amplitude or 1.0
        if ratio > _SCALE_LIMIT and _levels(data, self.sfreq).quantile(0.75) < 10 * self.amplitude:
            return 1.0
        return ratio

    def _size(self, data: np.ndarray) -> float:
        """Of (trials, channels, samples) over that of training, as far as three in four seconds and channels agree."""
        if not self.level:
            return self._size_by_amplitude(data)
        levels = _levels(data, self.sfreq)
        return float(np.clip(self.level, levels.quantile(0.25), levels.quantile(0.75))) / self.level or 1.0

    def scale_fault(self, data: np.ndarray) -> str | None:
        """Describe a wrong scale of (trials, channels, samples) in the model's form."""
        ratio = self._size(data)
        if 1 / _SCALE_LIMIT < ratio < _SCALE_LIMIT:
            return None
        usual = 1e6 * (self.level or self.amplitude)
        return (
            f"The signal's scale is {ratio:.3g} times that of the training data ({ratio * usual:.3g} against "
            f"{usual:.3g} µV): its unit is probably wrong. Give --unit V, mV or uV, or arrays in volts."
        )

    def dead(self, levels: np.ndarray) -> np.ndarray:
        """Mark the channels of (..., channels) amplitudes that are flat now and were not in training."""
        return (levels < _DEAD * self.amplitude) & ~np.isin(self.channels, self.flat)

    def conform(self, trials: Trials, allow_nan: bool = False) -> Trials:
        """`shape` the trials, and refuse a wrong scale."""
        trials = self.shape(trials)
        if not allow_nan:
            require_finite(trials)
        if len(trials) and (fault := self.scale_fault(trials.data)):
            raise EegdlError(fault)
        return trials


def _levels(data: np.ndarray, sfreq: float) -> Levels:
    return Levels.of(data[:: max(1, len(data) // _TRIALS_FOR_THE_LEVEL)], sfreq)


def _of_live_channels(levels: np.ndarray) -> float:
    live = levels[~flat_channels(levels)]
    return float(np.median(live)) if len(live) else 0.0


def typical_amplitude(data: np.ndarray) -> float:
    """The standard deviation of a typical channel in a typical trial; 0 if all are flat."""
    return _of_live_channels(amplitudes(_some(data)))


def require_finite(trials: Trials) -> None:
    if bad := np.flatnonzero(~finite_trials(trials.data)).tolist():
        raise EegdlError(f"Trial {listing(bad)} (from 0) holds NaN or infinite samples. Remove or repair it.")


def _some(data: np.ndarray) -> np.ndarray:
    return data[:: max(1, len(data) // 64)]
