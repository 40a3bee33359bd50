"""A recording's one clock says when each sample was taken, and which sample a marker's time means.

Times are seconds after the first sample. Samples lie on an even grid of *slots*, in which lost samples keep their
places, so that a window is the same number of slots anywhere. A *stretch* is a run of samples between two losses.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import listing

BRIDGED_SECONDS = 0.1  # a loss up to this length is filled in; a longer one is a gap
LONGEST_GAP = 10.0  # seconds of slots: a longer pause gets no more
_STAMP_PRECISION = 0.01  # seconds: time stamps measure a loss no closer
_TIE_BREAK = 1e-6  # slots: a time half-way between two slots goes to the later one
_LISTED_LOSSES = 5


class MissingSlots(NamedTuple):
    """How many slots of a range have no sample, and whether any of them lies in a gap."""

    n_slots: int
    in_gap: bool


@dataclass(frozen=True, eq=False)
class Clock:
    """Converts between a recording's samples, slots and seconds.

    anchors: the samples whose times are known. Between them, time runs evenly.
    times: the time of each anchor, in seconds.
    resumes: the first sample after each loss.
    lost: the seconds of each loss; NaN where the file's clock starts again.
    zero: what the file's own clock shows at the first sample, in seconds.
    ticks: the units of the file's own clock in one second.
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
        """Return the clock of evenly spaced samples, of which none was lost."""
        return cls(
            sfreq,
            n_samples,
            anchors=np.zeros(1, int),
            times=np.zeros(1),
            resumes=np.zeros(0, int),
            lost=np.zeros(0),
            zero=zero,
        )

    @classmethod
    def of_stretches(cls, sfreq: float, n_samples: int, firsts: np.ndarray, starts: np.ndarray) -> "Clock":
        """Return the clock of stretches that begin at the samples `firsts`, at the exact times `starts` in seconds.

        Stretches may follow each other without a loss. Those with no more than half a sample between them are joined.
        """
        lost = np.diff(starts) - np.diff(firsts) / sfreq
        is_loss = lost > 0.5 / sfreq
        begins_stretch = np.r_[True, is_loss]
        firsts = firsts[begins_stretch]
        starts = starts[begins_stretch] - starts[0]
        lasts = np.r_[firsts[1:], n_samples] - 1
        ends = starts + (lasts - firsts) / sfreq
        anchors = np.c_[firsts, lasts].ravel()
        times = np.c_[starts, ends].ravel()
        return cls(sfreq, n_samples, anchors, times, resumes=firsts[1:], lost=lost[is_loss])

    @cached_property
    def _empty_slots_before(self) -> np.ndarray:
        """For each stretch, the number of slots without a sample since the start of the recording."""
        seconds = np.minimum(np.nan_to_num(self.lost, nan=LONGEST_GAP), LONGEST_GAP)
        slots_of_each_loss = np.maximum(1, np.rint(seconds * self.sfreq))
        return np.r_[0, slots_of_each_loss.cumsum()].astype(int)

    @cached_property
    def _loss_starts(self) -> np.ndarray:
        """The first slot of each loss."""
        return self.resumes + self._empty_slots_before[:-1]

    @cached_property
    def _loss_stops(self) -> np.ndarray:
        """The slot after the last of each loss."""
        return self.resumes + self._empty_slots_before[1:]

    @cached_property
    def _anchor_slots(self) -> np.ndarray:
        return self.slots_of(self.anchors).astype(float)

    @cached_property
    def is_gap(self) -> np.ndarray:
        """Mark the losses that are too long to fill in, or whose length is not known."""
        return ~(self.lost <= BRIDGED_SECONDS + _STAMP_PRECISION)

    @property
    def n_slots(self) -> int:
        return self.n_samples + int(self._empty_slots_before[-1])

    @property
    def seconds(self) -> float:
        """The length of the recording, with its losses."""
        return float(self.time_of(self.n_slots))

    @property
    def restarts(self) -> bool:
        """Whether the file's clock starts again anywhere."""
        return bool(np.isnan(self.lost).any())

    def slots_of(self, samples: Any) -> np.ndarray:
        """Return the slot of each sample, which is given by its index in the file."""
        stretches = np.searchsorted(self.resumes, samples, "right")
        return np.asarray(samples + self._empty_slots_before[stretches])

    def time_of(self, slots: Any) -> np.ndarray:
        """Return the time of each slot in seconds. Outside the anchors, time runs on at `sfreq`."""
        anchor_slots = self._anchor_slots
        slots_outside = slots - np.clip(slots, anchor_slots[0], anchor_slots[-1])
        return np.interp(slots, anchor_slots, self.times) + slots_outside / self.sfreq

    def position(self, time: Any) -> np.ndarray:
        """Return the slot at `time`, with its fraction. This is the inverse of `time_of`."""
        seconds_outside = time - np.clip(time, self.times[0], self.times[-1])
        return np.interp(time, self.times, self._anchor_slots) + seconds_outside * self.sfreq

    def slot_at(self, time: float) -> int | None:
        """Return the slot nearest to `time`, or None in a gap.

        This is the one way from a marker's time to its place in the signal.
        """
        slot = round(float(self.position(time)) + _TIE_BREAK)
        if self.missing(slot, slot + 1).in_gap:
            return None
        return slot

    def missing(self, start: int, stop: int) -> MissingSlots:
        """Return what is missing of the slots from `start` up to `stop`."""
        first_touched = np.searchsorted(self._loss_stops, start, "right")
        touched = slice(first_touched, np.searchsorted(self._loss_starts, stop))
        overlaps = np.minimum(self._loss_stops[touched], stop) - np.maximum(self._loss_starts[touched], start)
        return MissingSlots(int(overlaps.sum()), bool(self.is_gap[touched].any()))

    def samples_at(self, start: int, stop: int) -> np.ndarray:
        """Return the index in the file of the sample in each slot from `start` up to `stop`.

        In a short loss it is a fraction between the two neighbouring samples, and in a gap it is NaN.
        """
        slots = np.arange(start, stop)
        n_losses_ended = np.searchsorted(self._loss_stops, slots, "right")
        n_losses_begun = np.searchsorted(self._loss_starts, slots, "right")
        samples = (slots - self._empty_slots_before[n_losses_ended]).astype(float)

        is_lost = n_losses_begun > n_losses_ended
        loss = n_losses_ended[is_lost]
        loss_start = self._loss_starts[loss]
        fraction = (slots[is_lost] - loss_start + 1) / (self._loss_stops[loss] - loss_start + 1)
        sample_before = self.resumes[loss] - 1
        samples[is_lost] = np.where(self.is_gap[loss], np.nan, sample_before + fraction)
        return samples

    def losses(self) -> list[tuple[float, float | None]]:
        """Return each loss's onset and length in seconds. The length is None where it is not known."""
        onsets = self.time_of(self._loss_starts - 1) + 1 / self.sfreq
        lengths = [None if np.isnan(seconds) else float(seconds) for seconds in self.lost]
        return list(zip(onsets.tolist(), lengths, strict=True))

    def describe_losses(self) -> str:
        """Return the losses in words, the longest first; empty if nothing was lost."""
        losses = self.losses()
        clauses = []

        measured = [(onset, seconds) for onset, seconds in losses if seconds]
        measured.sort(key=lambda loss: -loss[1])
        if measured:
            total = sum(seconds for _, seconds in measured)
            places = listing((f"{seconds:.3g} s at {onset:.1f} s" for onset, seconds in measured), _LISTED_LOSSES)
            clauses.append(f"{total:.3g} s ({total / self.seconds:.1%}) of its signal is missing: {places}")
            n_bridged = int(np.sum(~self.is_gap))
            if n_bridged:
                clauses.append(f"{n_bridged} loss(es) of up to {BRIDGED_SECONDS:g} s are filled in")

        restarts = [f"{onset:.1f} s" for onset, seconds in losses if seconds is None]
        if restarts:
            clauses.append(f"its clock runs backwards at {listing(restarts, _LISTED_LOSSES)}, which counts as a pause")
        return "; ".join(clauses)
