"""Telling that two trials share samples, from short hashes that give none of them away.

A digest stands for 32 consecutive steps of one channel, scaled by the largest of them. So it ignores offset and unit,
and its 64 bits are far too few to recover the some 400 that went in. Filtering or resampling changes it.
"""

from collections.abc import Iterator

import numpy as np

from eegdl.data.memory.large_arrays import release_pages

_STEPS = 32
_LEVELS = 1000 * np.pi  # irrational, so that the whole numbers of an EDF file do not fall on a rounding edge
_MULTIPLIERS = np.array([pow(0x9E3779B97F4A7C15, k + 1, 1 << 64) for k in range(_STEPS)], np.uint64)
_MOST_PIECES = 16
_VALUES_AT_ONCE = 1 << 14  # so many stay in the cache
PIECE = _STEPS + 1  # samples
NONE = np.uint64(0)


def _steps(rows: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.diff(np.asarray(rows, np.float32).astype(float))


def _levels(steps: np.ndarray) -> np.ndarray:
    """Scale and round pieces (..., steps)."""
    with np.errstate(all="ignore"):
        return np.rint(steps * (_LEVELS / np.abs(steps).max(-1, keepdims=True))).astype(np.int64)


def digests(rows: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
    """The digest of the piece at each start of (..., samples); `NONE` where a piece is too plain to tell apart."""
    if starts is None or rows.shape[-1] < PIECE:
        starts = np.arange(rows.shape[-1] - _STEPS)
    levels = _levels(_steps(rows[..., starts[:, None] + np.arange(PIECE)]))
    varied = np.count_nonzero(np.diff(levels), axis=-1) >= _STEPS * 2 // 3
    return np.where(varied, levels.view(np.uint64) @ _MULTIPLIERS, NONE)


def every_digest(rows: np.ndarray) -> np.ndarray:
    """Of all pieces of (..., samples), to look up among those that `digests` gave. It is quickest on many rows."""
    steps = _steps(rows)
    count = max(0, rows.shape[-1] - _STEPS)
    found = np.zeros((*rows.shape[:-1], count), np.uint64)
    if not count:
        return found
    largest = np.abs(steps)
    for reach in (1, 2, 4, 8, 16):
        largest = np.maximum(largest[..., reach:], largest[..., :-reach])
    with np.errstate(all="ignore"):
        scale = _LEVELS / largest
        for k, multiplier in enumerate(_MULTIPLIERS):
            found += np.rint(steps[..., k : k + count] * scale).astype(np.int64).view(np.uint64) * multiplier
    return found


def of_every_piece(data: np.ndarray, rows: list[int]) -> Iterator[np.ndarray]:
    """Yield `every_digest` of these rows for each trial of (trials, channels, samples)."""
    size = max(1, _VALUES_AT_ONCE // (len(rows) * data.shape[2]))
    for start in range(0, len(data), size):
        yield from every_digest(data[start : start + size, rows])
        release_pages()


def spaced_digests(rows: np.ndarray, sfreq: float) -> np.ndarray:
    """The first piece, the last, and one every half second: any window that overlaps the trial holds one of them."""
    last = max(0, rows.shape[-1] - PIECE)
    return digests(rows, np.linspace(0, last, min(_MOST_PIECES, 2 + int(2 * last / sfreq))).astype(int))


def contained(found: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Mark the digests that are in the sorted array `among`."""
    if not len(among):
        return np.zeros(found.shape, bool)
    return np.asarray((among[np.searchsorted(among, found) % len(among)] == found) & (found != NONE))


def telling_rows(data: np.ndarray, count: int, among: list[int] | None = None) -> list[int]:
    """The first channels of (trials, channels, samples) that carry a signal in most trials."""
    rows = among or list(range(data.shape[1]))
    some = digests(data[:: max(1, len(data) // 8), rows, :PIECE])
    is_silent = 2 * np.count_nonzero(some, axis=(0, 2)) <= len(some)
    return [rows[place] for place in np.argsort(is_silent, kind="stable")[:count]]


def overlaps(data: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield pairs of trials of (trials, channels, samples) that share samples; enough to link all that do."""
    if len(data) < 2 or data.shape[2] < PIECE or not data.shape[1]:
        return
    (row,) = telling_rows(data, 1)
    heads = digests(data[:, row, :PIECE])[:, 0]
    order = np.argsort(heads, kind="stable")
    ordered = heads[order]
    for i, pieces in enumerate(of_every_piece(data, [row])):
        for j in order[np.searchsorted(ordered, pieces[contained(pieces, ordered)])].tolist():
            if j != i:
                yield i, j


def linked(count: int, *pairs: Iterator[tuple[int, int]]) -> np.ndarray:
    """Number the groups that `pairs` join, in order of their first members."""
    first = list(range(count))

    def root(i: int) -> int:
        while first[i] != i:
            first[i] = first[first[i]]
            i = first[i]
        return i

    for a, b in (pair for source in pairs for pair in source):
        low, high = sorted((root(a), root(b)))
        first[high] = low
    return np.unique([root(i) for i in range(count)], return_inverse=True)[1]
