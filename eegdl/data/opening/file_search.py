"""Finds the files that hold recordings, from a file, a folder, a glob or `physionet:SUBJECTS`."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from eegdl.data.opening import remote
from eegdl.data.readers import FORMATS, suffix_of
from eegdl.errors import EegdlError, listing, suggestion

# The names, without their suffix, of files that lie beside recordings.
_NOT_A_RECORDING = re.compile(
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
_AMBIGUOUS_SUFFIXES = (".dat", ".eeg", ".raw", ".data")  # which many programs use
_PEEK_BYTES = 4096


def natural_key(text: object) -> list[tuple[int, str]]:
    """Return a key that sorts run 2 before run 10."""
    key = []
    for piece in re.split(r"(\d+)", str(text)):
        if piece.isdecimal():
            key.append((int(piece), ""))
        else:
            key.append((-1, piece))
    return key


def _header_of(path: Path) -> Path | None:
    """Return the header beside a file of samples, through which that is read."""
    headers = (path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ()))
    return next((header for header in headers if header.exists()), None)


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as handle:
        return handle.read(_PEEK_BYTES)


def _last_bytes(path: Path) -> bytes:
    with path.open("rb") as handle:
        handle.seek(max(0, path.stat().st_size - _PEEK_BYTES))
        return handle.read(_PEEK_BYTES)


def continues_another(path: Path) -> bool:
    """Return whether this is a later part of a split FIF file, which the part before it names at its end."""
    match = re.fullmatch(r"(?P<stem>.*)-(?P<number>\d+)\.fif", path.name)
    if not match:
        return False
    number = int(match["number"])
    previous = path.with_name(f"{match['stem']}.fif")
    if number > 1:
        previous = path.with_name(f"{match['stem']}-{number - 1}.fif")
    return previous.is_file() and path.name.encode() in _last_bytes(previous)


def _holds_predictions(path: Path) -> bool:
    """Recognise a table like `feedback.csv`, also after a spreadsheet has saved it with other delimiters or quotes."""
    start = _first_bytes(path)[:200].replace(b"\0", b"").decode("ascii", "ignore")
    words = re.findall(r"\w+", start)
    return tuple(words[: len(FEEDBACK_COLUMNS)]) == FEEDBACK_COLUMNS


def _is_of_expected_format(path: Path, suffix: str) -> bool:
    """Return whether a file with an ambiguous suffix has the format that eegdl reads under it."""
    start = _first_bytes(path)
    if suffix == ".dat":  # BCI2000
        return b"HeaderLen=" in start[:40]
    if suffix == ".eeg":  # Nihon Kohden
        return start.startswith((b"EEG-", b"QI-", b"DAE-"))
    if suffix == ".raw":  # EGI, which begins with its version
        return start[:3] == bytes(3) and start[3:4] in b"\2\4\6"
    return path.with_suffix(".head").exists()  # Nicolet


def is_recording(path: Path) -> bool:
    """Return whether a file that the user did not name by itself should be read as a recording."""
    suffix = suffix_of(path)
    if suffix is None or path.name.startswith((".", "~$")) or _NOT_A_RECORDING.fullmatch(path.name[: -len(suffix)]):
        return False
    if suffix == ".csv" and path.is_file() and _holds_predictions(path):
        return False
    if suffix in _AMBIGUOUS_SUFFIXES and path.is_file():
        return _is_of_expected_format(path, suffix) and not _header_of(path)
    if suffix == ".mat" and path.with_suffix(".gdf").exists():  # that file's labels
        return False
    return not continues_another(path)


def _is_run_folder(folders: list[str], files: list[str]) -> bool:
    """Return whether a folder with this content is the output of one of eegdl's runs."""
    has_results = "report.html" in files or any(name in folders for name in ("logs", "folds", "checkpoints"))
    return "config.yaml" in files and has_results


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder, and folders that are one recording. Linked folders are followed, each once."""
    visited = set()
    for root, folders, files in os.walk(folder, followlinks=True):
        real_path = Path(root).resolve()
        if root.lower().endswith(".mff"):
            yield Path(root)
            folders.clear()
        elif real_path in visited or _is_run_folder(folders, files):
            folders.clear()
        else:
            visited.add(real_path)
            folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in _OTHER_FOLDERS)
            yield from (Path(root, name) for name in files)


def _no_match_error(source: str, path: Path) -> EegdlError:
    message = f"{source} does not exist, and matches no file."
    if path.parent.is_dir():
        hint = suggestion(path.name, [neighbour.name for neighbour in path.parent.iterdir()])
        if hint.startswith("Did"):  # and not a list of all the files there
            message += f" {hint}"
    return EegdlError(message)


def find_files(source: str) -> tuple[list[Path], bool]:
    """Return the files, and whether the user named this very file."""
    if source.lower().startswith("physionet:"):
        return remote.physionet_files(source), True
    path = Path(source).expanduser()
    if path.is_file():
        return [_header_of(path) or path], True
    matches = [path]
    if not path.is_dir():
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not matches:
        raise _no_match_error(source, path)
    files: set[Path] = set()
    for match in matches:
        candidates = _walk(match) if match.is_dir() else [match]
        files.update(filter(is_recording, candidates))
    if not files:
        raise EegdlError(f"{source} holds no recording. eegdl reads {listing(FORMATS, 40)}.")
    return sorted(files, key=natural_key), False
