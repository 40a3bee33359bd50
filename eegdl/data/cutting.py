"""Cuts one recording into trials: finds where each lies, drops those that cannot be used, and reads the rest."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegdl import limits
from eegdl.data.checks.amplitudes import finite_trials, has_stray_nan
from eegdl.data.checks.digests import NO_DIGEST, PIECE_SAMPLES, connected_groups, digests, overlapping_pairs
from eegdl.data.electrodes.channels import match_channels
from eegdl.data.memory.cache import cached, content_key
from eegdl.data.memory.large_arrays import allocate, release_pages
from eegdl.data.options import ReadOptions
from eegdl.data.own_code import own_code_digest
from eegdl.data.preprocessing.resampling import resample
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.trials import Origin, Trials
from eegdl.errors import EegdlError

_MOST_FILLED_SHARE = 0.1  # of a trial's samples
_SHORTEST_BASELINE = 0.5  # seconds
_MANY_WINDOWS = 50  # more trials than this, all in one block, are taken for sliding windows
_FLOAT32_BYTES = 4
_IN_GAP = "in a gap of the recording"


class Place(NamedTuple):
    """Where a trial lies, in slots of the recording's clock."""

    cue: Marker
    cue_slot: int
    start: int
    block: int  # in a recording of epochs, the epoch's number
    fault: str = ""  # why the trial is dropped; empty if it is kept


def _places_in_continuous(recording: Recording, cues: Sequence[Marker], tmin: float, length: int) -> Iterator[Place]:
    """Yield the places of windows of `length` slots that start `tmin` seconds after their cues.

    A labelled stretch gives as many windows as fit. Those, and trials that overlap, form one block.
    """
    clock = recording.clock
    block = -1
    previous_stop = -np.inf
    for cue in cues:
        cue_slot = clock.slot_at(cue.onset)
        if cue_slot is None:
            yield Place(cue, 0, 0, block, _IN_GAP)
            continue
        start = cue_slot + round(tmin * clock.sfreq)
        if start >= previous_stop:
            block += 1

        n_windows = 1
        if cue.span:
            stretch_stop = round(float(clock.position(cue.onset + cue.span)))
            n_windows = (stretch_stop - start) // length
        if n_windows < 1:
            yield Place(cue, cue_slot, start, block, "labelled for less than the window")
        for number in range(n_windows):
            shift = number * length
            onset = cue.onset
            if number > 0:
                onset = float(clock.time_of(clock.position(cue.onset) + shift))
            yield Place(Marker(onset, cue.name), cue_slot + shift, start + shift, block)
            previous_stop = start + shift + length


def _places_in_epochs(
    recording: Recording, cues: Sequence[Marker], window: tuple[float, float], length: int
) -> list[Place]:
    """Return the place of `window` in each cue's epoch, or refuse a window that reaches outside the epochs."""
    epoch = recording.epoch
    assert epoch
    sfreq = recording.sfreq
    cue_in_epoch = -round(epoch.tmin * sfreq)
    start_in_epoch = cue_in_epoch + round(window[0] * sfreq)
    if start_in_epoch < 0 or start_in_epoch + length > epoch.n_samples:
        raise EegdlError(
            f"{recording.name}: the window {window[0]:g} to {window[1]:g} s lies outside its trials, which span "
            f"{epoch.tmin:g} to {epoch.tmin + epoch.n_samples / sfreq:g} s. Change --window."
        )
    places = []
    for cue in cues:
        number = round((cue.onset + epoch.tmin) * sfreq / epoch.n_samples)
        epoch_start = number * epoch.n_samples
        places.append(Place(cue, epoch_start + cue_in_epoch, epoch_start + start_in_epoch, block=number))
    return places


def _signal_fault(recording: Recording, start: int, length: int) -> str:
    """Return why the signal in these slots cannot be used; empty if it can."""
    clock = recording.clock
    if start < 0 or start + length > clock.n_slots:
        return "reaching outside the recording"
    missing = clock.missing(start, start + length)
    if missing.in_gap:
        return _IN_GAP
    if missing.n_slots > _MOST_FILLED_SHARE * length:
        return f"with over {_MOST_FILLED_SHARE:.0%} of their samples lost"
    first_time, last_time = clock.time_of(np.array([start, start + length - 1])).tolist()
    if any(begin < last_time and end > first_time for begin, end in recording.breaks):
        return "touching a pause or a stretch marked bad"
    return ""


def _is_rejected(recording: Recording, cue: Marker) -> bool:
    return any(begin <= cue.onset <= end for begin, end in recording.rejected)


def _without_repeats(cues: Sequence[Marker]) -> list[Marker]:
    return list({(cue.onset, cue.name, cue.span): cue for cue in cues}.values())


def window_length(recording: Recording, window: tuple[float, float]) -> int:
    """Return the number of samples in a window that is given in seconds."""
    length = round((window[1] - window[0]) * recording.sfreq)
    if length < 2:
        raise EegdlError(f"The window {window[0]:g} to {window[1]:g} s holds no samples: START must lie before STOP.")
    return length


def find_places(
    recording: Recording, cues: Sequence[Marker], window: tuple[float, float], keep_rejected: bool
) -> list[Place]:
    """Return where each trial lies and whether it is dropped, without reading any."""
    length = window_length(recording, window)
    if recording.epoch:
        places = _places_in_epochs(recording, cues, window, length)
    else:
        places = list(_places_in_continuous(recording, _without_repeats(cues), window[0], length))

    checked = []
    for place in places:
        fault = place.fault or _signal_fault(recording, place.start, length)
        if not fault and not keep_rejected and _is_rejected(recording, place.cue):
            fault = "marked as rejected (see data.keep_rejected)"
        checked.append(place._replace(fault=fault))
    return checked


def _each_window(recording: Recording, starts: list[int], length: int, rows: list[int]) -> Iterator[np.ndarray]:
    for start in starts:
        if start >= 0:
            yield recording.fetch(start, start + length, rows)
        else:
            yield np.full((len(rows), length), np.nan)


def _read_windows(recording: Recording, starts: list[int], length: int, rows: list[int], cache: bool) -> np.ndarray:
    """Return (windows, rows, length) in volts. A window that starts before the recording is NaN.

    Each is read on its own, so that the whole recording is never in memory.
    """
    shape = (len(starts), len(rows), length)
    if _FLOAT32_BYTES * np.prod(shape, dtype=float) > limits.TRIAL_BYTES:
        raise EegdlError(
            f"{recording.name}: trials of {shape} exceed {limits.TRIAL_BYTES >> 30} GiB. Shorten --window."
        )
    windows = _each_window(recording, starts, length, rows)
    if cache and recording.path.is_file():
        files = dict.fromkeys(file.resolve() for file in [recording.path, *recording.sources])
        settings = (recording.part, starts, length, rows, recording.scale, recording.clock.n_slots, own_code_digest())
        return cached(content_key(files, settings), shape, windows)
    data = allocate(shape)
    with np.errstate(over="ignore"):
        for trial, window in zip(data, windows, strict=True):
            trial[:] = window
    return data


def _read_baselines(
    recording: Recording, places: list[Place], seconds: float, rows: list[int], cache: bool
) -> np.ndarray | None:
    """Return (trials, rows, samples) of the `seconds` before each cue, or as many as the epochs have.

    Return None if that is too short, or if the recording has labelled stretches or no markers.
    """
    if recording.epoch:
        seconds = min(seconds, -recording.epoch.tmin)
    length = int(seconds * recording.sfreq)
    has_stretches = any(marker.span for marker in recording.markers)
    if seconds < _SHORTEST_BASELINE or has_stretches or not recording.markers:
        return None
    starts = []
    for place in places:
        if place.cue_slot <= recording.clock.n_slots:
            starts.append(place.cue_slot - length)
        else:
            starts.append(-1)  # which is read as NaN
    return _read_windows(recording, starts, length, rows, cache)


def _cue_digest(recording: Recording, place: Place) -> np.uint64:
    """Return the digest of the first live channel at the cue, or at the start of the epoch.

    Neither moves with the window or with the chosen channels.
    """
    start = place.cue_slot
    if recording.epoch:
        if recording.epoch.n_samples < PIECE_SAMPLES:
            return NO_DIGEST
        start = place.block * recording.epoch.n_samples
    if start < 0 or start + PIECE_SAMPLES > recording.clock.n_slots:
        return NO_DIGEST
    for channel in recording.fetch(start, start + PIECE_SAMPLES, recording.rows):
        for digest in digests(channel):
            if digest != NO_DIGEST:
                return np.uint64(digest)
    return NO_DIGEST


def _cue_digests(recording: Recording, places: list[Place]) -> np.ndarray:
    """Return each trial's `Origin.cue`. Sliding windows get none, as the digests of their pieces tell them apart."""
    is_one_block = places[0].block == places[-1].block
    if not recording.epoch and len(places) > _MANY_WINDOWS and is_one_block:
        return np.full(len(places), NO_DIGEST)
    return np.array([_cue_digest(recording, place) for place in places], np.uint64)


def _blocks(recording: Recording, places: list[Place], data: np.ndarray) -> np.ndarray:
    """Return each trial's block. Epochs are one block if they share samples, in `data` or by the file's word."""
    blocks = np.array([place.block for place in places])
    if not recording.epoch:
        return blocks
    n_epochs = recording.n_samples // recording.epoch.n_samples
    overlapping_epochs = ((blocks[trial], blocks[other]) for trial, other in overlapping_pairs(data))
    block_of_epoch = connected_groups(n_epochs, overlapping_epochs, recording.overlaps)
    return block_of_epoch[blocks]


def _names(recording: Recording, places: list[Place]) -> dict[str, str | list[str]]:
    """Return the trials' subject, session and run: the recording's, or each epoch's own."""
    of_each_epoch = {field: [names[place.block] for place in places] for field, names in recording.epoch_names.items()}
    names = {"subject": recording.subject, "session": recording.session, "run": recording.run}
    bids_names = recording.bids_names or tuple(names.values())
    is_renamed = of_each_epoch or bids_names != tuple(names.values())
    return {**names, **of_each_epoch, "bids_names": json.dumps(bids_names) if is_renamed else ""}


def signal_around_cue(
    recording: Recording, onset: float, window: tuple[float, float], channels: Sequence[str], sfreq: float
) -> np.ndarray | None:
    """Return (channels, samples) in volts around one cue, at the rate `sfreq`; None if any of it is missing."""
    seconds = window[1] - window[0]
    length = int(np.ceil(seconds * recording.sfreq)) + 2
    (place,) = _places_in_continuous(recording, [Marker(onset, UNKNOWN)], window[0], length)
    if place.fault or _signal_fault(recording, place.start, length):
        return None
    eeg = recording.fetch(place.start, place.start + length, match_channels(channels, recording.names))
    if recording.sfreq != sfreq:
        eeg = resample(eeg, recording.sfreq, sfreq)
    if not np.isfinite(eeg).all():
        return None
    return eeg[:, : int(seconds * sfreq) + 1]


def _is_kept_despite_nan(data: np.ndarray, options: ReadOptions) -> np.ndarray:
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
    all_places = find_places(recording, cues, window, options.keep_rejected)
    try:
        rows = match_channels(channels, recording.names)
    except EegdlError as error:
        raise EegdlError(f"{recording.name}: {error}") from error
    dropped = Counter(place.fault for place in all_places if place.fault)
    trial_numbers = [number for number, place in enumerate(all_places) if not place.fault]
    places = [all_places[number] for number in trial_numbers]
    if not places:
        return None, dropped

    starts = [place.start for place in places]
    data = _read_windows(recording, starts, window_length(recording, window), rows, cache)
    origin = Origin.of(
        len(places),
        file=recording.name,
        **_names(recording, places),
        started=recording.session_time,
        trial=trial_numbers,
        onset=[place.cue.onset for place in places],
        block=_blocks(recording, places, data),
        bad="\n".join(recording.bad_channels),
        cue=_cue_digests(recording, places),
    )
    labels = np.array(["" if place.cue.name == UNKNOWN else place.cue.name for place in places])
    baseline = _read_baselines(recording, places, options.baseline, rows, cache)
    trials = Trials(data, labels, recording.sfreq, tuple(channels), origin, tmin=window[0], baseline=baseline)

    is_kept = _is_kept_despite_nan(data, options)
    release_pages()
    dropped += Counter({"holding NaN": int(np.sum(~is_kept))})
    if not is_kept.any():
        return None, dropped
    return trials[is_kept], dropped
