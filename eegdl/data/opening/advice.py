"""The flags with which recordings can be trained on, tried before they are offered."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from eegdl.data.checks.agreeing import check_scales, common_channels, default_window, shared_channels
from eegdl.data.cutting import find_places
from eegdl.data.labels.classes import find_cues
from eegdl.data.labels.file_classes import telling_words
from eegdl.data.options import ReadOptions, write_events
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.errors import EegdlError, listing

_LOWEST_RATE = 60.0  # the default model reads up to 30 Hz


@dataclass(frozen=True)
class Advice:
    """flags: to add; None if nothing was found to work. obstacle: what keeps the options given from working."""

    flags: dict[str, str] | None
    obstacle: str = ""


def _guesses(counts: Mapping[str, int]) -> Iterator[dict[str, str]]:
    """Sets of markers that are about equally frequent, as cues are, the likeliest first. Each names its own class."""
    counts = {name: count for name, count in counts.items() if name != UNKNOWN}
    alike = {
        tuple(n for n, count in counts.items() if size <= count <= 1.25 * size + 1) for size in set(counts.values())
    }
    ranked = sorted(
        alike, key=lambda names: (counts[names[0]] > 2, len(names) <= 8, len(names), -counts[names[0]], names)
    )
    for names in [*ranked[::-1], tuple(counts)]:
        short = [name.rpartition("/")[2] or name for name in names]
        classes = [
            name.replace(",", "_").replace("=", "_") for name in (short if len(set(short)) == len(names) else names)
        ]
        if 1 < len(names) <= 16 and max(counts[name] for name in names) > 1:
            yield dict(zip(names, classes, strict=True))


def _obstacle(recordings: Sequence[Recording], options: ReadOptions) -> str:
    try:
        cues = find_cues(recordings, options)[0]
        used = [(recording, marks) for recording, marks in zip(recordings, cues, strict=True) if marks]
        if not used:
            return "No cues were found."
        recordings = [recording for recording, _ in used]
        check_scales(recordings)
        shared_channels(recordings, options.channels)
        window = options.window or default_window(recordings, cues)[0]
        places = [place for r, marks in used for place in find_places(r, marks, window, options.keep_rejected)]
    except EegdlError as error:
        return str(error)
    if len(classes := {place.cue.name for place in places if not place.fault} - {UNKNOWN}) < 2:
        faults = Counter(place.fault for place in places if place.fault)
        lost = f" Dropped: {listing(f'{count} {fault}' for fault, count in faults.items())}." if faults else ""
        return f"Training needs trials of two classes, and these have {listing(classes)}.{lost}"
    if (rate := min(recording.sfreq for recording in recordings)) <= _LOWEST_RATE:
        return f"At {rate:g} Hz, the default model's bands cannot be filtered. Check the rate, or set filterbank.bands."
    return "" if any(recording.amplitude for recording in recordings) else "Every channel is flat."


def advise(recordings: Sequence[Recording], options: ReadOptions) -> Advice:
    flags = {}
    if not options.channels and len({frozenset(r.channels) for r in recordings}) > 1:
        try:
            shared_channels(recordings, None)
        except EegdlError:
            options = replace(options, channels=common_channels(recordings) or None)
            flags = {"channels": ",".join(options.channels)} if options.channels else {}
    if not (obstacle := _obstacle(recordings, options)):
        return Advice(flags)
    counts = sum((Counter(recording.counts()) for recording in recordings), Counter[str]())
    for events in _guesses(dict(sorted(counts.items()))) if not any(find_cues(recordings, options)[0]) else ():
        if not _obstacle(recordings, replace(options, events=events, classes=None)):
            return Advice(flags | {"events": write_events(events)}, obstacle)
    words = [] if counts else telling_words(recordings)
    if words and not _obstacle(recordings, replace(options, events=None, classes=words)):
        return Advice(flags | {"classes": ",".join(words)}, obstacle)
    return Advice(None, obstacle)


def no_cues(recordings: Sequence[Recording], options: ReadOptions) -> EegdlError:
    counts = sum((Counter(recording.counts()) for recording in recordings), Counter[str]())
    where = recordings[0].name + (f" and {len(recordings) - 1} more" if len(recordings) > 1 else "")
    flags = " ".join(f"--{k} {shlex.quote(v)}" for k, v in (advise(recordings, options).flags or {}).items())
    if unplaced := [f"{recording.name}: {recording.unplaced}." for recording in recordings if recording.unplaced]:
        return EegdlError(unplaced[0])
    if not counts:
        analogue = "".join(f" Note that {text}." for text in recordings[0].warnings if "analogue" in text)
        named = f" If the files' names give the classes, add {flags}" if flags else ""
        return EegdlError(
            f"{where}: no markers or labels were found.{analogue} Give a table with the columns onset and label after "
            f"--labels, or put each class's files in a folder named after it.{named}"
        )
    asked = [*(options.events or []), *(options.classes or [])]
    return EegdlError(
        f"{where}: "
        f"{'no marker matches ' + listing(asked) if asked else 'eegdl cannot tell which markers are classes'}.\n"
        f"Markers found: {listing((f'{name} x{count}' for name, count in counts.items()), 40)}.\n"
        + (f"Say which are cues, and name their classes, as in {flags}" if flags else "No two of them give trials.")
    )
