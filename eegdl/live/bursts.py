"""Tells in what bursts a source's samples arrive, and how much their times jitter."""

from collections import deque
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from eegdl.live.sources.base import Chunk

_TOGETHER_SECONDS = 0.05  # chunks that arrive within so long are one burst
_LONGEST_SECONDS = 2.0  # of signal in a burst; any more is a backlog
_BURSTS_FOR_THE_SIZE = 8
_BURSTS_FOR_THE_JITTER = 20
_FEWEST_FOR_THE_JITTER = 4


class Burst(NamedTuple):
    """Samples that arrived together.

    signal_time: the seconds of signal up to its newest sample, with the losses that a counter has shown.
    stamp, arrived: that sample's.
    """

    n_samples: int
    signal_time: float
    stamp: float
    arrived: float


class Bursts:
    """Follows a source's latest bursts. seconds: the signal in a large one."""

    def __init__(self, sfreq: float) -> None:
        self.seconds = 0.0
        self._sfreq = sfreq
        self._latest = deque[Burst](maxlen=_BURSTS_FOR_THE_JITTER)
        self._newest_began = -np.inf
        self._signal_time = 0.0

    def add(self, chunk: Chunk) -> Burst | None:
        """Take in a chunk. If it begins a new burst, return the one before, which is now complete."""
        n_samples = len(chunk.stamps)
        self._signal_time += (n_samples + int(chunk.n_lost.sum())) / self._sfreq
        complete = None
        if chunk.arrived - self._newest_began < _TOGETHER_SECONDS:
            n_samples += self._latest.pop().n_samples
        else:
            complete = self._latest[-1] if self._latest else None
            self._newest_began = chunk.arrived
        stamp = float(chunk.stamps[-1]) if np.isfinite(chunk.stamps[-1]) else 0.0
        self._latest.append(Burst(n_samples, self._signal_time, stamp, chunk.arrived))

        sizes = sorted(burst.n_samples for burst in list(self._latest)[-_BURSTS_FOR_THE_SIZE:])
        upper_quartile = sizes[3 * len(sizes) // 4]
        self.seconds = min(upper_quartile / self._sfreq, _LONGEST_SECONDS)
        return complete

    def forget_lost(self, n_lost: int) -> None:
        """Take back lost samples that a counter has shown wrongly."""
        self._signal_time -= n_lost / self._sfreq
        self._latest[-1] = self._latest[-1]._replace(signal_time=self._signal_time)

    def jitter(self, by_arrival: bool) -> float:
        """Return the seconds by which one burst's lag usually differs from the next one's; 0 while there are few."""
        if len(self._latest) < _FEWEST_FOR_THE_JITTER:
            return 0.0
        lags = [(burst.arrived if by_arrival else burst.stamp) - burst.signal_time for burst in self._latest]
        return median(abs(after - before) for before, after in pairwise(lags))
