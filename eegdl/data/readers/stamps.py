"""From a time stamp for each sample to a rate and a clock.

Stamps come late, and from Bluetooth headsets in bursts. So what counts is their lag behind an even clock: a lag that is
caught up again is jitter, and one that lasts is a loss.
"""

import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from eegdl.data.clock import LONGEST_GAP, Clock
from eegdl.errors import EegdlError

_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048])
_PAUSE_SECONDS = 0.5
_CATCH_UP_SECONDS = 15.0  # within which a late burst must have caught up
_ANCHOR_SECONDS = 10.0
_DAY = 86400.0
TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)$")


def no_rate(path: Path) -> EegdlError:
    return EegdlError(f"{path} states no sampling rate. Give it with --sfreq HZ.")


def written_time(cell: str) -> float:
    """The seconds of a date or a time of day; NaN for anything else."""
    if not re.match(r"\d{4}-", cell) and (clock := TIME_OF_DAY.search(cell)):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except ValueError:
        return float("nan")


def ticks_per_second(stamps: np.ndarray, header: str) -> float | None:
    """The stamps' unit, from their column's name or else from the rate that each unit would give."""
    for pattern, ticks in ((r"ms|msec|milli\w*", 1e3), (r"[uµμ]s|usec|micro\w*", 1e6), (r"s|sec\w*", 1.0)):
        if re.search(rf"[\s_(\[]({pattern})[)\]]?$", header, re.IGNORECASE):
            return ticks
    stamps = stamps[:200_000][np.isfinite(stamps[:200_000])]
    if len(stamps) < 3:
        return None
    stride = max(1, min(1000, len(stamps) // 4))  # across bursts
    steps = np.diff(stamps)
    step = (
        np.median(steps)
        if np.mean(np.abs(steps - np.median(steps)) < np.median(steps) / 2) > 0.8
        and np.median(steps) > np.mean(steps) / 9
        else np.median(np.diff(stamps[::stride])) / stride
    )
    if step == 1 and 0 <= stamps[0] < 1e11:  # a counter as likely as milliseconds
        return None
    return next((ticks for ticks in (1.0, 1e3, 1e6, 1e9) if step > 0 and 25 <= ticks / step < 25_000), None)


def _mended(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without missing or lone wild stamps, and running on past midnight. Also the samples where it started again."""
    steps = np.diff(seconds)
    wild = np.flatnonzero((np.abs(steps[:-1]) > 1) & (np.abs(steps[1:]) > 1) & (steps[:-1] * steps[1:] < 0)) + 1
    seconds[wild] = np.nan
    if not (known := np.isfinite(seconds)).all():
        index = np.flatnonzero(known)
        step = np.nanmedian(steps)
        absent = np.flatnonzero(~known)
        seconds[absent] = np.interp(absent, index, seconds[index]) + step * (absent - absent.clip(index[0], index[-1]))
    back = np.flatnonzero(np.diff(seconds) < -_PAUSE_SECONDS) + 1
    drops = seconds[back - 1] - seconds[back]
    midnight = (np.abs(drops - _DAY) < 600) & (seconds[back] < 600)
    if len(back):
        shifts = np.zeros(len(seconds))
        shifts[back] = np.where(midnight, _DAY, drops + LONGEST_GAP)
        seconds += shifts.cumsum()
    return seconds, back[~midnight]


def _lowest(lags: np.ndarray, size: int) -> np.ndarray:
    """The sample with the least lag in each whole block of `size`."""
    count = len(lags) // size
    return lags[: count * size].reshape(count, size).argmin(1) + size * np.arange(count)


def _pace(seconds: np.ndarray) -> tuple[float, int, bool] | None:
    """The seconds between samples, the samples in a block that outlasts any burst, and whether they come in bursts."""
    steps = np.diff(seconds)
    flowing = steps[steps <= max(2.5, float(np.quantile(steps, 0.9)))]
    if flowing.sum() <= 0:
        return None
    step = float(flowing.mean())
    typical = float(np.median(steps))
    regular = np.abs(steps - typical) < 0.55 * typical
    # Even, apart from losses and rounding.
    if regular.mean() > 0.8 and typical > step / 4 and np.quantile(steps, 0.001) > 0.45 * typical:
        means = np.array([part.mean() for part in np.array_split(steps[regular], max(1, int(regular.sum() // 2000)))])
        usual = np.quantile(means, 0.5, method="lower")
        return float(means[np.abs(means / usual - 1) < 1e-3].mean()), max(2, round(1 / typical)), False
    in_bursts = bool(np.mean(np.abs(steps) < 0.3 * step) > 0.45)
    burst = float(np.median(flowing[flowing > step])) if in_bursts and np.any(flowing > step) else 0.0
    size = max(2, round(max(1.0, 2.2 * burst) / step))
    for reach in (1, 1, 5):  # the earliest stamps of blocks lie on the true line
        points = _lowest(seconds - step * np.arange(len(seconds)), size)
        if len(points) > 4 * reach - 2:
            slopes = (seconds[points[reach:]] - seconds[points[:-reach]]) / (points[reach:] - points[:-reach])
            near = slopes[np.abs(slopes / step - 1) < 0.02] if reach > 1 else slopes
            step = float(np.median(near)) if len(near) and np.median(near) > 0 else step
    return step, size, in_bursts


def _least_ahead(lags: np.ndarray, size: int) -> np.ndarray:
    """The minimum over the next `size` to 2 * `size` samples."""
    blocks = np.pad(lags, (0, -len(lags) % size), constant_values=np.inf).reshape(-1, size)
    np.minimum.accumulate(blocks[:, ::-1], 1, out=blocks[:, ::-1])
    np.minimum(blocks[:-1], blocks[1:, :1].copy(), out=blocks[:-1])
    return blocks.ravel()[: len(lags)]


def _resumes(lags: np.ndarray, step: float, size: int) -> np.ndarray:
    """The samples before which the lag rises for good. Losses only raise it, so its falls measure the jitter."""
    falls = -np.diff(lags[_lowest(lags, size)])
    tolerance = 0.6 * step + 3 * float(np.quantile(np.r_[falls.clip(0), 0], 0.9))
    floor = _least_ahead(lags, max(size, round(_CATCH_UP_SECONDS / step)))
    rises = np.diff(floor)
    found = np.flatnonzero(rises > tolerance)
    delay = float(np.quantile(lags - floor, 0.99))
    # Just before a loss or the end, a late stamp has no chance to catch up.
    ends = np.r_[found[rises[found] > delay + tolerance], len(lags)]
    doubtful = ~np.isin(found, ends) & (ends[np.searchsorted(ends, found)] - found < size)
    return found[~doubtful] + 1


def _clock(seconds: np.ndarray, restarts: np.ndarray, pace: tuple[float, int, bool], sfreq: float) -> Clock:
    step, size, in_bursts = pace
    lags = seconds - step * np.arange(len(seconds))
    resumes = np.union1d(_resumes(lags, step, size), restarts).astype(int)
    anchors = []
    floors = list[np.ndarray]()
    lost = []
    for first, stop in zip(np.r_[0, resumes].tolist(), np.r_[resumes, len(lags)].tolist(), strict=True):
        length = (stop - first) // max(1, int((stop - first) * step / _ANCHOR_SECONDS))
        points = first + _lowest(lags[first:stop], length)
        least_lags = lags[np.r_[points[0], points, points[-1]]]
        lost.append(least_lags[0] - floors[-1][-1] if floors else 0.0)
        anchors.append(np.r_[first, points, stop - 1])
        floors.append(least_lags)
    samples, firsts = np.unique(np.concatenate(anchors), return_index=True)
    floor = np.concatenate(floors)[firsts]
    if not in_bursts:  # such stamps scatter to both sides of the true time
        some = np.arange(0, len(lags), max(1, len(lags) // 20_000))
        floor += np.median(lags[some] - np.interp(some, samples, floor))
    times = np.maximum.accumulate(floor + step * samples - 1e-3 * step * samples) + 1e-3 * step * samples
    seconds_lost = np.where(np.isin(resumes, restarts), np.nan, np.maximum(lost[1:], step))
    return Clock(sfreq, len(lags), samples, times - times[0], resumes, seconds_lost, float(times[0]))


def _measured(seconds: np.ndarray, step: float) -> tuple[float, bool]:
    """The rate, and whether it is certain."""
    steps = np.diff(seconds)
    rate = 1 / step
    usual = float(_USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()])
    if np.mean(np.abs(steps - step) < 0.01 * step) > 0.8 and np.quantile(steps, 0.001) > 0.9 * step:
        return (float(round(rate)) if abs(rate - round(rate)) < 1e-4 * rate else rate), True
    if abs(rate / usual - 1) < 0.01:
        return usual, True
    average = steps[np.abs(steps) <= _PAUSE_SECONDS].mean() if np.any(np.abs(steps) <= _PAUSE_SECONDS) else 0
    return float(round(1 / average if abs(average / step - 1) < 0.05 else rate)), False


def stamped_clock(
    path: Path,
    stamps: np.ndarray,
    ticks: float | None,
    warnings: list[str],
    *,
    stated: float | None = None,
    given: float | None = None,
    usual: float | None = None,
) -> Clock:
    """A rate that the file has `stated` wins; then steady stamps; then `--sfreq`; then the device's `usual` one."""
    known = np.isfinite(stamps)
    start = float(stamps[known.argmax()]) if known.any() else 0.0
    mended = _mended((stamps - start) / ticks) if ticks and known.sum() > 2 and np.any(known[1:] & known[:-1]) else None
    if mended is None or ticks is None or (pace := _pace(mended[0])) is None:
        if not (sfreq := stated or given or usual):
            raise no_rate(path)
        return Clock.even(sfreq, len(stamps))
    measured, certain = _measured(mended[0], pace[0])
    sfreq = stated or (measured if certain else None) or given or usual or measured
    if not (stated or certain or given or usual):
        warnings.append(
            f"it states no rate; its uneven time stamps give {sfreq:g} Hz on average. If that is wrong, give --sfreq"
        )
    elif abs(measured / sfreq - 1) > 0.02:
        warnings.append(f"it is read at {sfreq:g} Hz, but its time stamps give {measured:g} Hz: samples may be missing")
    clock = _clock(*mended, pace, sfreq)
    return replace(clock, zero=clock.zero + start / ticks, ticks=ticks)


def counted_clock(counter: np.ndarray, sfreq: float) -> Clock:
    """From a packet counter that steps by one and wraps around, where there are no stamps."""
    index = np.flatnonzero(np.isfinite(counter))
    values = counter[index].astype(float)
    if len(index) < 2 or values.max() >= 1 << 24:  # beyond what float32 counts
        return Clock.even(sfreq, len(counter))
    extra = (np.diff(values) - np.diff(index)) % (np.ptp(values) + 1)
    jumps = np.flatnonzero((extra > 0) & (np.diff(values) != 0))
    firsts = np.r_[0, index[jumps + 1]]
    return Clock.of_stretches(sfreq, len(counter), firsts, (firsts + np.r_[0, extra[jumps].cumsum()]) / sfreq)
