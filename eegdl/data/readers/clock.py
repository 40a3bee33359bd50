"""The sampling rate of a file that has only time stamps."""

import re
from pathlib import Path

import numpy as np

from eegdl.errors import EegdlError

_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048])
_PAUSE_SECONDS = 0.5


def no_rate(path: Path) -> EegdlError:
    return EegdlError(f"{path} states no sampling rate. Give it with --sfreq HZ.")


def _ticks_per_second(stamps: np.ndarray, header: str) -> float | None:
    for pattern, ticks in ((r"ms|msec|milli\w*", 1e3), (r"[uµμ]s|usec|micro\w*", 1e6), (r"s|sec\w*", 1.0)):
        if re.search(rf"[\s_(\[]({pattern})[)\]]?$", header, re.IGNORECASE):
            return ticks
    step = np.median(np.diff(stamps[:: max(1, min(50, len(stamps) // 4))])) / max(1, min(50, len(stamps) // 4))
    if step == 1 and stamps[0] < 1e11:  # a counter as likely as milliseconds
        return None
    return next((ticks for ticks in (1.0, 1e3, 1e6, 1e9) if step > 0 and 25 <= ticks / step < 25_000), None)


def pauses(seconds: np.ndarray) -> np.ndarray:
    """The samples after which the clock jumps."""
    return np.flatnonzero(np.abs(np.diff(seconds)) > _PAUSE_SECONDS)


def read_clock(stamps: np.ndarray, header: str) -> tuple[float | None, bool, np.ndarray]:
    """Return the rate (None if the stamps give none), whether it is certain, and the stamps in seconds."""
    known = np.flatnonzero(np.isfinite(stamps))
    ticks = _ticks_per_second(stamps[known], header) if len(known) > 2 else None
    if ticks is None:
        return None, False, np.zeros(0)
    seconds = np.interp(np.arange(len(stamps)), known, stamps[known] - stamps[known[0]]) / ticks
    steps = np.delete(np.diff(seconds), pauses(seconds))
    if len(steps) < len(stamps) / 2 or steps.sum() <= 0:
        return None, False, np.zeros(0)
    rate = float(1 / steps.mean())
    usual = float(_USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()])
    if np.ptp(steps) < 0.02 / rate:
        return (float(round(rate)) if abs(rate - round(rate)) < 1e-4 * rate else rate), True, seconds
    return (usual, True, seconds) if abs(rate / usual - 1) < 0.01 else (float(round(rate)), False, seconds)
