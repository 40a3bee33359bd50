"""From a file, a folder, a glob or `physionet:SUBJECTS` to the files that hold recordings."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from eegdl.data.opening import remote
from eegdl.data.readers import FORMATS, suffix_of
from eegdl.errors import EegdlError, listing, suggestion

_BESIDE = re.compile(
    r"(.*[_.-])?(events|labels|channels|electrodes|participants|scans|sessions|predictions|eve|ica|cov|trans|annot)"
    r"|readme.*|changes|licen[cs]e.*|records|sha256sums|true_labels?_.*|y|y_train|y_test|labels_.*|.*_split-(?!0*1_)\d+_.*",
    re.IGNORECASE,
)
FEEDBACK_COLUMNS = ("file", "trial", "onset", "label", "predicted")  # with which our tables of predictions begin
_OTHER_FOLDERS = {"derivatives", "sourcedata", "code", "stimuli", "true_labels", "__MACOSX"}
# A file of samples, and the headers through which it is read.
_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".fdt": (".set",),
    ".dat": (".vhdr", ".dap", ".lay", ".set"),
}


def natural_key(text: object) -> list[tuple[int, str]]:
    """Sorts run 2 before run 10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(text))]


def _header_of(path: Path) -> Path | None:
    headers = (path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ()))
    return next((header for header in headers if header.exists()), None)


def _edge(path: Path, at_end: bool) -> bytes:
    with path.open("rb") as handle:
        handle.seek(max(0, path.stat().st_size - 4096) * at_end)
        return handle.read(4096)


def continues_another(path: Path) -> bool:
    """Whether this is a later part of a split FIF file, which the part before it names at its end."""
    if not (found := re.fullmatch(r"(.*)-(\d+)(\.fif)", path.name)):
        return False
    before = path.with_name(f"{found[1]}{f'-{int(found[2]) - 1}' if int(found[2]) > 1 else ''}{found[3]}")
    return before.is_file() and path.name.encode() in _edge(before, at_end=True)


def _holds_predictions(path: Path) -> bool:
    """As `feedback.csv` does, also after a spreadsheet has saved it with other delimiters or quotes."""
    words = re.findall(r"\w+", _edge(path, at_end=False)[:200].replace(b"\0", b"").decode("ascii", "ignore"))
    return tuple(words[: len(FEEDBACK_COLUMNS)]) == FEEDBACK_COLUMNS


def is_recording(path: Path) -> bool:
    suffix = suffix_of(path)
    if suffix is None or path.name.startswith((".", "~$")) or _BESIDE.fullmatch(path.name[: -len(suffix)]):
        return False
    if suffix == ".csv" and path.is_file() and _holds_predictions(path):
        return False
    if suffix in (".dat", ".eeg", ".raw", ".data") and path.is_file():  # suffixes that many programs use
        start = _edge(path, at_end=False)
        signs = {".dat": b"HeaderLen=" in start[:40], ".eeg": start.startswith((b"EEG-", b"QI-", b"DAE-"))}
        signs |= {
            ".raw": start[:3] == bytes(3) and start[3:4] in b"\2\4\6",
            ".data": path.with_suffix(".head").exists(),
        }
        return signs[suffix] and not _header_of(path)
    return not (suffix == ".mat" and path.with_suffix(".gdf").exists()) and not continues_another(path)


def _walk(folder: Path) -> Iterator[Path]:
    """Linked folders are followed, each once."""
    visited = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        real = Path(root).resolve()
        ours = {"logs", "folds", "checkpoints"} & set(folders) or "report.html" in names
        is_one_recording = root.lower().endswith(".mff")
        if is_one_recording:
            yield Path(root)
        if is_one_recording or real in visited or ("config.yaml" in names and ours):
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if name[0] != "." and name not in _OTHER_FOLDERS)
        yield from (Path(root, name) for name in names)


def find_files(source: str) -> tuple[list[Path], bool]:
    """Return the files, and whether the user named this very file."""
    if source.lower().startswith("physionet:"):
        return remote.physionet_files(source), True
    path = Path(source).expanduser()
    if path.is_file():
        return [_header_of(path) or path], True
    matches = [path] if path.is_dir() else [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not matches:
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggestion(path.name, near)
        raise EegdlError(f"{source} does not exist, and matches no file.{' ' + hint if hint.startswith('Did') else ''}")
    files = {file for match in matches for file in (_walk(match) if match.is_dir() else [match]) if is_recording(file)}
    if not files:
        raise EegdlError(f"{source} holds no recording. eegdl reads {listing(FORMATS, 40)}.")
    return sorted(files, key=natural_key), False
