"""Finds a stream's losses in the channels that its maker sends beside the EEG."""

from collections.abc import Sequence

import numpy as np

from eegdl.live.sources.base import Chunk
from eegdl.live.sources.counter import PacketCounter

_COUNTER = "counter"
# A flag's name, and its values for a measured sample and for a made-up one: Emotiv's, and the Unicorn's.
_FLAGS = {"interpolate": (0, 1), "interpolated": (0, 1), "validation": (1, 0)}


class StatusChannels:
    """Reads a stream's counter, and its flag for samples that were made up in place of lost ones, if it has them.

    names: the source's own, for all its channels.
    """

    def __init__(self, names: Sequence[str]) -> None:
        rows = {name.strip().lower(): row for row, name in enumerate(names)}
        self._counter_row = rows.get(_COUNTER)
        self._counter = PacketCounter()
        self._flag = next(((rows[name], *values) for name, values in _FLAGS.items() if name in rows), None)
        self._is_flag_in_use = False  # once it has called a sample measured
        self._n_lost_since_last = 0  # after the last sample that was passed on

    def _is_made_up(self, samples: np.ndarray) -> np.ndarray:
        if self._flag is None:
            return np.zeros(samples.shape[1], bool)
        row, measured, made_up = self._flag
        self._is_flag_in_use |= bool(np.any(samples[row] == measured))
        return np.asarray(samples[row] == made_up) & self._is_flag_in_use

    def with_losses(self, chunk: Chunk) -> Chunk | None:
        """Return the chunk's measured samples, each with the number of those lost before it; None if it has none."""
        n_lost = chunk.n_lost
        if self._counter_row is not None:
            n_lost = self._counter.count_lost(chunk.samples[self._counter_row])
        kept = np.flatnonzero(~self._is_made_up(chunk.samples))
        slots = self._n_lost_since_last + np.cumsum(1 + n_lost)  # from the last sample that was passed on
        if not len(kept):
            self._n_lost_since_last = int(slots[-1])
            return None
        self._n_lost_since_last = int(slots[-1] - slots[kept[-1]])
        n_lost = np.diff(slots[kept], prepend=0) - 1
        return chunk._replace(samples=chunk.samples[:, kept], stamps=chunk.stamps[kept], n_lost=n_lost)
