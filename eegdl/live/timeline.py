"""Placing live samples on an even grid of slots, in which lost samples keep their places.

Stamps come late, and from Bluetooth headsets in bursts. So what counts is a sample's lag behind the grid,
stamp - slot / sfreq. A lag that is caught up within a second is jitter, and one that lasts is a loss. The least lag of
the last seconds relates the grid to the live clock, and so follows an amplifier whose rate is slightly off.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from eegdl.data.clock import BRIDGED_SECONDS
from eegdl.live.sources.base import Chunk, Layout

_ON_TIME_SECONDS = 0.05  # of lag above the least
_CATCH_UP_SECONDS = 1.0
_LAG_MEMORY_SECONDS = 2.0
_FOREIGN_SECONDS = 1.0  # between a stamp and its arrival
_SET_BACK_SECONDS = 0.5


class Piece(NamedTuple):
    """samples: (channels, samples), in consecutive slots from `first`. The slots between two pieces are a gap."""

    first: int
    samples: np.ndarray


class _StampCorrection:
    """Some sources stamp by a clock of their own, such as Unix time, or set theirs anew. They are timed by arrival."""

    def __init__(self) -> None:
        self.was_needed = False
        self._shift = 0.0
        self._layout: Layout | None = None
        self._last_stamp = -np.inf

    def stamps_of(self, chunk: Chunk) -> np.ndarray:
        is_new_connection = chunk.layout is not self._layout
        if is_new_connection:
            self._layout = chunk.layout
            self._shift = 0.0
            self._last_stamp = -np.inf
        stamps = chunk.stamps + self._shift
        delay = chunk.arrived - stamps[-1]
        is_foreign = delay < -_FOREIGN_SECONDS or (is_new_connection and delay > _FOREIGN_SECONDS)
        runs_on = np.all(np.diff(stamps, prepend=self._last_stamp) > -_SET_BACK_SECONDS)
        if is_foreign or not runs_on:
            self.was_needed = True
            self._shift += np.nan_to_num(delay)
            stamps = chunk.arrived - np.arange(len(stamps))[::-1] / chunk.layout.sfreq
        self._last_stamp = stamps[-1]
        return np.asarray(stamps)


class Timeline:
    """n_slots: those placed so far. n_bridged, n_in_gaps: how many of them had no sample."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self.sfreq = sfreq
        self.n_slots = 0
        self.n_bridged = 0
        self.n_in_gaps = 0
        self._correction = _StampCorrection()
        self._lags = deque[tuple[int, float]]()  # a slot, and the least lag of the samples placed with it
        self._least_lag = np.inf
        self._last_sample = np.zeros(n_channels)
        # Samples wait here until it is known whether they are late, or follow a loss.
        self._samples = np.zeros((n_channels, 0))
        self._stamps = np.zeros(0)
        self._steps = np.zeros(0, int)  # in slots, from the sample before
        self._arrivals = np.zeros(0)

    @property
    def is_timed_by_arrival(self) -> bool:
        return self._correction.was_needed

    def slot_at(self, time: float) -> int:
        """The slot of a moment on the live clock that is near the present."""
        return round((time - self._least_lag) * self.sfreq)

    def add(self, chunk: Chunk) -> None:
        self._samples = np.concatenate([self._samples, chunk.samples], axis=1)
        self._stamps = np.concatenate([self._stamps, self._correction.stamps_of(chunk)])
        self._steps = np.concatenate([self._steps, 1 + chunk.n_lost])
        self._arrivals = np.concatenate([self._arrivals, np.full(len(chunk.stamps), chunk.arrived)])

    def place(self, now: float) -> list[Piece]:
        """Return the samples whose slots are known by `now`."""
        pieces = []
        while len(self._stamps):
            slots = self.n_slots - 1 + self._steps.cumsum()
            lags = self._stamps - slots / self.sfreq
            on_time = np.flatnonzero(lags <= self._least_lag + max(_ON_TIME_SECONDS, 1 / self.sfreq))
            if len(on_time):
                count = on_time[-1] + 1
                pieces += self._release(count)
                self._note_lag(float(lags[:count].min()))
            elif now - self._arrivals[0] >= _CATCH_UP_SECONDS:
                self._steps[0] += round((lags.min() - self._least_lag) * self.sfreq)
            else:
                break
        return pieces

    def _note_lag(self, lag: float) -> None:
        self._lags.append((self.n_slots, lag))
        while self._lags[0][0] < self.n_slots - _LAG_MEMORY_SECONDS * self.sfreq:
            self._lags.popleft()
        self._least_lag = min(lag for _, lag in self._lags)

    def _release(self, count: int) -> list[Piece]:
        starts = np.union1d([0], np.flatnonzero(self._steps[:count] > 1)).tolist()
        stops = [*starts[1:], count]
        pieces = [
            self._piece(self._samples[:, start:stop], n_lost=int(self._steps[start]) - 1)
            for start, stop in zip(starts, stops, strict=True)
        ]
        self._samples = self._samples[:, count:]
        self._stamps = self._stamps[count:]
        self._steps = self._steps[count:]
        self._arrivals = self._arrivals[count:]
        return pieces

    def _piece(self, samples: np.ndarray, n_lost: int) -> Piece:
        """A straight line bridges a short loss before `samples`, as it does when a file is read."""
        if n_lost > BRIDGED_SECONDS * self.sfreq:
            self.n_in_gaps += n_lost
            self.n_slots += n_lost
        elif n_lost:
            self.n_bridged += n_lost
            bridge = np.linspace(self._last_sample, samples[:, 0], n_lost + 2, axis=1)[:, 1:-1]
            samples = np.concatenate([bridge, samples], axis=1)
        piece = Piece(self.n_slots, samples)
        self.n_slots += samples.shape[1]
        self._last_sample = samples[:, -1]
        return piece
