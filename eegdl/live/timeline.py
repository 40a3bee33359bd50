"""Places live samples on an even grid of slots, in which lost samples keep their places.

Stamps come late, and from Bluetooth headsets in bursts. So what counts is a sample's lag behind the grid,
stamp - slot / sfreq. A lag that is caught up within a second is jitter, and one that lasts is a loss. The least lag of
the last second relates the grid to the live clock, and so follows an amplifier whose rate is slightly off. Where
the stamps cannot be trusted, each sample's arrival stands in for its stamp.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from eegdl.data.clock import BRIDGED_SECONDS
from eegdl.live.sources.base import Chunk, Layout

# In seconds.
_ON_TIME = 0.05  # of lag above the least
_CATCH_UP = 1.0  # after which a lag that is still there is a loss
_LAG_MEMORY = 1.0  # over which the least lag is taken
_CLOCK_TOLERANCE = 0.1  # by which stamps may run ahead of their arrival, or fall further behind it
_LONGEST_DELAY = 1.0  # from a stamp to its arrival, on a link that is in order
_LONGEST_BACKLOG = 3.0  # for which the delay may stay above its least
_LONGEST_STEP_BACK = 0.25  # from one stamp to the next
_LONGEST_STANDSTILL = 0.2  # for which chunks may arrive without a later stamp


class Piece(NamedTuple):
    """Samples, (channels, samples), in consecutive slots from `first`. The slots between two pieces are a gap."""

    first: int
    samples: np.ndarray


class _StampWatch:
    """Tells whether a source's stamps keep time with their arrival. Once they have not, they are never trusted again.

    Some sources stamp by a clock of their own, such as Unix time, some set theirs anew, and some only count samples.
    """

    def __init__(self) -> None:
        self.is_trusted = True
        self._layout: Layout | None = None
        self._least_delay = 0.0
        self._last_stamp = -np.inf
        self._last_advance = 0.0  # when a chunk last brought a later stamp
        self._behind_since = np.inf  # when the present backlog began

    def _keeps_time(self, chunk: Chunk) -> bool:
        is_on_our_clock = -_CLOCK_TOLERANCE <= self._least_delay <= _LONGEST_DELAY
        if not is_on_our_clock:
            return False
        steps = np.diff(chunk.stamps, prepend=self._last_stamp)
        is_in_order = bool(np.all(steps > -_LONGEST_STEP_BACK))
        is_advancing = chunk.arrived - self._last_advance <= _LONGEST_STANDSTILL
        is_keeping_up = chunk.arrived - self._behind_since <= _LONGEST_BACKLOG
        return is_in_order and is_advancing and is_keeping_up

    def watch(self, chunk: Chunk) -> None:
        newest_stamp = float(chunk.stamps[-1])
        delay = chunk.arrived - newest_stamp
        if chunk.layout is not self._layout:  # a new connection
            self._layout = chunk.layout
            self._least_delay = delay
            self._last_stamp = -np.inf
        if newest_stamp > self._last_stamp:
            self._last_advance = chunk.arrived
        if delay > self._least_delay + _CLOCK_TOLERANCE:
            self._behind_since = min(self._behind_since, chunk.arrived)
        else:
            self._behind_since = np.inf
        self._least_delay = min(self._least_delay, delay)
        if not self._keeps_time(chunk):
            self.is_trusted = False
        self._last_stamp = newest_stamp


class _LeastLag:
    """Tracks the least lag within the last `memory_slots`, in `seconds`. It is infinite before the first sample."""

    def __init__(self, memory_slots: float) -> None:
        self.seconds = np.inf
        self._memory_slots = memory_slots
        self._lags = deque[tuple[int, float]]()  # each with its slot

    def note(self, slot: int, lag: float) -> None:
        self._lags.append((slot, lag))
        while self._lags[0][0] < slot - self._memory_slots:
            self._lags.popleft()
        self.seconds = min(lag for _, lag in self._lags)


class Timeline:
    """Takes chunks by `add`, and gives their samples back by `place` once their slots are known.

    n_slots: the slots placed so far.
    n_bridged, n_in_gaps: how many of them had no sample, in short losses and in long ones.
    """

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self.sfreq = sfreq
        self.n_slots = 0
        self.n_bridged = 0
        self.n_in_gaps = 0
        self._stamp_watch = _StampWatch()
        self._lag_of_stamps = _LeastLag(_LAG_MEMORY * sfreq)
        self._lag_of_arrivals = _LeastLag(_LAG_MEMORY * sfreq)
        self._last_sample = np.zeros(n_channels)
        # Samples wait here until it is known whether they are late, or follow a loss.
        self._samples = np.zeros((n_channels, 0))
        self._stamps = np.zeros(0)
        self._steps = np.zeros(0, int)  # in slots, from the sample before
        self._arrivals = np.zeros(0)

    @property
    def is_timed_by_arrival(self) -> bool:
        return not self._stamp_watch.is_trusted

    @property
    def _least_lag(self) -> float:
        if self.is_timed_by_arrival:
            return self._lag_of_arrivals.seconds
        return self._lag_of_stamps.seconds

    def slot_at(self, time: float) -> int:
        """Return the slot of a time on the live clock that is near the present: (time - least lag) * sfreq."""
        return round((time - self._least_lag) * self.sfreq)

    def add(self, chunk: Chunk) -> None:
        self._stamp_watch.watch(chunk)
        self._samples = np.concatenate([self._samples, chunk.samples], axis=1)
        self._stamps = np.concatenate([self._stamps, chunk.stamps])
        self._steps = np.concatenate([self._steps, 1 + chunk.n_lost])
        self._arrivals = np.concatenate([self._arrivals, np.full(len(chunk.stamps), chunk.arrived)])

    def place(self, now: float) -> list[Piece]:
        """Return the samples whose slots are known by `now`."""
        pieces = []
        while len(self._stamps):
            slots = self.n_slots - 1 + self._steps.cumsum()
            grid_times = slots / self.sfreq
            stamp_lags = self._stamps - grid_times
            arrival_lags = self._arrivals - grid_times
            lags = arrival_lags if self.is_timed_by_arrival else stamp_lags
            on_time = np.flatnonzero(lags <= self._least_lag + max(_ON_TIME, 1 / self.sfreq))
            if len(on_time):
                # The samples before one that is on time were merely late.
                n_ready = on_time[-1] + 1
                pieces += self._release(n_ready)
                self._lag_of_stamps.note(self.n_slots, float(stamp_lags[:n_ready].min()))
                self._lag_of_arrivals.note(self.n_slots, float(arrival_lags[:n_ready].min()))
            elif now - self._arrivals[0] >= _CATCH_UP:
                # The lag has lasted, so samples were lost before the first that waits.
                lost_seconds = lags.min() - self._least_lag
                self._steps[0] += round(lost_seconds * self.sfreq)
            else:
                break
        return pieces

    def _release(self, n_ready: int) -> list[Piece]:
        """Place the first `n_ready` waiting samples. Each loss among them begins a new piece."""
        after_losses = np.flatnonzero(self._steps[:n_ready] > 1)
        starts = np.union1d([0], after_losses).tolist()
        stops = [*starts[1:], n_ready]
        pieces = []
        for start, stop in zip(starts, stops, strict=True):
            n_lost = int(self._steps[start]) - 1
            pieces.append(self._place_piece(self._samples[:, start:stop], n_lost))
        self._samples = self._samples[:, n_ready:]
        self._stamps = self._stamps[n_ready:]
        self._steps = self._steps[n_ready:]
        self._arrivals = self._arrivals[n_ready:]
        return pieces

    def _place_piece(self, samples: np.ndarray, n_lost: int) -> Piece:
        """Give slots to `samples`, (channels, samples), which follow `n_lost` lost ones.

        A straight line bridges a short loss, as it does when a file is read. A longer one stays a gap.
        """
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
