"""Derives a rate and a clock from a time stamp for each sample.

Stamps come late, and from Bluetooth headsets in bursts. So what counts is their lag behind an even clock,

    lag[i] = seconds[i] - step * i,

for sample i and the `step` in seconds between samples. A lag that is caught up again is jitter, and one that lasts is
a loss.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegdl.data.clock import LONGEST_GAP, Clock
from eegdl.errors import EegdlError

_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048])
_TICKS_OF_UNITS = {r"ms|msec|milli\w*": 1e3, r"[uµμ]s|usec|micro\w*": 1e6, r"s|sec\w*": 1.0}
_PAUSE_SECONDS = 0.5
_CATCH_UP_SECONDS = 15.0  # within which a late burst must have caught up
_ANCHOR_SECONDS = 10.0  # between the samples at which a clock is tied to the stamps
_DAY_SECONDS = 86400.0
_MIDNIGHT_SECONDS = 600  # by which a step back may miss a whole day, and still be the change of date


class _Pace(NamedTuple):
    """How the stamps advance."""

    step: float  # seconds between samples
    block_size: int  # samples in a block that outlasts any burst
    in_bursts: bool


class _Timing(NamedTuple):
    """Stamps that are fit to build a clock from."""

    seconds: np.ndarray  # of each sample, finite and without long steps back
    restarts: np.ndarray  # the samples at which the file's clock started again
    pace: _Pace


def no_rate_error(path: Path) -> EegdlError:
    return EegdlError(f"{path} states no sampling rate. Give it with --sfreq HZ.")


def _typical_step(stamps: np.ndarray) -> float:
    """Return the median step of steady stamps. Uneven ones are measured over long strides, across their bursts."""
    steps = np.diff(stamps)
    median = np.median(steps)
    if np.mean(np.abs(steps - median) < median / 2) > 0.8 and median > np.mean(steps) / 9:
        return median
    stride = max(1, min(1000, len(stamps) // 4))
    return np.median(np.diff(stamps[::stride])) / stride


def ticks_per_second(stamps: np.ndarray, header: str) -> float | None:
    """Return the stamps' unit, from their column's name or else from the rate that each unit would give."""
    for pattern, ticks in _TICKS_OF_UNITS.items():
        if re.search(rf"[\s_(\[]({pattern})[)\]]?$", header, re.IGNORECASE):
            return ticks
    stamps = stamps[:200_000]
    stamps = stamps[np.isfinite(stamps)]
    if len(stamps) < 3:
        return None
    step = _typical_step(stamps)
    if step == 1 and 0 <= stamps[0] < 1e11:  # a counter as likely as milliseconds
        return None
    for ticks in (1.0, 1e3, 1e6, 1e9):
        if step > 0 and 25 <= ticks / step < 25_000:  # in Hz: a factor of 1000, so only one unit fits
            return ticks
    return None


def _fill_bad_stamps(seconds: np.ndarray) -> None:
    """Interpolate missing stamps in place, and lone wild ones: those that jump over a second away and back."""
    steps = np.diff(seconds)
    step_before = steps[:-1]
    step_after = steps[1:]
    is_wild = (np.abs(step_before) > 1) & (np.abs(step_after) > 1) & (step_before * step_after < 0)
    seconds[np.flatnonzero(is_wild) + 1] = np.nan
    is_known = np.isfinite(seconds)
    if is_known.all():
        return
    known = np.flatnonzero(is_known)
    absent = np.flatnonzero(~is_known)
    step = np.nanmedian(steps)
    samples_beyond_ends = absent - absent.clip(known[0], known[-1])
    seconds[absent] = np.interp(absent, known, seconds[known]) + step * samples_beyond_ends


def _undo_steps_back(seconds: np.ndarray) -> np.ndarray:
    """Make the stamps run on, in place, past midnight and past restarts. Return the samples of the restarts."""
    after_step_back = np.flatnonzero(np.diff(seconds) < -_PAUSE_SECONDS) + 1
    drops = seconds[after_step_back - 1] - seconds[after_step_back]
    is_midnight = (np.abs(drops - _DAY_SECONDS) < _MIDNIGHT_SECONDS) & (seconds[after_step_back] < _MIDNIGHT_SECONDS)
    if len(after_step_back):
        shifts = np.zeros(len(seconds))
        shifts[after_step_back] = np.where(is_midnight, _DAY_SECONDS, drops + LONGEST_GAP)
        seconds += shifts.cumsum()
    return after_step_back[~is_midnight]


def _lags(seconds: np.ndarray, step: float) -> np.ndarray:
    return seconds - step * np.arange(len(seconds))


def _earliest_in_blocks(lags: np.ndarray, block_size: int) -> np.ndarray:
    """Return the sample with the least lag in each whole block."""
    n_blocks = len(lags) // block_size
    blocks = lags[: n_blocks * block_size].reshape(n_blocks, block_size)
    return blocks.argmin(1) + block_size * np.arange(n_blocks)


def _even_step(regular_steps: np.ndarray) -> float:
    """Return the mean step, over those runs of some 2000 steps whose mean is within 0.1% of the median run's."""
    n_runs = max(1, len(regular_steps) // 2000)
    means = np.array([run.mean() for run in np.array_split(regular_steps, n_runs)])
    median = np.quantile(means, 0.5, method="lower")
    return float(means[np.abs(means / median - 1) < 1e-3].mean())


def _refined_step(seconds: np.ndarray, step: float, block_size: int) -> float:
    """Improve a rough step to the median slope between the blocks' earliest stamps, which lie on the true line."""
    for blocks_apart in (1, 1, 5):
        earliest = _earliest_in_blocks(_lags(seconds, step), block_size)
        if len(earliest) <= 4 * blocks_apart - 2:
            continue
        starts = earliest[:-blocks_apart]
        ends = earliest[blocks_apart:]
        slopes = (seconds[ends] - seconds[starts]) / (ends - starts)
        if blocks_apart > 1:
            slopes = slopes[np.abs(slopes / step - 1) < 0.02]
        if len(slopes) and np.median(slopes) > 0:
            step = float(np.median(slopes))
    return step


def _pace(seconds: np.ndarray) -> _Pace | None:
    """Return how the stamps advance, or None if they do not."""
    steps = np.diff(seconds)
    longest_step = max(2.5, float(np.quantile(steps, 0.9)))
    steps_without_pauses = steps[steps <= longest_step]
    if steps_without_pauses.sum() <= 0:
        return None
    mean_step = float(steps_without_pauses.mean())
    median_step = float(np.median(steps))
    is_regular = np.abs(steps - median_step) < 0.55 * median_step
    # Even, apart from losses and rounding.
    if is_regular.mean() > 0.8 and median_step > mean_step / 4 and np.quantile(steps, 0.001) > 0.45 * median_step:
        return _Pace(_even_step(steps[is_regular]), max(2, round(1 / median_step)), in_bursts=False)

    in_bursts = bool(np.mean(np.abs(steps) < 0.3 * mean_step) > 0.45)
    block_seconds = 1.0
    if in_bursts and np.any(steps_without_pauses > mean_step):
        between_bursts = float(np.median(steps_without_pauses[steps_without_pauses > mean_step]))
        block_seconds = max(block_seconds, 2.2 * between_bursts)
    block_size = max(2, round(block_seconds / mean_step))
    return _Pace(_refined_step(seconds, mean_step, block_size), block_size, in_bursts)


def _timing(stamps: np.ndarray, first_stamp: float, ticks: float) -> _Timing | None:
    """Mend the stamps, as seconds after the first. Return None if too few are known, or if they do not advance."""
    is_known = np.isfinite(stamps)
    if is_known.sum() <= 2 or not np.any(is_known[1:] & is_known[:-1]):
        return None
    seconds = (stamps - first_stamp) / ticks
    _fill_bad_stamps(seconds)
    restarts = _undo_steps_back(seconds)
    pace = _pace(seconds)
    if pace is None:
        return None
    return _Timing(seconds, restarts, pace)


def _least_lag_ahead(lags: np.ndarray, n_samples: int) -> np.ndarray:
    """Return for each sample the least lag over the next `n_samples` to 2 * `n_samples`."""
    blocks = np.pad(lags, (0, -len(lags) % n_samples), constant_values=np.inf).reshape(-1, n_samples)
    np.minimum.accumulate(blocks[:, ::-1], 1, out=blocks[:, ::-1])  # up to the end of its own block
    np.minimum(blocks[:-1], blocks[1:, :1].copy(), out=blocks[:-1])  # and over all of the next
    return blocks.ravel()[: len(lags)]


def _samples_after_losses(lags: np.ndarray, pace: _Pace) -> np.ndarray:
    """Return the samples before which the lag rises for good. Losses only raise it, so its falls measure the jitter."""
    falls = -np.diff(lags[_earliest_in_blocks(lags, pace.block_size)])
    jitter = float(np.quantile(np.r_[falls.clip(0), 0], 0.9))
    tolerance = 0.6 * pace.step + 3 * jitter
    floor = _least_lag_ahead(lags, max(pace.block_size, round(_CATCH_UP_SECONDS / pace.step)))
    rises = np.diff(floor)
    candidates = np.flatnonzero(rises > tolerance)
    longest_delay = float(np.quantile(lags - floor, 0.99))
    # Just before a certain loss or the end, a late stamp has no chance to catch up.
    ends = np.r_[candidates[rises[candidates] > longest_delay + tolerance], len(lags)]
    samples_to_next_end = ends[np.searchsorted(ends, candidates)] - candidates
    is_doubtful = ~np.isin(candidates, ends) & (samples_to_next_end < pace.block_size)
    return candidates[~is_doubtful] + 1


def _build_clock(timing: _Timing, sfreq: float) -> Clock:
    """Return a clock that follows the floor of the lag within each stretch between losses.

    An anchor at sample i has the time floor[i] + step * i. A loss lasts as long as the floor rises across it.
    """
    step = timing.pace.step
    lags = _lags(timing.seconds, step)
    resumes = np.union1d(_samples_after_losses(lags, timing.pace), timing.restarts).astype(int)
    stretch_anchors = []
    stretch_floors: list[np.ndarray] = []
    rises = []
    for first, stop in zip([0, *resumes.tolist()], [*resumes.tolist(), len(lags)], strict=True):
        n_blocks = max(1, int((stop - first) * step / _ANCHOR_SECONDS))
        earliest = first + _earliest_in_blocks(lags[first:stop], (stop - first) // n_blocks)
        least_lags = lags[np.r_[earliest[0], earliest, earliest[-1]]]  # held level out to both ends
        if stretch_floors:
            rises.append(least_lags[0] - stretch_floors[-1][-1])
        stretch_anchors.append(np.r_[first, earliest, stop - 1])
        stretch_floors.append(least_lags)
    anchors, first_occurrences = np.unique(np.concatenate(stretch_anchors), return_index=True)
    floor = np.concatenate(stretch_floors)[first_occurrences]
    if not timing.pace.in_bursts:  # such stamps scatter to both sides of the true time
        probed = np.arange(0, len(lags), max(1, len(lags) // 20_000))
        floor += np.median(lags[probed] - np.interp(probed, anchors, floor))
    least_advance = 1e-3 * step * anchors  # keeps the times rising strictly
    times = np.maximum.accumulate(floor + step * anchors - least_advance) + least_advance
    seconds_lost = np.where(np.isin(resumes, timing.restarts), np.nan, np.maximum(rises, step))
    return Clock(sfreq, len(lags), anchors, times - times[0], resumes, seconds_lost, float(times[0]))


def _measured_rate(timing: _Timing) -> tuple[float, bool]:
    """Return the rate in Hz, and whether it is certain: from steady stamps, or within 1% of a usual rate."""
    step = timing.pace.step
    steps = np.diff(timing.seconds)
    rate = 1 / step
    is_steady = np.mean(np.abs(steps - step) < 0.01 * step) > 0.8 and np.quantile(steps, 0.001) > 0.9 * step
    if is_steady:
        if abs(rate - round(rate)) < 1e-4 * rate:
            rate = float(round(rate))
        return rate, True
    nearest_usual = float(_USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()])
    if abs(rate / nearest_usual - 1) < 0.01:
        return nearest_usual, True
    steps_without_pauses = steps[np.abs(steps) <= _PAUSE_SECONDS]
    if len(steps_without_pauses):
        mean_step = steps_without_pauses.mean()
        if abs(mean_step / step - 1) < 0.05:
            rate = 1 / mean_step
    return float(round(rate)), False


def stamped_clock(
    path: Path,
    stamps: np.ndarray,
    ticks: float | None,
    warnings: list[str],
    *,
    stated: float | None = None,
    from_user: float | None = None,
    usual: float | None = None,
) -> Clock:
    """Return the clock of `stamps`, which count `ticks` a second. Without usable stamps, it is an even one.

    A rate that the file has `stated` wins; then steady stamps; then `--sfreq`, `from_user`; then the device's `usual`
    one; then uneven stamps.
    """
    is_known = np.isfinite(stamps)
    first_stamp = float(stamps[is_known.argmax()]) if is_known.any() else 0.0
    timing = _timing(stamps, first_stamp, ticks) if ticks else None
    if timing is None or ticks is None:
        sfreq = stated or from_user or usual
        if not sfreq:
            raise no_rate_error(path)
        return Clock.even(sfreq, len(stamps))

    measured, is_certain = _measured_rate(timing)
    certain_rate = measured if is_certain else None
    sfreq = stated or certain_rate or from_user or usual
    if not sfreq:
        sfreq = measured
        warnings.append(
            f"it states no rate; its uneven time stamps give {sfreq:g} Hz on average. If that is wrong, give --sfreq"
        )
    elif abs(measured / sfreq - 1) > 0.02:
        warnings.append(f"it is read at {sfreq:g} Hz, but its time stamps give {measured:g} Hz: samples may be missing")
    clock = _build_clock(timing, sfreq)
    return replace(clock, zero=clock.zero + first_stamp / ticks, ticks=ticks)


def counted_clock(counter: np.ndarray, sfreq: float) -> Clock:
    """Return the clock of a packet counter that steps by one and wraps around, for files without stamps."""
    known = np.flatnonzero(np.isfinite(counter))
    values = counter[known].astype(float)
    if len(known) < 2 or values.max() >= 1 << 24:  # beyond what float32 counts
        return Clock.even(sfreq, len(counter))
    period = np.ptp(values) + 1
    n_lost = (np.diff(values) - np.diff(known)) % period
    jumps = np.flatnonzero((n_lost > 0) & (np.diff(values) != 0))
    first_samples = np.r_[0, known[jumps + 1]]
    n_lost_before = np.r_[0, n_lost[jumps].cumsum()]
    return Clock.of_stretches(sfreq, len(counter), first_samples, (first_samples + n_lost_before) / sfreq)
