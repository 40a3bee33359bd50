"""Places live samples on an even grid of slots, in which lost samples keep their places. `stream` and `record` use it.

Stamps come late, and from many headsets in bursts. So what counts is a sample's lag behind the grid,
stamp - slot / sfreq. A lag that is soon caught up is jitter, and one that lasts is a loss. The least lag of
the last seconds relates the grid to the live clock, and so follows an amplifier whose rate is slightly off. Where
the stamps cannot be trusted, each sample's arrival stands in for its stamp.

A packet counter shows the exact place and length of a loss, but not its whole wraps, and it may be wrong. So the clock
adds to what it shows, and overrules a loss for which no time has passed.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from eegdl.data.clock import BRIDGED_SECONDS
from eegdl.live.bursts import Bursts
from eegdl.live.rate_meter import RateMeter
from eegdl.live.sources.base import STALL_SECONDS, Chunk, Layout
from eegdl.live.stamp_watch import StampWatch

# In seconds.
_ON_TIME = 0.05  # of lag above the least, on a steady link
MOST_JITTER = 0.25  # the same, on the most unsteady one
_MOST_IF_COUNTED = 0.5  # the same, where a counter would show a loss; its wrap takes a second or more
_ON_TIME_BY_ARRIVAL = 0.5  # the same, of the arrival of a sample whose stamp is on time
_CATCH_UP = (1.0, 2.0)  # after which a lag that is still there is a loss: without bursts, and with the longest
_LAG_MEMORY = (1.0, 5.0)  # over which the least lag is taken: on a steady link, and on the most unsteady one
_SETTLING = 2.0  # at the start, when a driver hands over what it had buffered
_PATIENCE = 1.0  # without a sample, before the next is overdue
_PATIENCE_AFTER_BURST = 0.7  # the same, from when the next burst is due
_BRIDGE_MEMORY = 3.0
_MOST_BRIDGED = 0.25  # within that time; straight lines lack power, and so look like imagery

_JITTERS_ON_TIME = 3  # times the usual jitter, by which a sample may be late
_LENIENCE_IF_COUNTED = 4  # times as much again
_BURSTS_TO_CATCH_UP = 4
_USUAL_DRIFT = 0.01  # seconds in a second; the least lag is remembered until drift could outweigh jitter
# The rate is measured over stretches of so many seconds, and may be off by this share.
_QUICK_RATE = (0.4, 0.05)
_FINE_RATE = (5.0, 0.02)


class Piece(NamedTuple):
    """Samples, (channels, samples), in consecutive slots from `first`. The slots between two pieces are a gap."""

    first: int
    samples: np.ndarray


class _LeastLag:
    """Tracks the least of the latest lags, in `seconds`. It is infinite before the first sample."""

    def __init__(self) -> None:
        self.seconds = np.inf
        self._lags = deque[tuple[int, float]]()  # each with its slot

    def note(self, slot: int, lag: float, memory_slots: float) -> None:
        self._lags.append((slot, lag))
        while self._lags[0][0] < slot - memory_slots:
            self._lags.popleft()
        self.seconds = min(lag for _, lag in self._lags)


class Timeline:
    """Takes chunks by `add`, and gives their samples back by `place` once their slots are known.

    n_slots: the slots placed so far.
    n_bridged, n_in_gaps: how many of them had no sample, in short losses and in long ones.
    lasting_wrong_rate: the first rate of arrival, in Hz, that was even slightly off for a long time.
    """

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self.sfreq = sfreq
        self.n_slots = 0
        self.n_bridged = 0
        self.n_in_gaps = 0
        self.lasting_wrong_rate: float | None = None
        self._stamp_watch = StampWatch()
        self._bursts = Bursts(sfreq)
        self._rate_of_stamps = RateMeter(sfreq, *_QUICK_RATE)
        self._rate_of_arrivals = RateMeter(sfreq, *_QUICK_RATE)
        self._fine_rate = RateMeter(sfreq, *_FINE_RATE)
        self._lag_of_stamps = _LeastLag()
        self._lag_of_arrivals = _LeastLag()
        self._bridges = deque[tuple[int, int]]()  # the latest: each one's first slot and length
        self._layout: Layout | None = None
        self._counter_wrap = 0  # the newest chunk's
        self._is_counter_overruled = False  # for the samples that wait
        self._last_sample = np.zeros(n_channels)
        self._last_stamp = np.nan
        # Samples wait here until it is known whether they are late, or follow a loss.
        self._samples = np.zeros((n_channels, 0))
        self._stamps = np.zeros(0)
        self._steps = np.zeros(0, int)  # in slots, from the sample before
        self._arrivals = np.zeros(0)

    @property
    def is_timed_by_arrival(self) -> bool:
        return not self._stamp_watch.is_trusted

    @property
    def wrong_rate(self) -> float | None:
        """The present rate in Hz, if it is too far from the stated one to decode at."""
        by_stamps = self._rate_of_stamps.wrong_rate
        by_arrival = self._rate_of_arrivals.wrong_rate
        if not self.is_timed_by_arrival:
            return by_stamps
        is_played_fast = by_stamps is None and by_arrival is not None and by_arrival > self.sfreq
        return None if is_played_fast else by_arrival

    @property
    def patience(self) -> float:
        """The seconds for which an intact stream may give no sample."""
        return max(_PATIENCE, self._bursts.seconds + _PATIENCE_AFTER_BURST)

    @property
    def stall_seconds(self) -> float:
        """The seconds without a sample after which the stream has stalled."""
        return max(STALL_SECONDS, self.patience)

    @property
    def lateness(self) -> float | None:
        """The seconds by which the samples that wait are late; None if none waits."""
        return self._lasting_lag() - self._least_lag if len(self._stamps) else None

    @property
    def _least_lag(self) -> float:
        if self.is_timed_by_arrival:
            return self._lag_of_arrivals.seconds
        return self._lag_of_stamps.seconds

    @property
    def _times(self) -> np.ndarray:
        return self._arrivals if self.is_timed_by_arrival else self._stamps

    def slot_at(self, time: float) -> int:
        """Return the slot of a time on the live clock that is near the present: (time - least lag) * sfreq."""
        return round((time - self._least_lag) * self.sfreq)

    def add(self, chunk: Chunk) -> None:
        self._stamp_watch.watch(chunk)
        burst = self._bursts.add(chunk)
        if burst:
            self._rate_of_stamps.add(burst.signal_time, burst.stamp)
            self._rate_of_arrivals.add(burst.signal_time, burst.arrived)
            self._fine_rate.add(burst.signal_time, burst.arrived)
            self.lasting_wrong_rate = self.lasting_wrong_rate or self._fine_rate.wrong_rate

        if not len(self._stamps):
            self._is_counter_overruled = False
        steps = 1 + chunk.n_lost
        if self._layout is None:
            steps[0] = 1  # the slots count from the first sample
        elif chunk.layout is not self._layout:
            # A new connection follows a loss, of a length that only the clock knows.
            steps[0] += 1
            self._is_counter_overruled = True
        self._layout = chunk.layout
        self._counter_wrap = chunk.counter_wrap
        self._samples = np.concatenate([self._samples, chunk.samples], axis=1)
        self._stamps = np.concatenate([self._stamps, chunk.stamps])
        self._steps = np.concatenate([self._steps, steps])
        self._arrivals = np.concatenate([self._arrivals, np.full(len(chunk.stamps), chunk.arrived)])

    def place(self, now: float) -> list[Piece]:
        """Return the samples whose slots are known by `now`."""
        pieces = []
        while len(self._stamps):
            self._overrule_counter()
            tolerance = self._jitter_tolerance()
            if self._is_counted:
                tolerance = min(_LENIENCE_IF_COUNTED * tolerance, _MOST_IF_COUNTED)
            is_on_time = self._lags(self._times) <= self._least_lag + tolerance
            has_come_in_time = self._lags(self._arrivals) <= self._lag_of_arrivals.seconds + _ON_TIME_BY_ARRIVAL
            ready = np.flatnonzero(is_on_time & has_come_in_time)
            catch_up = np.clip(_BURSTS_TO_CATCH_UP * self._bursts.seconds, *_CATCH_UP)
            if len(ready):
                # The samples before one that is on time were merely late.
                pieces += self._release(int(ready[-1]) + 1)
            elif now - self._arrivals[0] < catch_up:
                break
            elif is_on_time.any() and not self.is_timed_by_arrival:
                # Stamps that only count samples hide a silence.
                self._stamp_watch.is_trusted = False
            else:
                self._insert_loss()
        return pieces

    @property
    def _is_counted(self) -> bool:
        return self._counter_wrap > 0 and not self._is_counter_overruled

    def _jitter_tolerance(self) -> float:
        jitter = self._bursts.jitter(self.is_timed_by_arrival)
        return max(_ON_TIME, 1 / self.sfreq, min(_JITTERS_ON_TIME * jitter, MOST_JITTER))

    def _lags(self, times: np.ndarray) -> np.ndarray:
        """Return the lag of each waiting sample, by `times`: their stamps or their arrivals."""
        slots = self.n_slots - 1 + self._steps.cumsum()
        return np.asarray(times - slots / self.sfreq)

    def _lasting_lag(self) -> float:
        """Return the least lag of the waiting chunks' newest samples. A driver may have made up the others' stamps."""
        is_newest = np.diff(self._arrivals, append=np.inf) > 0
        return float(self._lags(self._times)[is_newest].min())

    def _overrule_counter(self) -> None:
        """Forget the counted losses among the waiting samples, if they would put the newest into the future."""
        n_counted = int((self._steps - 1).sum())
        counted_seconds = n_counted / self.sfreq
        if counted_seconds <= BRIDGED_SECONDS or self.n_slots < _SETTLING * self.sfreq:
            return
        seconds_early = self._least_lag - self._lags(self._times)[-1]
        margin = min(counted_seconds / 2, _MOST_IF_COUNTED)
        if seconds_early > max(margin, 2 * self._jitter_tolerance()):
            self._steps[:] = 1
            self._bursts.forget_lost(n_counted)
            self._is_counter_overruled = True

    def _first_after_loss(self, lasting_lag: float) -> int:
        """Return the first waiting sample that surely follows the loss: by its lag, or else the last of its burst."""
        is_at_that_lag = np.abs(self._lags(self._times) - lasting_lag) <= self._jitter_tolerance()
        first = int(is_at_that_lag.argmax())
        ends_burst = np.diff(self._times[first:], append=np.inf) >= 0.5 / self.sfreq
        return first + int(ends_burst.argmax())

    def _place_of_loss(self, latest: int) -> int | None:
        """Return the one waiting sample, up to `latest`, before which the counter or the stamps jump; else None."""
        counter_jumps = np.flatnonzero(self._steps[: latest + 1] > 1)
        if len(counter_jumps):
            return int(counter_jumps[0]) if len(counter_jumps) == 1 else None
        surplus = np.diff(self._stamps[: latest + 1], prepend=self._last_stamp) - 1 / self.sfreq
        uneven = np.flatnonzero(np.abs(surplus) > 0.5 / self.sfreq)
        if len(uneven) == 1 and abs(surplus[uneven[0]]) > _ON_TIME:
            return int(uneven[0])
        return None

    def _insert_loss(self) -> None:
        """Account for a lag that has lasted. Samples that may lie on either side of the loss become a part of it."""
        lasting_lag = self._lasting_lag()
        n_lost = round((lasting_lag - self._least_lag) * self.sfreq)
        if self._is_counted:
            in_whole_wraps = round(n_lost / self._counter_wrap) * self._counter_wrap
            if abs(in_whole_wraps - n_lost) <= self._jitter_tolerance() * self.sfreq:
                n_lost = in_whole_wraps
        latest = self._first_after_loss(lasting_lag)
        place = self._place_of_loss(latest)
        if place is None:
            place = 0
            n_lost += int(self._steps[:latest].sum())
            self._forget(latest)
        self._steps[place] += n_lost

    def _forget(self, n_samples: int) -> None:
        self._samples = self._samples[:, n_samples:]
        self._stamps = self._stamps[n_samples:]
        self._steps = self._steps[n_samples:]
        self._arrivals = self._arrivals[n_samples:]

    def _release(self, n_ready: int) -> list[Piece]:
        """Place the first `n_ready` waiting samples. Each loss among them begins a new piece."""
        newest = n_ready - 1
        stamp_lag = float(self._lags(self._stamps)[newest])
        arrival_lag = float(self._lags(self._arrivals)[newest])
        after_losses = np.flatnonzero(self._steps[:n_ready] > 1)
        starts = np.union1d([0], after_losses).tolist()
        stops = [*starts[1:], n_ready]
        pieces = []
        for start, stop in zip(starts, stops, strict=True):
            n_lost = int(self._steps[start]) - 1
            pieces.append(self._place_piece(self._samples[:, start:stop], n_lost))
        memory = float(np.clip(self._bursts.jitter(self.is_timed_by_arrival) / _USUAL_DRIFT, *_LAG_MEMORY))
        self._lag_of_stamps.note(self.n_slots, stamp_lag, memory * self.sfreq)
        self._lag_of_arrivals.note(self.n_slots, arrival_lag, memory * self.sfreq)
        self._last_stamp = float(self._stamps[newest])
        self._forget(n_ready)
        return pieces

    def _may_bridge(self, n_lost: int) -> bool:
        while self._bridges and self._bridges[0][0] < self.n_slots - _BRIDGE_MEMORY * self.sfreq:
            self._bridges.popleft()
        n_lately = n_lost + sum(length for _, length in self._bridges)
        return n_lost <= BRIDGED_SECONDS * self.sfreq and n_lately <= _MOST_BRIDGED * self.sfreq

    def _place_piece(self, samples: np.ndarray, n_lost: int) -> Piece:
        """Give slots to `samples`, (channels, samples), which follow `n_lost` lost ones.

        A straight line bridges a short loss, as it does when a file is read. A longer one, or one of many, stays a gap.
        """
        if n_lost and self._may_bridge(n_lost):
            self.n_bridged += n_lost
            self._bridges.append((self.n_slots, n_lost))
            bridge = np.linspace(self._last_sample, samples[:, 0], n_lost + 2, axis=1)[:, 1:-1]
            samples = np.concatenate([bridge, samples], axis=1)
        else:
            self.n_in_gaps += n_lost
            self.n_slots += n_lost
        piece = Piece(self.n_slots, samples)
        self.n_slots += samples.shape[1]
        self._last_sample = samples[:, -1]
        return piece
