"""Labels that come in a file of their own: an events table, or one label for each cue."""

import math
import re
from pathlib import Path

from eegdl import limits
from eegdl.data.options import ReadOptions
from eegdl.data.readers.text import MISSING, Dialect, is_comment, is_number, lines, split
from eegdl.data.readers.variables import LABEL_NAMES, as_vector, label_vector, load_variables
from eegdl.data.recording import UNKNOWN, Marker, marker_name
from eegdl.errors import EegdlError

_SUFFIXES = (".tsv", ".csv", ".txt", ".mat", ".npy")
_ONSET = re.compile(r"(onset|time|start|sample)s?(?:[ _]?[(\[]?(s|secs?|seconds|ms|samples?)[)\]]?)?")
_LABELS = (
    "label",
    "labels",
    "class",
    "trial_type",
    "trial type",
    "condition",
    "event",
    "marker",
    "description",
    "value",
)
_CLASS_COLUMNS = _LABELS[:3]


def find_sidecar(path: Path, options: ReadOptions) -> Path | None:
    """The file that `--labels` names, or the one named after the recording, beside it or in that folder."""
    given = Path(options.labels) if options.labels else None
    if given and not given.is_dir():
        if not given.is_file():
            raise EegdlError(f"The labels file {given} does not exist.")
        return given
    stem = re.sub(r"([_-](eeg|raw|epo))?(\.fif)?$", "", path.stem)
    names = [f"{base}{joint}{kind}" for base in (path.stem, stem) for joint in "_-." for kind in ("events", "labels")]
    names += [f"true_labels_{stem.split('_')[-1]}", f"true_label_{stem}"]
    names += ["labels_data_set_iii"] if stem == "dataset_BCIcomp1" else []
    if array := re.fullmatch(r"(?:x|data|eeg)(_\w+)?\.npy", path.name, re.IGNORECASE):
        names += [name + (array[1] or "") for name in ("y", "Y", "labels")]
    wanted = [name + suffix for name in names for suffix in _SUFFIXES]
    if given or path.suffix.lower() == ".gdf":
        wanted += [path.stem + suffix for suffix in (_SUFFIXES if given else (".mat",))]
    folders = [given] if given else [path.parent, path.parent / "true_labels"]
    candidates = (folder / name for folder in folders for name in wanted)
    return next((file for file in candidates if file != path and file.is_file()), None)


def _onset(cell: str, dialect: Dialect, where: str) -> float:
    try:
        onset = dialect.number(cell)
    except ValueError:
        onset = math.nan
    if not math.isfinite(onset):
        raise EegdlError(f"{where}: the onset '{cell[:30]}' is not a number as the others are written. Give seconds.")
    return onset


def _events_table(path: Path, rows: list[tuple[int, str]], sfreq: float) -> tuple[list[Marker], bool] | None:
    for position, (_, line) in enumerate(rows[:100]):
        for delimiter in ("\t", ";", "|", ",", None):
            header = [cell.lower().lstrip("# ") for cell in split(line, delimiter)]
            onsets = sorted((m[1] != "onset", i, m) for i, name in enumerate(header) if (m := _ONSET.fullmatch(name)))
            named = [name for name in _LABELS if name in header]
            if onsets and named:
                _, at, match = onsets[0]
                per_second = 1000 if match[2] == "ms" else sfreq if "sample" in match[0] else 1
                body = [
                    (n, cells)
                    for n, text in rows[position + 1 :]
                    if not is_comment(text) and (cells := split(text, delimiter))
                ]
                body = [(n, cells) for n, cells in body if [cell.lower() for cell in cells] != header]
                return _events(path, body, header, at, named, per_second), named[0] in _CLASS_COLUMNS
    return None


def _events(
    path: Path, body: list[tuple[int, list[str]]], header: list[str], at: int, named: list[str], per_second: float
) -> list[Marker]:
    dialect = Dialect.detect([f"{cells[at]}\t" for _, cells in body if len(cells) > at] or ["\t"])
    markers = []
    for number, cells in body:
        if len(cells) <= max(at, header.index(named[0])) or any(cells[len(header) :]):
            raise EegdlError(
                f"{path}, line {number}, has {len(cells)} cells where the header has {len(header)}. Mend or remove it; "
                "a decimal comma needs quotes or semicolons."
            )
        row = dict(zip(header, cells, strict=False))
        label = next((row[name] for name in named if row.get(name, "").lower() not in MISSING - {"none"}), UNKNOWN)
        markers.append(Marker(_onset(cells[at], dialect, f"{path}, line {number}") / per_second, marker_name(label)))
    return markers


def read_labels(path: Path, sfreq: float) -> tuple[list[Marker], bool]:
    """Return markers, and whether all of them are classes. A plain list of labels has onsets of NaN."""
    if path.stat().st_size > limits.LABEL_BYTES:
        raise EegdlError(f"{path} is larger than the {limits.LABEL_BYTES >> 20} MiB that a file of labels may have.")
    if path.suffix.lower() in (".mat", ".npy", ".npz"):
        try:
            variables = load_variables(path)
        except Exception as error:
            raise EegdlError(f"Cannot read labels from {path}: {error}") from error
        vector = as_vector(*variables.values()) if len(variables) == 1 else label_vector(variables)
        if vector is None:
            raise EegdlError(f"{path} holds no vector of labels. Name it one of {', '.join(LABEL_NAMES)}.")
        values = [marker_name(value) for value in vector]
    else:
        rows = list(lines(path))
        if table := _events_table(path, rows, sfreq):
            return table
        values = [line.strip(' \t",;') for _, line in rows if not is_comment(line)]
        if len(values) == 1:
            values = re.split(r"[\s,;]+", values[0])
        if not values or any(re.search(r"[\t,;]", value) for value in values):
            raise EegdlError(f"{path} needs a header with the columns onset and label, or else one label on each line.")
        values = [marker_name(float(v) if is_number(v) and "e" in v.lower() else v) for v in values]
        values = values[1:] if values[0].lower() in (*_LABELS, *LABEL_NAMES) else values
    return [Marker(math.nan, UNKNOWN if value.lower() == "nan" else value) for value in values], True
