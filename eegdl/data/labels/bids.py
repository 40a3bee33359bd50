"""Finds the sidecar that applies to a recording, by BIDS's rule of inheritance."""

import glob
import re
from pathlib import Path

_BIDS_NAME = re.compile(r"(?P<entities>(?:[a-zA-Z]+-[^\W_]+_)*)[a-z]+\.[\w.]+")
_FOLDER_BELOW_ROOT = re.compile(r"i?eeg|(sub|ses)-.+")


def _entities(name: str) -> set[str] | None:
    """Return the entities in a file's name, such as `sub-01` and `run-2`; None if it is no BIDS name."""
    match = _BIDS_NAME.fullmatch(name)
    if not match:
        return None
    return set(match["entities"].split("_")) - {""}


def is_bids(path: Path) -> bool:
    return path.name.startswith("sub-") and _entities(path.name) is not None


def inherited_table(path: Path, suffix: str) -> Path | None:
    """Return the nearest table of that suffix, up to the data set's root, all of whose entities the recording has.

    Within one folder, the table with the most entities wins.
    """
    entities = _entities(path.name)
    if entities is None or not is_bids(path):
        return None
    for folder in path.absolute().parents:
        n_entities = {}
        for table in sorted(folder.glob(f"*{glob.escape(suffix)}.tsv")):
            table_entities = _entities(table.name)
            if table_entities is not None and table_entities <= entities:
                n_entities[table] = len(table_entities)
        if n_entities:
            return max(n_entities, key=lambda table: n_entities[table])
        if not _FOLDER_BELOW_ROOT.fullmatch(folder.name):
            break
    return None
