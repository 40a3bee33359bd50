"""A recording's one clock: when each sample was taken, and which sample a marker's time means.

Times are seconds after the first sample. Samples lie on an even grid of *slots*, in which lost samples keep their
places, so that a window is the same number of slots anywhere.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eegdl.errors import listing

BRIDGED_SECONDS = 0.1  # a loss up to this length is filled in; a longer one is a gap
LONGEST_GAP = 10.0  # seconds of slots: a longer pause gets no more


@dataclass(frozen=True, eq=False)
class Clock:
    """Stretches of evenly spaced samples. Between the samples `anchors`, taken at `times`, time runs evenly.

    resumes: the first sample after each loss. lost: its seconds; NaN where the file's clock starts again.
    zero: what the file's own clock shows at the first sample, in seconds, and ticks: its units in a second.
    """

    sfreq: float
    n_samples: int
    anchors: np.ndarray
    times: np.ndarray
    resumes: np.ndarray
    lost: np.ndarray
    zero: float = 0.0
    ticks: float = 1.0

    @classmethod
    def even(cls, sfreq: float, n_samples: int, zero: float = 0.0) -> "Clock":
        return cls(sfreq, n_samples, np.zeros(1, int), np.zeros(1), np.zeros(0, int), np.zeros(0), zero)

    @classmethod
    def of_stretches(cls, sfreq: float, n_samples: int, firsts: np.ndarray, starts: np.ndarray) -> "Clock":
        """From each stretch's first sample and its exact time. Stretches may follow each other without a loss."""
        lost = np.diff(starts) - np.diff(firsts) / sfreq
        kept = np.r_[True, lost > 0.5 / sfreq]
        firsts = firsts[kept]
        starts = starts[kept] - starts[0]
        lasts = np.r_[firsts[1:], n_samples] - 1
        anchors = np.c_[firsts, lasts].ravel()
        times = np.c_[starts, starts + (lasts - firsts) / sfreq].ravel()
        return cls(sfreq, n_samples, anchors, times, firsts[1:], lost[kept[1:]])

    @cached_property
    def _shifts(self) -> np.ndarray:
        """The slots that are missing before each stretch."""
        seconds = np.minimum(np.nan_to_num(self.lost, nan=LONGEST_GAP), LONGEST_GAP)
        return np.r_[0, np.maximum(1, np.rint(seconds * self.sfreq)).cumsum()].astype(int)

    @cached_property
    def _holes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each loss's first slot, and the slot after its last."""
        return self.resumes + self._shifts[:-1], self.resumes + self._shifts[1:]

    @cached_property
    def _anchor_slots(self) -> np.ndarray:
        return self.slots_of(self.anchors).astype(float)

    @cached_property
    def is_gap(self) -> np.ndarray:
        """Mark the losses that are too long to fill in."""
        return ~(self.lost <= BRIDGED_SECONDS + 0.01)  # stamps measure a loss no closer

    @property
    def n_slots(self) -> int:
        return self.n_samples + int(self._shifts[-1])

    @property
    def seconds(self) -> float:
        return float(self.time_of(self.n_slots))

    @property
    def restarts(self) -> bool:
        return bool(np.isnan(self.lost).any())

    def slots_of(self, samples: Any) -> np.ndarray:
        return np.asarray(samples + self._shifts[np.searchsorted(self.resumes, samples, "right")])

    def time_of(self, slots: Any) -> np.ndarray:
        known = self._anchor_slots
        return np.interp(slots, known, self.times) + (slots - np.clip(slots, known[0], known[-1])) / self.sfreq

    def position(self, time: Any) -> np.ndarray:
        """The slot at `time`, with its fraction."""
        beyond = time - np.clip(time, self.times[0], self.times[-1])
        return np.interp(time, self.times, self._anchor_slots) + beyond * self.sfreq

    def slot_at(self, time: float) -> int | None:
        """The one way from a marker's time to its place in the signal. A time in a gap has none."""
        slot = round(float(self.position(time)) + 1e-6)
        return None if self.missing(slot, slot + 1)[1] else slot

    def missing(self, start: int, stop: int) -> tuple[int, bool]:
        """How many of these slots have no sample, and whether any lies in a gap."""
        begins, ends = self._holes
        hit = slice(np.searchsorted(ends, start, "right"), np.searchsorted(begins, stop))
        return int((np.minimum(ends[hit], stop) - np.maximum(begins[hit], start)).sum()), bool(self.is_gap[hit].any())

    def samples_at(self, start: int, stop: int) -> np.ndarray:
        """The sample in each slot: a fraction between its neighbours in a short loss, and NaN in a gap."""
        begins, ends = self._holes
        slots = np.arange(start, stop)
        passed = np.searchsorted(ends, slots, "right")
        samples = (slots - self._shifts[passed]).astype(float)
        inside = np.searchsorted(begins, slots, "right") > passed
        hole = passed[inside]
        share = (slots[inside] - begins[hole] + 1) / (ends[hole] - begins[hole] + 1)
        samples[inside] = np.where(self.is_gap[hole], np.nan, self.resumes[hole] - 1 + share)
        return samples

    def losses(self) -> list[tuple[float, float | None]]:
        """When each loss begins, and its seconds; None where they are not known."""
        onsets = self.time_of(self._holes[0] - 1) + 1 / self.sfreq
        return [(float(t), None if np.isnan(s) else float(s)) for t, s in zip(onsets, self.lost, strict=True)]

    def describe_losses(self) -> str:
        """In words; empty if nothing was lost."""
        losses = self.losses()
        parts = []
        if known := sorted(((at, seconds) for at, seconds in losses if seconds), key=lambda loss: -loss[1]):
            total = sum(seconds for _, seconds in known)
            short = int(np.sum(~self.is_gap))
            places = listing((f"{seconds:.3g} s at {at:.1f} s" for at, seconds in known), 5)
            parts.append(f"{total:.3g} s ({total / self.seconds:.1%}) of its signal is missing: {places}")
            if short:
                parts.append(f"{short} loss(es) of up to {BRIDGED_SECONDS:g} s are filled in")
        if unknown := [f"{at:.1f} s" for at, seconds in losses if seconds is None]:
            parts.append(f"its clock runs backwards at {listing(unknown, 5)}, which counts as a pause")
        return "; ".join(parts)
