"""The signal that a model expects, and bringing other trials to it."""

from dataclasses import dataclass, replace

import numpy as np

from eegdl.data.checks.amplitudes import amplitudes, finite_trials, flat_channels, quick_amplitudes, trial_amplitudes
from eegdl.data.shared import transformed
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn

_DEAD = 1e-3  # of the typical amplitude
_SCALE_LIMIT = 100.0  # sessions and people differ by a few times; units by a thousand


@dataclass(frozen=True)
class Signal:
    """amplitude: the training trials' typical standard deviation in volts. flat: their flat channels."""

    channels: tuple[str, ...]
    sfreq: float
    window: tuple[float, float]
    n_samples: int
    classes: tuple[str, ...]
    amplitude: float
    flat: tuple[str, ...] = ()

    @classmethod
    def of(cls, trials: Trials) -> "Signal":
        each = trial_amplitudes(_some(trials.data))
        amplitude = _of_live_channels(np.median(each, 0))
        if not amplitude:
            raise EegdlError("Every channel is flat: these trials hold no signal.")
        unreliable = np.quantile(each, 0.1, 0) < 3 * _DEAD * amplitude  # also those that are railed now and then
        names = tuple(name for name, is_flat in zip(trials.channels, unreliable, strict=True) if is_flat)
        return cls(trials.channels, trials.sfreq, trials.window, trials.shape[2], trials.classes, amplitude, names)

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

    def scale_fault(self, levels: np.ndarray) -> str | None:
        """Describe a wrong scale, from each channel's amplitude."""
        if self.amplitude / _SCALE_LIMIT < levels.min() and levels.max() < self.amplitude * _SCALE_LIMIT:
            return None
        ratio = _of_live_channels(levels) / self.amplitude or 1.0
        if 1 / _SCALE_LIMIT < ratio < _SCALE_LIMIT:
            return None
        return (
            f"The signal's scale is {ratio:.3g} times that of the training data ({ratio * self.amplitude * 1e6:.3g} "
            f"against {self.amplitude * 1e6:.3g} µV): its unit is probably wrong. Give --unit V, mV "
            "or uV, or arrays in volts."
        )

    def dead(self, levels: np.ndarray) -> np.ndarray:
        """Mark the channels of (..., channels) amplitudes that are flat now and were not in training."""
        return (levels < _DEAD * self.amplitude) & ~np.isin(self.channels, self.flat)

    def conform(self, trials: Trials) -> Trials:
        """`shape` the trials, refusing NaN and a wrong scale."""
        trials = self.shape(trials)
        require_finite(trials)
        if fault := self.scale_fault(np.median(quick_amplitudes(_some(trials.data)), 0)):
            raise EegdlError(fault)
        return trials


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
