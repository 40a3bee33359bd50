"""Judges whether a source's time stamps can be trusted."""

import numpy as np

from eegdl.live.sources.base import Chunk, Layout

# In seconds.
_CLOCK_TOLERANCE = 0.1  # by which stamps may run ahead of their arrival, or fall further behind it
_LONGEST_DELAY = 1.0  # from a stamp to its arrival, on a link that is in order
_LONGEST_BACKLOG = 3.0  # for which the delay may stay above its least
_LONGEST_STEP_BACK = 0.25  # from one stamp to the next
_LONGEST_STANDSTILL = 0.2  # for which chunks may arrive without a later stamp


class StampWatch:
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
