"""Which markers are classes, and what those classes are called."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

from eegdl.data.clock import Clock
from eegdl.data.labels.file_classes import file_classes
from eegdl.data.labels.movements import REST, Lookup, key, movement_of
from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN, Marker, Recording, marker_name
from eegdl.errors import listing

Cues = list[list[Marker]]


def _usual(names: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Marker to class, from pairs in falling frequency. Of several spellings of a class, the usual one wins."""
    spelling: dict[str, str] = {}
    return {marker: spelling.setdefault(key(name), name) for marker, name in names}


def _evident(found: Sequence[str]) -> dict[str, str]:
    """The markers that name a movement; rest too, if there is only one movement."""
    table = _usual((name, movement) for name in found if (movement := movement_of(name)))
    rests = ((name, tag) for name in found for tag in name.split("/") if tag.casefold() in REST)
    return _usual(rests) | table if len(set(table.values())) == 1 else table


def _numbered_alike(names: Iterable[str]) -> bool:
    """As `left/block1` and `left/block2` are."""
    return len({frozenset(re.sub(r"\d+", "", key(name)).split("/")) for name in names}) == 1


def _labels(found: Sequence[str]) -> dict[str, str]:
    """Each label is a class, except that a movement's numbered blocks are one."""
    groups = defaultdict(list)
    for name in found:
        groups[key(movement_of(name) or name)].append(name)
    blocks = {n for group in groups.values() if len(set(map(key, group))) > 1 and _numbered_alike(group) for n in group}
    return _usual((name, (movement_of(name) or name) if name in blocks else name) for name in found)


def _exactly(table: dict[str, str]) -> Callable[[Marker], str | None]:
    return lambda marker: table.get(marker.name)


def _named(
    recording: Recording, found: Sequence[str], options: ReadOptions, strict: bool
) -> list[tuple[Marker, str | None]]:
    """Each marker with its class."""
    markers = recording.markers
    events = {k: marker_name(v) for k, v in (options.events or {}).items()}
    for aliases in (False, True) if events and not recording.relabelled else ():
        by_events = list(zip(markers, map(Lookup(events, aliases), markers), strict=True))
        if any(name for _, name in by_events):
            return by_events
    # A mapping that fits none of a file's markers is for other files, or for the markers behind a label file.
    asked = Lookup({name: marker_name(name) for name in options.classes or []}, aliases=False)
    if recording.events:
        names = list(map(Lookup(recording.events, aliases=False), markers))
    elif recording.labelled:
        class_of_label = _labels(found)
        names = [asked(marker) or class_of_label[marker.name] for marker in markers]
    else:
        names = list(map(asked if options.classes else _exactly(_evident(found)), markers))
    foreign = not any(name and key(name) in map(key, events.values()) for name in set(names))
    unwanted = events and strict and foreign and not recording.relabelled
    return [(marker, None if unwanted else name) for marker, name in zip(markers, names, strict=True)]


def _stretches(clock: Clock, name: str) -> list[Marker]:
    """A whole file of one class: the parts between its gaps, without slivers."""
    onsets = [0.0, *clock.time_of(clock.slots_of(clock.resumes[clock.is_gap])).tolist()]
    stops = [*(at for (at, _), gap in zip(clock.losses(), clock.is_gap, strict=True) if gap), clock.seconds]
    parts = [Marker(onset, name, stop - onset) for onset, stop in zip(onsets, stops, strict=True)]
    return [part for part in parts if part.span >= 1] or parts


def find_cues(recordings: Sequence[Recording], options: ReadOptions, strict: bool = True) -> tuple[Cues, list[str]]:
    """Return each recording's cues, named by class under one map for all files, and what is doubtful about them.

    If not `strict`, as in prediction, cues of other classes stay.
    """
    events = {key(marker): marker_name(name) for marker, name in (options.events or {}).items()}
    classes = {key(name): marker_name(name) for name in options.classes or []}
    counts = Counter(marker.name for recording in recordings for marker in recording.markers)
    found = sorted(counts, key=lambda name: (-counts[name], name.isupper()))
    by_file, guessed = file_classes(recordings, events or classes)
    stated = [name for recording in recordings for name in recording.events.values()]
    first_spelling = _usual((name, name) for name in stated)
    cues = []
    sources = defaultdict(set)
    unused = Counter[str]()
    for recording, whole in zip(recordings, by_file, strict=True):
        named = []
        unknown = bool(recording.labelled or recording.events)
        for marker, name in _named(recording, found, options, strict):
            if name := name or (UNKNOWN if unknown and marker.name == UNKNOWN else None):
                named.append(marker._replace(name=name))
                sources[name].add(marker.name)
            elif not recording.events:
                unused[marker.name] += 1
        named = named or (_stretches(recording.clock, whole) if whole else [])
        if recording.events and not events:  # files that name their own classes may differ in letter case
            named = [m._replace(name=first_spelling.get(m.name, m.name)) for m in named]
        named = [m._replace(name=classes.get(key(m.name), m.name)) for m in named]
        cues.append([m for m in named if not (strict and classes) or m.name in (UNKNOWN, *classes.values())])
    kept = Counter(cue.name for marks in cues for cue in marks)
    doubts = _twins(kept) + _joined({name: markers for name, markers in sources.items() if name in kept}, events)
    doubts += _passed_over(kept, unused) if not events and not classes else []
    if guessed:
        doubts.append(
            f"The classes are taken from the folders' names: {listing(kept)}. If that is wrong, give --classes."
        )
    return cues, doubts


def _twins(names: Iterable[str]) -> list[str]:
    bare = {name: name.casefold().strip(".,;:!*_'\" ") for name in sorted(names)}
    counts = Counter(bare.values())
    twins = [repr(name) for name, word in bare.items() if counts[word] > 1]
    if not twins:
        return []
    return [f"The classes {listing(twins)} look alike. If they are one class, join them with --events."]


def _joined(sources: dict[str, set[str]], events: dict[str, str]) -> list[str]:
    """Markers that came into one class by a shared tag, and not by the user's word."""
    unasked = {name: sorted(m for m in joined if "/" in m and key(m) not in events) for name, joined in sources.items()}
    return [
        f"The markers {listing(sorted(sources[name]), 6)} are joined into the class {name}. If they are different "
        "events, name those that are cues with --events."
        for name, markers in unasked.items()
        if markers and len(sources[name]) > 1 and not _numbered_alike(sources[name])
    ]


def _passed_over(kept: Counter[str], unused: Counter[str]) -> list[str]:
    """Markers that come about as often as a class does may be one."""
    low = 0.75 * min(kept.values(), default=0)
    high = 1.3 * max(kept.values(), default=0)
    alike = [f"{name} x{count}" for name, count in unused.items() if count > 2 and low <= count <= high]
    if not alike:
        return []
    return [f"Only {listing(kept)} are taken as classes, and not the markers {listing(alike, 6)}. --classes chooses."]
