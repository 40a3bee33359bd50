"""Keeps the last seconds of a live signal, in constant memory."""

import numpy as np

from eegdl.live.timeline import Piece


def is_gap(eeg: np.ndarray) -> np.ndarray:
    """Mark the samples of `eeg`, (channels, samples), that lie in a gap: there, every channel is NaN."""
    return np.asarray(np.isnan(eeg).all(0))


class RecentSignal:
    """A ring buffer of `capacity` slots, with slot s in column s % capacity. end: the slot after the newest."""

    def __init__(self, n_channels: int, capacity: int) -> None:
        self.end = 0
        self._capacity = capacity
        self._ring = np.full((n_channels, capacity), np.nan, np.float32)

    def add(self, piece: Piece) -> None:
        end = piece.first + piece.samples.shape[1]
        gap = np.arange(max(self.end, piece.first - self._capacity), piece.first)
        self._ring[:, gap % self._capacity] = np.nan
        samples = piece.samples[:, -self._capacity :]
        slots = np.arange(end - samples.shape[1], end)
        with np.errstate(over="ignore"):
            self._ring[:, slots % self._capacity] = samples
        self.end = end

    def rescale(self, factor: float) -> None:
        self._ring *= factor

    def between(self, first: int, stop: int) -> np.ndarray:
        """Return (channels, slots), with NaN in a gap and wherever the ring holds nothing."""
        slots = np.arange(first, stop)
        samples = self._ring[:, slots % self._capacity]
        is_outside = (slots < self.end - self._capacity) | (slots >= self.end)
        samples[:, is_outside] = np.nan
        return samples

    def last(self, n_slots: int) -> np.ndarray:
        """Return the newest `n_slots` as (channels, slots), or fewer if there have not been so many."""
        return self.between(max(0, self.end - n_slots), self.end)
