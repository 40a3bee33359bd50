"""Counts lost samples by the numbers of a source's packets."""

import numpy as np

_MOST_PACKETS = 100  # from which the counter's habits are learnt
_FEWEST_PACKETS = 8
# The shares of those packets that must have the usual step, and the usual size.
_USUAL_STEP_SHARE = 0.6
_USUAL_SIZE_SHARE = 0.8
_LARGEST_NUMBER = 2**40


def _usual(values: np.ndarray, least_share: float) -> int:
    """Return the value that at least this share of `values` have; 0 if there is none."""
    if len(values) < _FEWEST_PACKETS:
        return 0
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]) if counts.max() >= least_share * len(values) else 0


class PacketCounter:
    """Learns how many samples share a packet's number, and by what step that rises. A larger step is a loss.

    A counter without such habits, as one that is constant or random, shows no loss.

    wrap: after how many numbers it starts again. If that is not known, or proves wrong, the range that it has
    gone through stands in.
    """

    def __init__(self, wrap: int | None = None) -> None:
        self._wrap = wrap
        self._is_wrap_confirmed = False
        self._last_step_back = 0
        self._last_number: int | None = None
        self._n_in_last_packet = 0
        # Of the latest packets.
        self._steps = np.zeros(0, np.int64)
        self._sizes = np.zeros(0, np.int64)
        self._usual_step = 0
        self._usual_size = 0
        # Of the numbers that usual steps have joined, so that a garbled one does not count.
        self._lowest = _LARGEST_NUMBER
        self._highest = -_LARGEST_NUMBER

    @property
    def _is_counting(self) -> bool:
        return self._usual_step > 0 and self._usual_size > 0

    @property
    def samples_in_wrap(self) -> int:
        """The length of the shortest loss that would not show; 0 if the wrap is not known, or nothing is counted."""
        is_stuck = self._n_in_last_packet > 2 * self._usual_size
        if self._wrap is None or not self._is_counting or is_stuck:
            return 0
        return self._wrap // self._usual_step * self._usual_size

    def count_lost(self, packet_numbers: np.ndarray) -> np.ndarray:
        """Take each sample's packet number, and return how many samples are missing before each, (samples,)."""
        numbers = np.nan_to_num(packet_numbers).clip(-_LARGEST_NUMBER, _LARGEST_NUMBER).astype(np.int64)
        n_lost = np.zeros(len(numbers), int)
        if not len(numbers):
            return n_lost
        steps = np.diff(numbers, prepend=numbers[0] if self._last_number is None else self._last_number)
        self._last_number = int(numbers[-1])
        starts = np.flatnonzero(steps)  # of the new packets
        if not len(starts):
            self._n_in_last_packet += len(numbers)
            return n_lost
        sizes = np.diff(starts, prepend=-self._n_in_last_packet)  # of the packet before each
        self._n_in_last_packet = len(numbers) - int(starts[-1])

        self._learn(steps[starts], sizes, numbers[starts])
        if self._is_counting:
            n_packets = np.ceil(self._unwrapped(steps[starts], numbers[starts]) / self._usual_step)
            n_lost[starts] = np.maximum(n_packets - 1, 0) * self._usual_size
        return n_lost

    def _learn(self, steps: np.ndarray, sizes: np.ndarray, numbers: np.ndarray) -> None:
        n_kept = max(_MOST_PACKETS, len(steps))
        self._steps = np.concatenate([self._steps, steps])[-n_kept:]
        self._sizes = np.concatenate([self._sizes, sizes])[-n_kept:]
        self._usual_step = _usual(self._steps, _USUAL_STEP_SHARE)
        self._usual_size = _usual(self._sizes, _USUAL_SIZE_SHARE)
        if not self._is_counting:
            return
        reached = numbers[steps == self._usual_step]
        if len(reached):
            self._lowest = min(self._lowest, int(reached.min()) - self._usual_step)
            self._highest = max(self._highest, int(reached.max()))
        for step in steps[steps < 0].tolist():
            self._check_wrap(step)

    def _check_wrap(self, step_back: int) -> None:
        """Give up the stated wrap if the counter never keeps to it, but goes back twice by the same other amount."""
        if self._wrap is None or self._is_wrap_confirmed:
            return
        if step_back % self._wrap <= self._usual_step:
            self._is_wrap_confirmed = True
        elif step_back == self._last_step_back:
            self._wrap = None
        self._last_step_back = step_back

    def _unwrapped(self, steps: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the `steps` that led to `numbers`, with each step back taken as one across the wrap."""
        if self._wrap is not None:
            return steps % self._wrap
        up_to_the_highest = np.maximum(self._highest - (numbers - steps), 0)
        from_the_lowest = np.maximum(numbers - self._lowest, 0)
        return np.where(steps > 0, steps, up_to_the_highest + self._usual_step + from_the_lowest)
