"""Cutting one recording into trials."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegdl import limits
from eegdl.data.cache import allocate, cached, content_key
from eegdl.data.channels import match_channels
from eegdl.data.checks import finite_trials
from eegdl.data.digests import PIECE, digests, linked, overlaps
from eegdl.data.known import GRAZ_REJECTED, GRAZ_UNKNOWN
from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.trials import Origin, Trials, resample
from eegdl.errors import EegdlError

_DEFAULT_WINDOW = (0.5, 3.5)
_REJECTION_LEAD = 4.0  # seconds: the mark stands at the trial's start, 2 or 3 s before its cue


class _Place(NamedTuple):
    cue: Marker
    start: int
    block: int


def default_window(recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]]) -> tuple[float, float]:
    """A known set's window, or all that epochs share, or else 0.5-3.5 s, less where cues come faster."""
    if known := [recording.window for recording in recordings if recording.window]:
        return max(start for start, _ in known), min(stop for _, stop in known)
    if spans := [(r.epoch[0], r.epoch[0] + r.epoch[1] / r.sfreq) for r in recordings if r.epoch]:
        start, stop = max(start for start, _ in spans), min(stop for _, stop in spans)
        return (0.0 if start < 0 and stop >= 1 else start), stop
    room = [cue.span for marks in cues for cue in marks if cue.span]
    room = room or [gap for marks in cues for gap in np.diff([cue.onset for cue in marks]) if gap > 0]
    least = np.floor(10 * np.quantile(room, 0.1) + 1e-6) / 10 if room else np.inf
    return _DEFAULT_WINDOW if least >= _DEFAULT_WINDOW[1] else (0.5 if least >= 2 else 0.0, max(float(least), 0.5))


def _places(recording: Recording, cues: Sequence[Marker], tmin: float, length: int) -> Iterator[_Place]:
    """A stretch gives as many windows as fit. Those, and trials that overlap, form one block."""
    sfreq, block, end = recording.sfreq, -1, -np.inf
    for cue in cues:
        first = round(cue.onset * sfreq + 1e-6) + round(tmin * sfreq)
        block += first >= end
        count = (round((cue.onset + cue.span) * sfreq) - first) // length if cue.span else 1
        for k in range(max(count, 1)):
            name = cue.name if count > 0 else ""
            yield _Place(Marker(cue.onset + k * length / sfreq, name), first + k * length, block)
        end = first + count * length if count > 0 else end


def _fault(recording: Recording, place: _Place, length: int, rejected: Sequence[float]) -> str | None:
    start, stop = place.start / recording.sfreq, (place.start + length - 1) / recording.sfreq
    if not place.cue.name:
        return "labelled for less than the window"
    if place.start < 0 or place.start + length > recording.n_samples:
        return "reaching outside the recording"
    if any(begin < stop and end > start for begin, end in recording.breaks):
        return "touching a pause or a stretch marked bad"
    if any(0 <= place.cue.onset - onset <= _REJECTION_LEAD for onset in rejected):
        return "marked as rejected (see data.keep_rejected)"
    return None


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
        return cached(content_key(files, (recording.part, starts, length, rows, recording.scale)), shape, pieces)
    data = allocate(shape)
    with np.errstate(over="ignore"):
        for trial, piece in zip(data, pieces, strict=True):
            trial[:] = piece
    return data


def _baseline(
    recording: Recording, places: list[_Place], seconds: float, rows: list[int], cache: bool
) -> np.ndarray | None:
    seconds = min(seconds, -recording.epoch[0]) if recording.epoch else seconds
    length = int(seconds * recording.sfreq)
    if seconds < 0.5 or any(marker.span for marker in recording.markers) or not recording.markers:
        return None
    starts = [round(place.cue.onset * recording.sfreq + 1e-6) - length for place in places]
    return _stack(recording, [s if s + length <= recording.n_samples else -1 for s in starts], length, rows, cache)


def _cue_digest(recording: Recording, place: _Place) -> np.uint64:
    """Of the first live channel at the cue, or at an epoch's start: neither moves with the window or the channels."""
    start = round(place.cue.onset * recording.sfreq + 1e-6)
    start, length = (place.block * recording.epoch[1], recording.epoch[1]) if recording.epoch else (start, PIECE)
    inside = start >= 0 and start + PIECE <= recording.n_samples and length >= PIECE
    found = digests(recording.fetch(start, start + PIECE, recording.rows)) if inside else np.zeros(0, np.uint64)
    return np.uint64(next(iter(found[found > 0]), 0))


def around(
    recording: Recording, onset: float, window: tuple[float, float], channels: Sequence[str], sfreq: float
) -> np.ndarray | None:
    """The signal around one cue at the rate `sfreq`; None if any of it is missing."""
    (place,) = _places(recording, [Marker(onset, UNKNOWN)], window[0], 1)
    length = int(np.ceil((window[1] - window[0]) * recording.sfreq)) + 2
    if _fault(recording, place, length, []):
        return None
    piece = recording.fetch(place.start, place.start + length, match_channels(channels, recording.names))
    piece = piece if recording.sfreq == sfreq else resample(piece, recording.sfreq, sfreq)
    return piece[:, : int((window[1] - window[0]) * sfreq) + 1] if np.isfinite(piece).all() else None


def cut(
    recording: Recording,
    cues: Sequence[Marker],
    window: tuple[float, float],
    channels: Sequence[str],
    options: ReadOptions,
    cache: bool = False,
) -> tuple[Trials | None, Counter[str]]:
    """Return the trials, if any is left, and the number dropped for each cause."""
    sfreq, length = recording.sfreq, round((window[1] - window[0]) * recording.sfreq)
    if length < 2:
        raise EegdlError(f"The window {window[0]:g} to {window[1]:g} s holds no samples: START must lie before STOP.")
    if recording.epoch:
        tmin, samples = recording.epoch
        offset = round(window[0] * sfreq) - round(tmin * sfreq)
        if offset < 0 or offset + length > samples:
            raise EegdlError(
                f"{recording.name}: the window {window[0]:g} to {window[1]:g} s lies outside its trials, which span "
                f"{tmin:g} to {tmin + samples / sfreq:g} s. Change --window."
            )
        epochs = [round((cue.onset + tmin) * sfreq / samples) for cue in cues]
        places = [_Place(cue, epoch * samples + offset, epoch) for cue, epoch in zip(cues, epochs, strict=True)]
    else:
        places = list(_places(recording, list(dict.fromkeys(cues)), window[0], length))
    try:
        rows = match_channels(channels, recording.names)
    except EegdlError as error:
        raise EegdlError(f"{recording.name}: {error}") from error
    screened = GRAZ_UNKNOWN in recording.events and not options.keep_rejected
    rejected = [marker.onset for marker in recording.markers if screened and marker.name == GRAZ_REJECTED]
    faults = [_fault(recording, place, length, rejected) for place in places]
    dropped, numbers = Counter(filter(None, faults)), [i for i, fault in enumerate(faults) if not fault]
    places = [places[i] for i in numbers]
    if not places:
        return None, dropped
    data = _stack(recording, [place.start for place in places], length, rows, cache)
    blocks = np.array([place.block for place in places])
    if recording.epoch:
        pairs = ((blocks[a], blocks[b]) for a, b in overlaps(data))
        blocks = linked(recording.n_samples // recording.epoch[1], pairs, iter(recording.overlaps))[blocks]
    origin = Origin.of(
        len(places),
        file=recording.name,
        subject=recording.subject,
        session=recording.session,
        run=recording.run,
        trial=numbers,
        onset=[place.cue.onset for place in places],
        block=blocks,
        cue=np.array([_cue_digest(recording, place) for place in places], np.uint64),
    )
    labels = np.array(["" if place.cue.name == UNKNOWN else place.cue.name for place in places])
    baseline = _baseline(recording, places, options.baseline, rows, cache)
    trials = Trials(data, labels, sfreq, tuple(channels), origin, tmin=window[0], baseline=baseline)
    finite = finite_trials(data)
    dropped += Counter({"holding NaN": int(np.sum(~finite))})
    return (trials[finite] if finite.any() else None), dropped
