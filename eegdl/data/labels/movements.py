"""Matching markers by name, and the names that evidently mean a movement."""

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


def key(name: str) -> str:
    """Equal for names that differ only in letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", marker_name(name)).casefold().split())


def movement_of(name: str) -> str | None:
    """The movement among a marker's tags, which MNE joins by slashes in any order."""
    return "/".join(tag.strip() for tag in name.split("/") if MOVEMENT.fullmatch(tag.strip())) or None


def _tags(name: str) -> set[str]:
    """BrainVision's `Stimulus/S  1` also answers to `1`."""
    tags = key(name).split("/")
    return {*tags, re.sub(r"^s0*(?=\d+$)", "", tags[-1])} if len(tags) > 1 else set(tags)


def _by_name(name: str, table: Mapping[str, str]) -> set[str]:
    if key(name) in table:
        return {table[key(name)]}
    marker_tags = _tags(name)
    fitting = {wanted: len(tags) for wanted in table if (tags := set(wanted.split("/")) - {""}) and tags <= marker_tags}
    return {table[wanted] for wanted, count in fitting.items() if count == max(fitting.values())}


class Lookup:
    """Finds a marker's class in a table: by its whole name, else by some of its tags, else by its other names."""

    def __init__(self, table: Mapping[str, str], aliases: bool = True) -> None:
        self.table = {key(marker): name for marker, name in table.items()}
        self.aliases = aliases
        self.known: dict[str, set[str]] = {}

    def _classes(self, name: str) -> set[str]:
        if name not in self.known:
            self.known[name] = _by_name(name, self.table)
        return self.known[name]

    def __call__(self, marker: Marker) -> str | None:
        others = marker.aliases if self.aliases else ()
        found = self._classes(marker.name) or set().union(*map(self._classes, others))
        if len(found) > 1:
            raise EegdlError(
                f"The marker '{marker.name}' at {marker.onset:.1f} s fits the classes {' and '.join(sorted(found))}. "
                "Name markers in full after --events."
            )
        return next(iter(found), None)
