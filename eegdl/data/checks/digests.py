"""Tells that two trials share samples, from short hashes that give none of them away.

A digest stands for a *piece*: 32 consecutive steps of one channel, scaled by the largest of them. With d_k as the
difference between the samples k + 1 and k of the piece, and M as a fixed odd number:

    level_k = round(1000 * pi * d_k / max|d|)
    digest = the sum over k = 0..31 of level_k * M^(k + 1), modulo 2^64

So it ignores offset and unit, and its 64 bits are far too few to recover the some 400 that went in. Filtering or
resampling changes it.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from eegdl.data.memory.large_arrays import release_pages

_STEPS = 32
_LARGEST_LEVEL = 1000 * np.pi  # irrational, so that the whole numbers of an EDF file do not fall on a rounding edge
_MULTIPLIERS = np.array([pow(0x9E3779B97F4A7C15, k + 1, 1 << 64) for k in range(_STEPS)], np.uint64)
_FEWEST_LEVEL_CHANGES = _STEPS * 2 // 3  # a piece with fewer is too plain to tell from others
_MOST_PIECES = 16  # of one channel of one trial
_VALUES_AT_ONCE = 1 << 14  # so many stay in the processor's cache
_PROBED_TRIALS = 8  # about so many show which channels carry a signal
PIECE_SAMPLES = _STEPS + 1
NO_DIGEST = np.uint64(0)


def _steps(signal: np.ndarray) -> np.ndarray:
    """Return the differences along the last axis, of the values as float32 holds them."""
    with np.errstate(all="ignore"):
        return np.diff(np.asarray(signal, np.float32).astype(float))


def _levels(steps: np.ndarray) -> np.ndarray:
    """Scale and round pieces (..., steps)."""
    with np.errstate(all="ignore"):
        scale = _LARGEST_LEVEL / np.abs(steps).max(-1, keepdims=True)
        return np.rint(steps * scale).astype(np.int64)


def digests(signal: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
    """Return (..., starts): the digest of the piece at each start of (..., samples), by default at every one.

    A piece that is too plain to tell apart gets `NO_DIGEST`.
    """
    if starts is None or signal.shape[-1] < PIECE_SAMPLES:
        starts = np.arange(signal.shape[-1] - _STEPS)
    pieces = signal[..., starts[:, None] + np.arange(PIECE_SAMPLES)]
    levels = _levels(_steps(pieces))
    is_varied = np.count_nonzero(np.diff(levels), axis=-1) >= _FEWEST_LEVEL_CHANGES
    return np.where(is_varied, levels.view(np.uint64) @ _MULTIPLIERS, NO_DIGEST)


def _sliding_digests(signal: np.ndarray) -> np.ndarray:
    """Return (..., pieces): the digests of all pieces of (..., samples), to look up among those that `digests` gave.

    Plain pieces are not told apart here. It is quickest on many rows at once.
    """
    steps = _steps(signal)
    n_pieces = max(0, signal.shape[-1] - _STEPS)
    sums = np.zeros((*signal.shape[:-1], n_pieces), np.uint64)
    if not n_pieces:
        return sums
    largest_steps = np.abs(steps)
    for width in (1, 2, 4, 8, 16):  # each pass doubles the width of a running maximum, up to `_STEPS`
        largest_steps = np.maximum(largest_steps[..., width:], largest_steps[..., :-width])
    with np.errstate(all="ignore"):
        scale = _LARGEST_LEVEL / largest_steps
        for k, multiplier in enumerate(_MULTIPLIERS):
            levels = np.rint(steps[..., k : k + n_pieces] * scale).astype(np.int64)
            sums += levels.view(np.uint64) * multiplier
    return sums


def digests_of_every_piece(data: np.ndarray, rows: list[int]) -> Iterator[np.ndarray]:
    """Yield the digests (rows, pieces) of all pieces of these rows, for each trial of (trials, channels, samples)."""
    batch_size = max(1, _VALUES_AT_ONCE // (len(rows) * data.shape[2]))
    for start in range(0, len(data), batch_size):
        yield from _sliding_digests(data[start : start + batch_size, rows])
        release_pages()


def spaced_digests(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the digests of the first piece of (..., samples), the last, and one every half second, up to 16.

    Any window that overlaps the trial holds one of them.
    """
    last_start = max(0, signal.shape[-1] - PIECE_SAMPLES)
    n_half_seconds = int(2 * last_start / sfreq)
    n_pieces = min(_MOST_PIECES, 2 + n_half_seconds)
    return digests(signal, np.linspace(0, last_start, n_pieces).astype(int))


def is_among(candidates: np.ndarray, sorted_digests: np.ndarray) -> np.ndarray:
    """Mark the candidates that are in `sorted_digests`. `NO_DIGEST` never is."""
    if not len(sorted_digests):
        return np.zeros(candidates.shape, bool)
    positions = np.searchsorted(sorted_digests, candidates) % len(sorted_digests)
    return np.asarray((sorted_digests[positions] == candidates) & (candidates != NO_DIGEST))


def rows_with_signal(data: np.ndarray, count: int, among: list[int] | None = None) -> list[int]:
    """Return the first `count` channels of (trials, channels, samples) that carry a signal in most trials.

    If too few do, silent ones follow. among: the rows to choose from; by default, all.
    """
    rows = among or list(range(data.shape[1]))
    stride = max(1, len(data) // _PROBED_TRIALS)
    first_digests = digests(data[::stride, rows, :PIECE_SAMPLES])
    is_silent = 2 * np.count_nonzero(first_digests, axis=(0, 2)) <= len(first_digests)
    silent_last = np.argsort(is_silent, kind="stable")
    return [rows[position] for position in silent_last[:count]]


def overlapping_pairs(data: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield pairs of trials of (trials, channels, samples) that share samples; enough to link all that do.

    The second trial of a pair begins within the first.
    """
    if len(data) < 2 or data.shape[2] < PIECE_SAMPLES or not data.shape[1]:
        return
    (row,) = rows_with_signal(data, 1)
    first_digests = digests(data[:, row, :PIECE_SAMPLES])[:, 0]
    trials_by_digest = np.argsort(first_digests, kind="stable")
    sorted_digests = first_digests[trials_by_digest]
    for trial, piece_digests in enumerate(digests_of_every_piece(data, [row])):
        matches = piece_digests[is_among(piece_digests, sorted_digests)]
        for other in trials_by_digest[np.searchsorted(sorted_digests, matches)].tolist():
            if other != trial:
                yield trial, other


def connected_groups(count: int, *pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """Return the group of each of `count` items, where the two items of any pair are in one group.

    Groups are numbered in order of their first members. This is union-find, with a group's first member as its root.
    """
    parents = list(range(count))

    def root(item: int) -> int:
        while parents[item] != item:
            parents[item] = parents[parents[item]]
            item = parents[item]
        return item

    for item, other in chain(*pairs):
        first_root, later_root = sorted((root(item), root(other)))
        parents[later_root] = first_root
    _, groups = np.unique([root(item) for item in range(count)], return_inverse=True)
    return groups
