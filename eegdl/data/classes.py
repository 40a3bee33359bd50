"""Which markers are classes, and what those classes are called."""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN, Marker, Recording, marker_name
from eegdl.errors import EegdlError, listing, warn

_MOVEMENT = re.compile(
    r"((imagine[d]?|imagery|mi)[ _-])?((left|right|both)([ _-]?(hands?|fists?|arms?|foot|feet|legs?))?"
    r"|hands?|fists|foot|feet|tongue)"
)
_REST = ("rest", "idle", "relax")


def _key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", marker_name(name)).casefold().split())


def _spellings(name: str) -> list[str]:
    """BrainVision's `Stimulus/S  1` also answers to `S1` and `1`."""
    last = _key(name).rpartition("/")[2]
    return [_key(name), last, re.sub(r"^s0*(?=\d+$)", "", last) if "/" in name else last]


def _lookup(name: str, table: dict[str, str]) -> str | None:
    return next((table[spelling] for spelling in _spellings(name) if spelling in table), None)


def evident_classes(names: Sequence[str]) -> list[str]:
    """The markers that name a movement; rest too, if only one does."""
    movements = [name for name in names if _MOVEMENT.fullmatch(name.casefold().rpartition("/")[2])]
    several = len({_key(name) for name in movements}) > 1
    return movements if several or not movements else movements + [name for name in names if name.casefold() in _REST]


def _folder_marker(recording: Recording, recordings: Sequence[Recording], wanted: dict[str, str]) -> list[Marker]:
    """A file without class markers takes its folder's name, where that is asked for or tells the files apart."""
    folder = marker_name(recording.path.absolute().parent.name)
    siblings = {other.path.absolute().parent for other in recordings}
    apart = len({path.name for path in siblings}) > 1 and not any(other.markers for other in recordings)
    apart &= not re.fullmatch(r"(sub\w*|ses\w*|run|day|s|p)[ _-]?\d+|eeg|[\d_-]{6,}", folder.casefold())
    if recording.epoch is None and (_key(folder) in wanted or (not wanted and (apart or evident_classes([folder])))):
        return [Marker(0.0, wanted.get(_key(folder), folder), recording.n_samples / recording.sfreq)]
    return []


def find_cues(recordings: Sequence[Recording], options: ReadOptions, strict: bool = True) -> list[list[Marker]]:
    """Return each recording's cues, named by class, under one map for all files.

    If not `strict`, as in prediction, a file may have no cues, and cues of other classes stay.
    """
    events = {_key(marker): marker_name(name) for marker, name in (options.events or {}).items()}
    classes = {_key(name): marker_name(name) for name in options.classes or []}
    counts = Counter(marker.name for recording in recordings for marker in recording.markers)
    found = sorted(counts, key=lambda name: (-counts[name], name.isupper()))  # of several spellings, the usual one wins
    evident = {_key(name): name.rpartition("/")[2] for name in reversed(evident_classes(found))}
    cues = []
    for recording in recordings:
        own = {_key(marker): name for marker, name in recording.events.items()}
        own = own or ({_key(name): name for name in reversed(found)} if recording.labelled else classes or evident)
        # A mapping that fits none of a file's markers is for other files, or for the markers behind a label file.
        table = events if any(_lookup(name, events) for name in recording.counts()) else own
        table = {UNKNOWN: UNKNOWN} | table if recording.labelled or recording.events else table
        named = [m._replace(name=name) for m in recording.markers if (name := _lookup(m.name, table))]
        if (
            table is not events
            and events
            and strict
            and not any(_key(m.name) in map(_key, events.values()) for m in named)
        ):
            named = [m for m in named if m.name == UNKNOWN]
        named = named or _folder_marker(recording, recordings, events or classes)
        named = [m._replace(name=classes.get(_key(m.name), m.name)) for m in named]
        cues.append([m for m in named if not (strict and classes) or m.name in (UNKNOWN, *classes.values())])
    if strict:
        _check(recordings, cues, options)
        _warn_of_twins({cue.name for marks in cues for cue in marks})
    return cues


def _warn_of_twins(names: set[str]) -> None:
    bare = {name: name.casefold().strip(".,;:!*_'\" ") for name in sorted(names)}
    if twins := [name for name, word in bare.items() if list(bare.values()).count(word) > 1]:
        warn(f"The classes {listing(map(repr, twins))} look alike. If they are one class, join them with --events.")


def guess_events(counts: Mapping[str, int]) -> str:
    """An `--events` value for markers that are about equally frequent, as cues are. Each names its own class."""
    plain = {name: count for name, count in counts.items() if not set(name) & set(",=")} or {"MARKER": 1}
    alike = [[name for name, count in plain.items() if size <= count <= 1.25 * size + 1] for size in plain.values()]
    cues = max(alike, key=lambda names: (plain[names[0]] > 2, len(names), -plain[names[0]]))
    return ",".join(f"{name}={name.rpartition('/')[2] or name}" for name in cues[:8])


def _check(recordings: Sequence[Recording], cues: list[list[Marker]], options: ReadOptions) -> None:
    if any(cues):
        return
    counts = sum((Counter(recording.counts()) for recording in recordings), Counter[str]())
    where = recordings[0].name + (f" and {len(recordings) - 1} more" if len(recordings) > 1 else "")
    if not counts:
        raise EegdlError(
            f"{where}: no markers or labels were found. Give a table with the columns onset and label after --labels, "
            "or put each class's files in a folder named after it."
        )
    asked = [*(options.events or []), *(options.classes or [])]
    raise EegdlError(
        f"{where}: "
        f"{'no marker matches ' + listing(asked) if asked else 'eegdl cannot tell which markers are classes'}.\n"
        f"Markers found: {listing((f'{name} x{count}' for name, count in counts.items()), 40)}.\n"
        f"Say which are cues, and name their classes, as in --events {shlex.quote(guess_events(counts))}"
    )
