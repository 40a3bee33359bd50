"""Decides which markers are classes, and what those classes are called."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from eegdl.data.clock import Clock
from eegdl.data.labels.file_classes import file_classes
from eegdl.data.labels.movements import REST, ClassLookup, movement_of, name_key
from eegdl.data.labels.table_rows import possible_cues
from eegdl.data.labels.typos import doubts_of_classes, doubts_of_left_out, in_place_of_cues, irregular_names
from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN, Marker, Recording, marker_name
from eegdl.errors import listing

Cues = list[list[Marker]]  # for each recording
_ONE_HAND = re.compile(r"(?P<side>left|right)[_-]?(hand|fist)")


def _in_one_spelling(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return pairs of marker and class as a dict. Of several spellings of a class, the first one wins."""
    spelling_of_key: dict[str, str] = {}
    class_of_marker = {}
    for marker, class_name in pairs:
        class_of_marker[marker] = spelling_of_key.setdefault(name_key(class_name), class_name)
    return class_of_marker


def _evident_classes(marker_names: Sequence[str]) -> dict[str, str]:
    """Return the class of each marker that names a movement; of rest too, if there is only one movement."""
    movements = []
    rests = []
    for name in marker_names:
        movement = movement_of(name)
        if movement:
            movements.append((name, movement))
        rests += [(name, tag) for tag in name.split("/") if tag.casefold() in REST]
    classes = _in_one_spelling(movements)
    if len(set(classes.values())) == 1:
        return _in_one_spelling(rests) | classes
    return classes


def _differ_only_in_numbers(names: Iterable[str]) -> bool:
    """Return whether all names have the same tags but for their digits, as `left/block1` and `left/block2` do."""
    without_digits = [re.sub(r"\d+", "", name_key(name)) for name in names]
    return len({frozenset(name.split("/")) for name in without_digits}) == 1


def _classes_of_labels(labels: Sequence[str]) -> dict[str, str]:
    """Return each label's class: itself, except that a movement's numbered blocks are one."""
    labels_by_movement = defaultdict(list)
    for label in labels:
        labels_by_movement[name_key(movement_of(label) or label)].append(label)
    class_of_label = {label: label for label in labels}
    for group in labels_by_movement.values():
        if len(set(map(name_key, group))) > 1 and _differ_only_in_numbers(group):
            class_of_label.update({label: movement_of(label) or label for label in group})
    return _in_one_spelling(class_of_label.items())


def _classes_by_events(markers: list[Marker], events: dict[str, str]) -> list[str | None] | None:
    """Return each marker's class by `--events`, or None if that fits none. Aliases count only if no name fits."""
    for use_aliases in (False, True):
        lookup = ClassLookup(events, use_aliases)
        classes = [lookup(marker) for marker in markers]
        if any(classes):
            return classes
    return None


def _asked_classes(markers: Sequence[Marker], classes: Sequence[str]) -> dict[str, str]:
    """Return the class of each name that `--classes` asks for. `left` finds `left_hand`, where there is no `left`."""
    class_of_name = {name: marker_name(name) for name in classes}
    class_of_key = {name_key(name): class_name for name, class_name in class_of_name.items()}
    marker_keys = {name_key(name) for name in {marker.name for marker in markers}}
    for key in marker_keys - set(class_of_key):
        hand = _ONE_HAND.fullmatch(key)
        if hand and hand["side"] in class_of_key and hand["side"] not in marker_keys:
            class_of_name[key] = class_of_key[hand["side"]]
    return class_of_name


def _classes_without_events(recording: Recording, all_names: Sequence[str], options: ReadOptions) -> list[str | None]:
    """Return each marker's class: by the file's own table, as a label, by `--classes`, or as an evident movement."""
    markers = recording.markers
    if recording.events:
        stated_class = ClassLookup(recording.events, use_aliases=False)
        return [stated_class(marker) for marker in markers]
    asked_class = ClassLookup(_asked_classes(markers, options.classes or []), use_aliases=False)
    if recording.labelled:
        class_of_label = _classes_of_labels(all_names)
        return [asked_class(marker) or class_of_label[marker.name] for marker in markers]
    if options.classes:
        return [asked_class(marker) for marker in markers]
    evident = _evident_classes(all_names)
    return [evident.get(marker.name) for marker in markers]


def _marker_classes(
    recording: Recording, all_names: Sequence[str], options: ReadOptions, strict: bool
) -> list[str | None]:
    """Return each marker's class, or None. `all_names` are those of all files' markers, the most frequent first."""
    if not options.events or recording.relabelled:
        return _classes_without_events(recording, all_names, options)
    events = {marker: marker_name(class_name) for marker, class_name in options.events.items()}
    by_events = _classes_by_events(recording.markers, events)
    if by_events:
        return by_events
    # A mapping that fits none of a file's markers is for other files, or for the markers behind a label file.
    classes = _classes_without_events(recording, all_names, options)
    asked_keys = {name_key(class_name) for class_name in events.values()}
    has_asked_class = any(name and name_key(name) in asked_keys for name in set(classes))
    if strict and not has_asked_class:
        return [None] * len(classes)
    return classes


def _whole_file_stretches(clock: Clock, class_name: str) -> list[Marker]:
    """Label a whole file with one class: the stretches between its gaps, without slivers of under a second."""
    after_gaps = clock.time_of(clock.slots_of(clock.resumes[clock.is_gap])).tolist()
    gap_onsets = [onset for (onset, _), is_gap in zip(clock.losses(), clock.is_gap, strict=True) if is_gap]
    starts = [0.0, *after_gaps]
    stops = [*gap_onsets, clock.seconds]
    stretches = [Marker(start, class_name, span=stop - start) for start, stop in zip(starts, stops, strict=True)]
    return [stretch for stretch in stretches if stretch.span >= 1] or stretches


def _names_by_frequency(recordings: Sequence[Recording]) -> list[str]:
    """Return the markers' names, the most frequent first, so that a class gets its usual spelling."""
    counts = Counter(marker.name for recording in recordings for marker in recording.markers)
    return sorted(counts, key=lambda name: (-counts[name], name.isupper()))


def find_cues(recordings: Sequence[Recording], options: ReadOptions, strict: bool = True) -> tuple[Cues, list[str]]:
    """Return each recording's cues, named by class under one map for all files, and what is doubtful about them.

    If not `strict`, as in prediction, cues of other classes stay.
    """
    events = {name_key(marker): marker_name(name) for marker, name in (options.events or {}).items()}
    asked_classes = {name_key(name): marker_name(name) for name in options.classes or []}
    keeps_only_asked = strict and bool(asked_classes)
    all_names = _names_by_frequency(recordings)
    class_of_each_file, guessed_from_folders = file_classes(recordings, events or asked_classes)
    stated_classes = [name for recording in recordings for name in recording.events.values()]
    first_spelling = _in_one_spelling((name, name) for name in stated_classes)
    all_cues = []
    markers_of_class = defaultdict(set)
    unused_counts = Counter[str]()
    kept_markers: Cues = []  # by their own names, and not yet by their classes
    left_out_markers: Cues = []
    for recording, file_class in zip(recordings, class_of_each_file, strict=True):
        cues = []
        kept_markers.append([])
        left_out_markers.append([])
        keeps_unknown = bool(recording.labelled or recording.events)
        classes = _marker_classes(recording, all_names, options, strict)
        for marker, class_name in zip(recording.markers, classes, strict=True):
            if not class_name and keeps_unknown and marker.name == UNKNOWN:
                class_name = UNKNOWN
            if class_name:
                cues.append(marker._replace(name=class_name))
                markers_of_class[class_name].add(marker.name)
            elif not recording.events:
                unused_counts[marker.name] += 1
            if marker.name == UNKNOWN:
                continue
            is_kept = class_name and (not keeps_only_asked or name_key(class_name) in asked_classes)
            (kept_markers if is_kept else left_out_markers)[-1].append(marker)
        if not cues and file_class:
            cues = _whole_file_stretches(recording.clock, file_class)
        if recording.events and not events:  # files that name their own classes may differ in letter case
            cues = [cue._replace(name=first_spelling.get(cue.name, cue.name)) for cue in cues]
        cues = [cue._replace(name=asked_classes.get(name_key(cue.name), cue.name)) for cue in cues]
        if keeps_only_asked:
            cues = [cue for cue in cues if cue.name == UNKNOWN or cue.name in asked_classes.values()]
        all_cues.append(cues)

    class_counts = Counter(cue.name for cues in all_cues for cue in cues)
    doubts = doubts_of_classes(class_counts)
    doubts += _doubts_of_mistyping(recordings, kept_markers, left_out_markers, class_counts)
    doubts += _doubts_of_unlabelled(recordings, kept_markers)
    doubts += _doubts_of_shared_onsets(recordings, all_cues)
    for kept_class, markers in markers_of_class.items():
        if kept_class in class_counts:
            doubts += _doubts_of_joining(kept_class, markers, events)
    if not events and not asked_classes:
        doubts += _doubts_of_unused(class_counts, unused_counts)
    if guessed_from_folders:
        doubts.append(
            f"The classes are taken from the folders' names: {listing(class_counts)}. If that is wrong, give --classes."
        )
    return all_cues, doubts


def _doubts_of_mistyping(
    recordings: Sequence[Recording], kept: Cues, left_out: Cues, class_counts: Counter[str]
) -> list[str]:
    """Point out the markers that are left out, though their names or their places are like those of cues."""
    cue_like = set()
    unused_rows = []
    for recording, cues, others in zip(recordings, kept, left_out, strict=True):
        cue_like |= {marker.name for marker in others} if recording.labelled else in_place_of_cues(others, cues)
        unused_rows += possible_cues(others, cues)
    kept_counts = Counter(marker.name for markers in kept for marker in markers)
    left_out_counts = Counter(marker.name for markers in left_out for marker in markers)
    class_sizes = [count for name, count in class_counts.items() if name != UNKNOWN]
    irregular = irregular_names(unused_rows, left_out_counts, class_sizes) if kept_counts else set()
    return doubts_of_left_out(left_out_counts, kept_counts, cue_like, min(class_sizes, default=0), irregular)


def _doubts_of_unlabelled(recordings: Sequence[Recording], kept: Cues) -> list[str]:
    """Point out a table's rows without a label, unless it has as many of them as it has cues."""
    places = []
    for recording, cues in zip(recordings, kept, strict=True):
        unlabelled = [marker for marker in recording.markers if marker.name == UNKNOWN]
        if len(unlabelled) < len(cues):
            places += [f"{row.onset:g} s of {recording.name}" for row in possible_cues(unlabelled, cues)]
    if not places:
        return []
    return [
        f"{len(places)} row(s) of an events table have no label, and so belong to no class: at {listing(places, 3)}. "
        "If they are cues, fill in their labels."
    ]


def _doubts_of_shared_onsets(recordings: Sequence[Recording], all_cues: Cues) -> list[str]:
    """Point out cues of different classes at one time, as a mistyped onset gives."""
    clashes = []
    for recording, cues in zip(recordings, all_cues, strict=True):
        for first, second in pairwise(sorted(cue for cue in cues if cue.name != UNKNOWN)):
            if first.onset == second.onset and first.name != second.name:
                clashes.append(f"{first.name} and {second.name} at {first.onset:g} s of {recording.name}")
    if not clashes:
        return []
    return [f"Cues of two classes have the same onset: {listing(clashes, 3)}. Mend it, or choose with --classes."]


def _doubts_of_joining(class_name: str, markers: set[str], events: dict[str, str]) -> list[str]:
    """Point out markers that came into one class by a shared tag, and not because `--events` names them."""
    joined_by_tag = any("/" in marker and name_key(marker) not in events for marker in markers)
    if not joined_by_tag or len(markers) == 1 or _differ_only_in_numbers(markers):
        return []
    return [
        f"The markers {listing(sorted(markers), 6)} are joined into the class {class_name}. If they are different "
        "events, name those that are cues with --events."
    ]


def _doubts_of_unused(class_counts: Counter[str], unused_counts: Counter[str]) -> list[str]:
    """Point out markers that come about as often as a class does, and so may be one."""
    fewest = 0.75 * min(class_counts.values(), default=0)
    most = 1.3 * max(class_counts.values(), default=0)
    as_frequent = [f"{name} x{count}" for name, count in unused_counts.items() if count > 2 and fewest <= count <= most]
    if not as_frequent:
        return []
    return [
        f"Only {listing(class_counts)} are taken as classes, and not the markers {listing(as_frequent, 6)}. "
        "--classes chooses."
    ]
