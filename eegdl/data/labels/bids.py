"""BIDS's rule for which sidecar applies to a recording."""

import glob
import re
from pathlib import Path

_NAME = re.compile(r"((?:[a-zA-Z]+-[^\W_]+_)*)([a-z]+)\.[\w.]+")


def _entities(name: str) -> set[str] | None:
    found = _NAME.fullmatch(name)
    return set(found[1].split("_")) - {""} if found else None


def is_bids(path: Path) -> bool:
    return path.name.startswith("sub-") and _entities(path.name) is not None


def inherited(path: Path, suffix: str) -> Path | None:
    """The nearest table of that suffix, up to the data set's root, all of whose entities the recording has."""
    entities = _entities(path.name)
    if entities is None or not is_bids(path):
        return None
    for folder in path.absolute().parents:
        tables = {file: _entities(file.name) for file in folder.glob(f"*{glob.escape(suffix)}.tsv")}
        fitting = {file: len(found) for file, found in tables.items() if found is not None and found <= entities}
        if fitting:
            return max(sorted(fitting), key=lambda file: fitting[file])
        if not re.fullmatch(r"i?eeg|(sub|ses)-.+", folder.name):
            break
    return None
