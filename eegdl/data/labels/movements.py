"""Matches markers to classes by name, and knows the names that evidently mean a movement."""

import re
import unicodedata
from collections.abc import Mapping

from eegdl.data.recording import Marker, marker_name
from eegdl.errors import EegdlError

MOVEMENT = re.compile(
    r"((imagine[d]?|imagery|mi)[ _-])?((left|right|both)([ _-]?(hands?|fists?|arms?|foot|feet|legs?))?"
    r"|hands?|fists|foot|feet|tongue)",
    re.IGNORECASE,
)
REST = ("rest", "idle", "relax")


def name_key(name: str) -> str:
    """Return a text that is equal for names that differ only in letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", marker_name(name)).casefold().split())


def movement_of(name: str) -> str | None:
    """Return the movement among a marker's tags, which MNE joins by slashes in any order."""
    tags = [tag.strip() for tag in name.split("/")]
    return "/".join(filter(MOVEMENT.fullmatch, tags)) or None


def _tags(name: str) -> set[str]:
    """Return the tags that a marker answers to. BrainVision's `Stimulus/S  1` also answers to `1`."""
    tags = name_key(name).split("/")
    if len(tags) > 1:
        tags.append(re.sub(r"^s0*(?=\d+$)", "", tags[-1]))
    return set(tags)


def _fitting_classes(name: str, class_of_key: Mapping[str, str]) -> set[str]:
    """Return the class of the whole name, or else those of the entries with the most tags, all of which it has."""
    if name_key(name) in class_of_key:
        return {class_of_key[name_key(name)]}
    marker_tags = _tags(name)
    n_tags = {}
    for entry in class_of_key:
        entry_tags = set(entry.split("/")) - {""}
        if entry_tags and entry_tags <= marker_tags:
            n_tags[entry] = len(entry_tags)
    most_tags = max(n_tags.values(), default=0)
    return {class_of_key[entry] for entry in n_tags if n_tags[entry] == most_tags}


class ClassLookup:
    """Finds a marker's class in a table: by its whole name, else by some of its tags, else by its aliases."""

    def __init__(self, class_of_marker: Mapping[str, str], use_aliases: bool = True) -> None:
        self._class_of_key = {name_key(marker): class_name for marker, class_name in class_of_marker.items()}
        self._use_aliases = use_aliases
        self._cache: dict[str, set[str]] = {}

    def _classes(self, name: str) -> set[str]:
        if name not in self._cache:
            self._cache[name] = _fitting_classes(name, self._class_of_key)
        return self._cache[name]

    def __call__(self, marker: Marker) -> str | None:
        classes = self._classes(marker.name)
        if not classes and self._use_aliases:
            classes = {name for alias in marker.aliases for name in self._classes(alias)}
        if len(classes) > 1:
            raise EegdlError(
                f"The marker '{marker.name}' at {marker.onset:.1f} s fits the classes {' and '.join(sorted(classes))}. "
                "Name markers in full after --events."
            )
        return next(iter(classes), None)
