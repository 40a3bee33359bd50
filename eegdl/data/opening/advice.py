"""Finds the flags with which recordings can be trained on, and tries them before they are offered."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from eegdl.data.checks.agreeing import check_scales, common_channels, default_window, shared_channels
from eegdl.data.cutting import find_places
from eegdl.data.labels.classes import find_cues
from eegdl.data.labels.file_classes import class_like_words
from eegdl.data.options import ReadOptions, write_events
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.errors import EegdlError, listing

_LOWEST_RATE = 60.0  # the default model reads up to 30 Hz
_MOST_CLASSES = 16


@dataclass(frozen=True)
class Advice:
    flags: dict[str, str] | None  # to add; None if nothing was found to work
    obstacle: str = ""  # what keeps the user's options from working


class _Plausibility(NamedTuple):
    """How likely a set of markers is to be the cues. Greater is likelier, and an earlier field matters more."""

    markers_repeat: bool
    has_few_classes: bool
    n_classes: int
    rarity: int  # minus the count of its first marker
    markers: tuple[str, ...]  # only settles ties


def _plausibility(markers: tuple[str, ...], counts: Mapping[str, int]) -> _Plausibility:
    count = counts[markers[0]]
    return _Plausibility(
        markers_repeat=count > 2,
        has_few_classes=len(markers) <= 8,
        n_classes=len(markers),
        rarity=-count,
        markers=markers,
    )


def _marker_counts(recordings: Sequence[Recording]) -> Counter[str]:
    counts = Counter[str]()
    for recording in recordings:
        counts.update(recording.counts())
    return counts


def _class_names(markers: Sequence[str]) -> list[str]:
    """Name each marker's class by its last tag, if those all differ, and without what `--events` splits at."""
    names = [marker.rpartition("/")[2] or marker for marker in markers]
    if len(set(names)) < len(markers):
        names = list(markers)
    return [name.replace(",", "_").replace("=", "_") for name in names]


def _candidate_events(counts: Mapping[str, int]) -> Iterator[dict[str, str]]:
    """Yield sets of markers that are about equally frequent, as cues are, the likeliest first; and then all markers.

    Each marker names its own class.
    """
    counts = {name: count for name, count in counts.items() if name != UNKNOWN}
    groups = set()
    for fewest in set(counts.values()):
        most = 1.25 * fewest + 1
        groups.add(tuple(name for name, count in counts.items() if fewest <= count <= most))
    ranked = sorted(groups, key=lambda markers: _plausibility(markers, counts), reverse=True)
    for markers in [*ranked, tuple(counts)]:
        if 1 < len(markers) <= _MOST_CLASSES and any(counts[marker] > 1 for marker in markers):
            yield dict(zip(markers, _class_names(markers), strict=True))


def _obstacle(recordings: Sequence[Recording], options: ReadOptions) -> str:
    """Return what would keep training with these options from starting; empty if nothing would."""
    try:
        all_cues, _ = find_cues(recordings, options)
        cued = [recording for recording, cues in zip(recordings, all_cues, strict=True) if cues]
        if not cued:
            return "No cues were found."
        check_scales(cued)
        shared_channels(cued, options.channels)
        window = options.window or default_window(cued, all_cues)[0]
        places = []
        for recording, cues in zip(recordings, all_cues, strict=True):
            if cues:
                places += find_places(recording, cues, window, options.keep_rejected)
    except EegdlError as error:
        return str(error)
    classes = {place.cue.name for place in places if not place.fault} - {UNKNOWN}
    if len(classes) < 2:
        message = f"Training needs trials of two classes, and these have {listing(classes)}."
        faults = Counter(place.fault for place in places if place.fault)
        if faults:
            message += f" Dropped: {listing(f'{count} {fault}' for fault, count in faults.items())}."
        return message
    rate = min(recording.sfreq for recording in cued)
    if rate <= _LOWEST_RATE:
        return f"At {rate:g} Hz, the default model's bands cannot be filtered. Check the rate, or set filterbank.bands."
    if not any(recording.amplitude for recording in cued):
        return "Every channel is flat."
    return ""


def advise(recordings: Sequence[Recording], options: ReadOptions) -> Advice:
    """Return the `--channels`, `--events` or `--classes` to add to the options, if training needs any."""
    flags = {}
    channel_sets = {frozenset(recording.channels) for recording in recordings}
    if not options.channels and len(channel_sets) > 1:
        try:
            shared_channels(recordings, None)
        except EegdlError:
            options = replace(options, channels=common_channels(recordings) or None)
            if options.channels:
                flags["channels"] = ",".join(options.channels)
    obstacle = _obstacle(recordings, options)
    if not obstacle:
        return Advice(flags)

    counts = _marker_counts(recordings)
    all_cues, _ = find_cues(recordings, options)
    if not any(all_cues):
        for events in _candidate_events(dict(sorted(counts.items()))):
            if not _obstacle(recordings, replace(options, events=events, classes=None)):
                return Advice(flags | {"events": write_events(events)}, obstacle)
    if not counts:
        words = class_like_words(recordings)
        if words and not _obstacle(recordings, replace(options, events=None, classes=words)):
            return Advice(flags | {"classes": ",".join(words)}, obstacle)
    return Advice(None, obstacle)


def _no_markers_message(recording: Recording, flags: str) -> str:
    sentences = ["no markers or labels were found."]
    sentences += [f"Note that {warning}." for warning in recording.warnings if "analogue" in warning]
    sentences.append(
        "Give a table with the columns onset and label after --labels, or put each class's files in a folder named "
        "after it."
    )
    if flags:
        sentences.append(f"If the files' names give the classes, add {flags}")
    return " ".join(sentences)


def _no_classes_message(counts: Counter[str], options: ReadOptions, flags: str) -> str:
    asked = [*(options.events or []), *(options.classes or [])]
    cause = "eegdl cannot tell which markers are classes"
    if asked:
        cause = f"no marker matches {listing(asked)}"
    markers = listing((f"{name} x{count}" for name, count in counts.items()), 40)
    remedy = "No two of them give trials."
    if flags:
        remedy = f"Say which are cues, and name their classes, as in {flags}"
    return f"{cause}.\nMarkers found: {markers}.\n{remedy}"


def no_cues(recordings: Sequence[Recording], options: ReadOptions) -> EegdlError:
    """Return the error for recordings in which no cue was found, with flags that would work."""
    where = recordings[0].name
    if len(recordings) > 1:
        where += f" and {len(recordings) - 1} more"
    advised = advise(recordings, options).flags or {}
    flags = " ".join(f"--{name} {shlex.quote(value)}" for name, value in advised.items())
    for recording in recordings:
        if recording.unplaced:
            return EegdlError(f"{recording.name}: {recording.unplaced}.")
    counts = _marker_counts(recordings)
    if not counts:
        return EegdlError(f"{where}: {_no_markers_message(recordings[0], flags)}")
    return EegdlError(f"{where}: {_no_classes_message(counts, options, flags)}")
