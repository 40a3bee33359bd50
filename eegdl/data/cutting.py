"""Cutting one recording into trials."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegdl import limits
from eegdl.data.checks.amplitudes import finite_trials, has_stray_nan
from eegdl.data.checks.digests import PIECE, digests, linked, overlaps
from eegdl.data.electrodes.channels import match_channels
from eegdl.data.memory.cache import cached, content_key
from eegdl.data.memory.large_arrays import allocate, release_pages
from eegdl.data.options import ReadOptions
from eegdl.data.preprocessing.resampling import resample
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.trials import Origin, Trials
from eegdl.errors import EegdlError

_MOST_FILLED = 0.1  # of a trial's samples
_IN_GAP = "in a gap of the recording"


class Place(NamedTuple):
    """Where a trial lies, in slots of the recording's clock. fault: why it is dropped."""

    cue: Marker
    at: int  # the cue's slot
    start: int
    block: int
    fault: str = ""


def _in_continuous(recording: Recording, cues: Sequence[Marker], tmin: float, length: int) -> Iterator[Place]:
    """A stretch gives as many windows as fit. Those, and trials that overlap, form one block."""
    clock = recording.clock
    block = -1
    end = -np.inf
    for cue in cues:
        if (at := clock.slot_at(cue.onset)) is None:
            yield Place(cue, 0, 0, block, _IN_GAP)
            continue
        first = at + round(tmin * clock.sfreq)
        block += first >= end
        count = (round(float(clock.position(cue.onset + cue.span))) - first) // length if cue.span else 1
        if count < 1:
            yield Place(cue, at, first, block, "labelled for less than the window")
        for k in range(count):
            onset = float(clock.time_of(clock.position(cue.onset) + k * length)) if k else cue.onset
            yield Place(Marker(onset, cue.name), at + k * length, first + k * length, block)
            end = first + (k + 1) * length


def _in_epochs(recording: Recording, cues: Sequence[Marker], window: tuple[float, float], length: int) -> list[Place]:
    assert recording.epoch
    tmin, samples = recording.epoch
    sfreq = recording.sfreq
    offset = round(window[0] * sfreq) - round(tmin * sfreq)
    if offset < 0 or offset + length > samples:
        raise EegdlError(
            f"{recording.name}: the window {window[0]:g} to {window[1]:g} s lies outside its trials, which span "
            f"{tmin:g} to {tmin + samples / sfreq:g} s. Change --window."
        )
    epochs = [round((cue.onset + tmin) * sfreq / samples) for cue in cues]
    return [
        Place(cue, epoch * samples - round(tmin * sfreq), epoch * samples + offset, epoch)
        for cue, epoch in zip(cues, epochs, strict=True)
    ]


def _fault(recording: Recording, start: int, length: int) -> str:
    clock = recording.clock
    if start < 0 or start + length > clock.n_slots:
        return "reaching outside the recording"
    filled, in_gap = clock.missing(start, start + length)
    if in_gap or filled > _MOST_FILLED * length:
        return _IN_GAP if in_gap else f"with over {_MOST_FILLED:.0%} of their samples lost"
    first, last = clock.time_of(np.array([start, start + length - 1])).tolist()
    if any(begin < last and end > first for begin, end in recording.breaks):
        return "touching a pause or a stretch marked bad"
    return ""


def window_length(recording: Recording, window: tuple[float, float]) -> int:
    if (length := round((window[1] - window[0]) * recording.sfreq)) < 2:
        raise EegdlError(f"The window {window[0]:g} to {window[1]:g} s holds no samples: START must lie before STOP.")
    return length


def find_places(
    recording: Recording, cues: Sequence[Marker], window: tuple[float, float], keep_rejected: bool
) -> list[Place]:
    """Where each trial lies, without reading any."""
    length = window_length(recording, window)
    rejected = [] if keep_rejected else recording.rejected

    def fault(place: Place) -> str:
        spurned = any(begin <= place.cue.onset <= end for begin, end in rejected)
        found = place.fault or _fault(recording, place.start, length)
        return found or ("marked as rejected (see data.keep_rejected)" if spurned else "")

    if recording.epoch:
        places = _in_epochs(recording, cues, window, length)
    else:
        places = list(_in_continuous(recording, list({cue[:3]: cue for cue in cues}.values()), window[0], length))
    return [place._replace(fault=fault(place)) for place in places]


def _stack(recording: Recording, starts: list[int], length: int, rows: list[int], cache: bool) -> np.ndarray:
    """Read each stretch on its own, so that the whole recording is never in memory. What lies before it is NaN."""
    shape = len(starts), len(rows), length
    if 4 * np.prod(shape, dtype=float) > limits.TRIAL_BYTES:
        raise EegdlError(
            f"{recording.name}: trials of {shape} exceed {limits.TRIAL_BYTES >> 30} GiB. Shorten --window."
        )
    pieces = (recording.fetch(s, s + length, rows) if s >= 0 else np.full(shape[1:], np.nan) for s in starts)
    if cache and recording.path.is_file():
        files = dict.fromkeys([recording.path.resolve(), *(file.resolve() for file in recording.sources)])
        settings = recording.part, starts, length, rows, recording.scale, recording.clock.n_slots
        return cached(content_key(files, settings), shape, pieces)
    data = allocate(shape)
    with np.errstate(over="ignore"):
        for trial, piece in zip(data, pieces, strict=True):
            trial[:] = piece
    return data


def _baseline(
    recording: Recording, places: list[Place], seconds: float, rows: list[int], cache: bool
) -> np.ndarray | None:
    seconds = min(seconds, -recording.epoch[0]) if recording.epoch else seconds
    length = int(seconds * recording.sfreq)
    if seconds < 0.5 or any(marker.span for marker in recording.markers) or not recording.markers:
        return None
    starts = [place.at - length if place.at <= recording.clock.n_slots else -1 for place in places]
    return _stack(recording, starts, length, rows, cache)


def _cue_digest(recording: Recording, place: Place) -> np.uint64:
    """Of the first live channel at the cue, or at an epoch's start: neither moves with the window or the channels."""
    start, length = (place.block * recording.epoch[1], recording.epoch[1]) if recording.epoch else (place.at, PIECE)
    inside = start >= 0 and start + PIECE <= recording.clock.n_slots and length >= PIECE
    rows = recording.fetch(start, start + PIECE, recording.rows) if inside else np.zeros((0, PIECE))
    return np.uint64(next((digest for row in rows for digest in digests(row) if digest), 0))


def around(
    recording: Recording, onset: float, window: tuple[float, float], channels: Sequence[str], sfreq: float
) -> np.ndarray | None:
    """The signal around one cue at the rate `sfreq`; None if any of it is missing."""
    length = int(np.ceil((window[1] - window[0]) * recording.sfreq)) + 2
    (place,) = _in_continuous(recording, [Marker(onset, UNKNOWN)], window[0], length)
    if place.fault or _fault(recording, place.start, length):
        return None
    piece = recording.fetch(place.start, place.start + length, match_channels(channels, recording.names))
    piece = piece if recording.sfreq == sfreq else resample(piece, recording.sfreq, sfreq)
    return piece[:, : int((window[1] - window[0]) * sfreq) + 1] if np.isfinite(piece).all() else None


def _despite_nan(data: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Mark the trials to keep. NaN in all channels is a gap; in some, a model may fill it in."""
    if options.fills is False:
        return finite_trials(data)
    if options.is_for_decoding:
        return np.array([np.isfinite(trial).all(1).any() for trial in data])
    return ~has_stray_nan(data)


def cut(
    recording: Recording,
    cues: Sequence[Marker],
    window: tuple[float, float],
    channels: Sequence[str],
    options: ReadOptions,
    cache: bool = False,
) -> tuple[Trials | None, Counter[str]]:
    """Return the trials, if any is left, and the number dropped for each cause."""
    places = find_places(recording, cues, window, options.keep_rejected)
    try:
        rows = match_channels(channels, recording.names)
    except EegdlError as error:
        raise EegdlError(f"{recording.name}: {error}") from error
    dropped = Counter(place.fault for place in places if place.fault)
    numbers = [i for i, place in enumerate(places) if not place.fault]
    if not (places := [places[i] for i in numbers]):
        return None, dropped
    data = _stack(recording, [place.start for place in places], window_length(recording, window), rows, cache)
    blocks = np.array([place.block for place in places])
    if recording.epoch:
        pairs = ((blocks[a], blocks[b]) for a, b in overlaps(data))
        blocks = linked(recording.n_samples // recording.epoch[1], pairs, iter(recording.overlaps))[blocks]
    sliding = not recording.epoch and len(places) > 50 and blocks[0] == blocks[-1]  # their pieces tell them apart
    origin = Origin.of(
        len(places),
        file=recording.name,
        subject=recording.subject,
        session=recording.session,
        run=recording.run,
        trial=numbers,
        onset=[place.cue.onset for place in places],
        block=blocks,
        bad="\n".join(recording.bad_channels),
        cue=np.array([0 if sliding else _cue_digest(recording, place) for place in places], np.uint64),
    )
    labels = np.array(["" if place.cue.name == UNKNOWN else place.cue.name for place in places])
    baseline = _baseline(recording, places, options.baseline, rows, cache)
    trials = Trials(data, labels, recording.sfreq, tuple(channels), origin, tmin=window[0], baseline=baseline)
    is_kept = _despite_nan(data, options)
    release_pages()
    dropped += Counter({"holding NaN": int(np.sum(~is_kept))})
    return (trials[is_kept] if is_kept.any() else None), dropped
