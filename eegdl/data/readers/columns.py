"""Telling what the unnamed columns of a table or an array hold."""

import numpy as np

CODES = "holds codes, not a signal"


def running_kind(values: np.ndarray) -> str | None:
    """`counter` or `clock`, from the first few hundred values of a column."""
    if len(values) < 50:
        return None
    steps = np.diff(values.astype(float))
    if np.mean(steps == 1) > 0.9 and values[0] < 1e11:
        return "counter"
    steady = np.all(steps >= 0) and np.mean(np.abs(steps - np.median(steps)) < np.median(steps) / 2) > 0.9
    return "clock" if steady or (1e9 < values[0] < 1e13 and 0 <= np.ptp(values) < 1e-4 * values[0]) else None


def holds_codes(values: np.ndarray) -> bool:
    """A few small whole numbers that seldom change: labels or triggers under a name that we do not know."""
    head = values[:2000][np.isfinite(values[:2000])]
    if np.any(head != head.round()):
        return False
    values = values[np.isfinite(values)]
    stepwise = len(values) > 100 and 0 < np.mean(values[1:] != values[:-1]) < 0.02
    return bool(
        stepwise and np.all(values == values.round()) and np.abs(values).max() < 40_000 and len(np.unique(values)) <= 64
    )
