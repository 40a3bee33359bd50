"""Notices that a source's samples do not come at its stated rate."""

from collections import deque

import numpy as np

_MOST_STRETCHES = 11
_FEWEST_STRETCHES = 4
_AGREEING_SHARE = 0.75  # of the steps from one stretch to the next
_JITTER_SECONDS = 0.1  # by which the lag may change in all, beside the tolerance
_LEAST_PACE = 1e-6  # stamps that stand still have none


class RateMeter:
    """Follows the least lag, time - signal time, through one stretch of signal after another.

    At a wrong rate, the lag moves the same way in nearly every stretch. A loss or a backlog moves it in only one.

    tolerance: as a share of the stated rate.
    wrong_rate: in Hz, over the latest stretches; None if it is the stated one.
    """

    def __init__(self, sfreq: float, stretch_seconds: float, tolerance: float) -> None:
        self.wrong_rate: float | None = None
        self._sfreq = sfreq
        self._stretch_seconds = stretch_seconds
        self._tolerance = tolerance
        self._stretches = deque[tuple[float, float]](maxlen=_MOST_STRETCHES)  # each one's end, and its least lag
        self._stretch_start = 0.0
        self._least_lag = np.inf

    def add(self, signal_time: float, time: float) -> None:
        """Note that `signal_time` seconds of signal had come by `time`."""
        self._least_lag = min(self._least_lag, time - signal_time)
        if signal_time - self._stretch_start < self._stretch_seconds:
            return
        self._stretches.append((signal_time, self._least_lag))
        self._stretch_start = signal_time
        self._least_lag = np.inf
        if len(self._stretches) >= _FEWEST_STRETCHES:
            self.wrong_rate = self._measure()

    def _measure(self) -> float | None:
        ends, lags = np.array(self._stretches).T
        drift = lags[-1] - lags[0]
        if abs(drift) <= self._tolerance * (ends[-1] - ends[0]) + _JITTER_SECONDS:
            return None
        slopes = np.diff(lags) / np.diff(ends)
        agrees = np.sign(drift) * slopes > self._tolerance / 2
        if agrees.mean() < _AGREEING_SHARE:
            return None
        pace = 1 + float(np.median(slopes))  # the seconds that one second of signal takes
        return self._sfreq / max(pace, _LEAST_PACE)
