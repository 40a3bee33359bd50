"""Tells what the unnamed columns of a table or an array hold."""

from typing import Literal

import numpy as np

HOLDS_CODES = "holds codes, not a signal"  # a reason for leaving a column out
_LARGEST_CODE = 40_000
_MOST_CODES = 64


def names_or_blanks(names: list[str], n_channels: int) -> list[str]:
    """Return `names` if there is one for each channel, or else an empty name for each."""
    if len(names) == n_channels:
        return names
    return [""] * n_channels


def counter_or_clock(values: np.ndarray) -> Literal["counter", "clock"] | None:
    """Return which of the two a column is, if either, from its first few hundred values."""
    if len(values) < 50:
        return None
    steps = np.diff(values.astype(float))
    if np.mean(steps == 1) > 0.9 and values[0] < 1e11:  # larger values may be Unix time in milliseconds
        return "counter"
    if np.all(steps >= 0):
        typical_step = np.median(steps)
        if np.mean(np.abs(steps - typical_step) < typical_step / 2) > 0.9:
            return "clock"
    is_unix_time = 1e9 < values[0] < 1e13 and 0 <= np.ptp(values) < 1e-4 * values[0]  # in seconds or milliseconds
    return "clock" if is_unix_time else None


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == values.round()))


def holds_codes(values: np.ndarray) -> bool:
    """Return whether a column holds a few small whole numbers that seldom change.

    Those are labels or triggers under a name that we do not know.
    """
    head = values[:2000]
    if not _are_whole(head[np.isfinite(head)]):  # rules most signals out without a pass over all of them
        return False
    values = values[np.isfinite(values)]
    changes_seldom = len(values) > 100 and 0 < np.mean(values[1:] != values[:-1]) < 0.02
    if not changes_seldom or not _are_whole(values):
        return False
    return bool(np.abs(values).max() < _LARGEST_CODE and len(np.unique(values)) <= _MOST_CODES)
