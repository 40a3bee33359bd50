"""Finds the structures of toolboxes and public data sets in a MATLAB file, and hands each to its reader."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from eegdl import limits
from eegdl.data.readers import eeglab, fieldtrip, public_sets
from eegdl.data.readers.variables import Structure
from eegdl.data.recording import Recording

_StructureReader = Callable[[Path, Structure], Recording]

# The fields that a structure must have, and its reader. The first that fits is taken.
_READERS: list[tuple[set[str], _StructureReader]] = [
    (eeglab.FIELDS, eeglab.from_structure),
    (public_sets.BNCI_FIELDS, public_sets.from_bnci),
    (public_sets.OPENBMI_FIELDS, public_sets.from_openbmi),
    (fieldtrip.FIELDS, fieldtrip.from_structure),
    (public_sets.BERLIN_FIELDS, public_sets.from_berlin),
]


class _KnownStructure(NamedTuple):
    name: str  # of its variable or field, or its place in a cell from 1
    content: Structure
    read: _StructureReader


def _separate_runs(runs: Structure) -> list[Structure]:
    """Return each of BNCI's runs. An array of structures arrives as a structure of lists."""
    n_runs = len(runs["X"])
    return [{field: items[run] for field, items in runs.items() if len(items) == n_runs} for run in range(n_runs)]


def _known_structures(value: Any, name: str = "", depth: int = 0) -> Iterator[_KnownStructure]:
    """Yield every structure that has a reader, however it is nested in cells and fields."""
    if isinstance(value, dict) and set(value) >= public_sets.BNCI_FIELDS and isinstance(value["X"], list):
        value = _separate_runs(value)
    if isinstance(value, dict):
        for fields, read in _READERS:
            if set(value) >= fields:
                yield _KnownStructure(name, value, read)
                return
    if isinstance(value, list):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict) and depth < limits.CONFIG_DEPTH:
        for key, item in value.items():
            yield from _known_structures(item, str(key), depth + 1)


def _name_parts(recordings: list[Recording], names: list[str]) -> None:
    """Tell a file's recordings apart by the names of their structures, or by number if those repeat."""
    if len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(names) + 1)]
    for recording, name in zip(recordings, names, strict=True):
        recording.part = name


def read_structures(path: Path, content: Structure) -> list[Recording]:
    """Return the recordings of a MATLAB file that holds known structures; none if it holds plain arrays."""
    if public_sets.is_graz_2003(content):
        return [public_sets.from_graz_2003(path, content, half) for half in ("train", "test")]
    if "ALLEEG" in content and "EEG" in content:  # of EEGLAB's whole workspace, only the current data set
        content = {"EEG": content["EEG"]}
    structures = list(_known_structures(content))
    recordings = [structure.read(path, structure.content) for structure in structures]
    if len(recordings) > 1:
        _name_parts(recordings, [structure.name for structure in structures])
    recordings = [recording for recording in recordings if recording.markers] or recordings  # 2a begins with rest
    public_sets.number_sessions_of_2b(recordings)
    return recordings
