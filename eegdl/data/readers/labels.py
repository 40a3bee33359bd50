"""Labels that come in a file of their own: an events table, or one label for each cue."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from eegdl import limits
from eegdl.data.labels.bids import inherited
from eegdl.data.labels.markers import is_break
from eegdl.data.labels.movements import movement_of
from eegdl.data.options import ReadOptions
from eegdl.data.readers.stamps import written_time
from eegdl.data.readers.text import MISSING, Dialect, is_comment, is_number, lines, split
from eegdl.data.readers.variables import LABEL_NAMES, as_vector, label_vector, load_variables
from eegdl.data.recording import UNKNOWN, Marker, marker_name
from eegdl.errors import EegdlError

_SUFFIXES = (".tsv", ".csv", ".txt", ".mat", ".npy")
_ONSET = re.compile(r"(onset|time ?stamp|time|start|sample)s?(?:[ _]?[(\[]?(s|secs?|seconds|ms|samples?)[)\]]?)?")
_DURATION = re.compile(r"duration(?:[ _]?[(\[]?(s|secs?|seconds|ms)[)\]]?)?")
_LABELS = (
    "label", "labels", "class", "trial_type", "trial type", "condition", "event", "marker", "description", "value",
)  # fmt: skip
_CLASS_COLUMNS = _LABELS[:3]
_NO_LABEL = MISSING - {"none"}


@dataclass
class Labels:
    """counts_in: `onset` or `time` for seconds, `sample`, or nothing for a plain list, whose onsets are NaN."""

    markers: list[Marker]
    all_classes: bool = True
    counts_in: str = ""
    warnings: list[str] = field(default_factory=list)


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
    beside = next((file for file in candidates if file != path and file.is_file()), None)
    return beside or (None if given else inherited(path, "events"))


def _number(cell: str, dialect: Dialect, what: str) -> float:
    try:
        value = written_time(cell) if ":" in cell else dialect.number(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) and cell.lower() not in MISSING:
        raise EegdlError(f"{what} '{cell[:30]}' is not a number as the others are written. Give seconds.")
    return value


def _with_values(markers: list[Marker]) -> list[Marker]:
    """Where one type of event has a few values, as BIDS allows, they may be the classes: they join its name."""
    values = defaultdict[str, set[str]](set)
    for marker in markers:
        values[marker.name].update(marker.aliases[-1:])
    several = {
        name for name, of_type in values.items() if 1 < len(of_type) <= 12 and not (movement_of(name) or is_break(name))
    }
    return [m._replace(name=f"{m.name}/{m.aliases[-1]}") if m.name in several and m.aliases else m for m in markers]


def _events(path: Path, body: list[tuple[int, list[str]]], header: list[str], at: int, named: list[str]) -> Labels:
    word, unit = _ONSET.findall(header[at])[0]
    lengths = [(name, found[1]) for name in header if (found := _DURATION.fullmatch(name))]
    dialect = Dialect.detect([f"{cells[at]}\t" for _, cells in body if len(cells) > at] or ["\t"])
    kind = "sample" if "sample" in header[at] else "time" if word.startswith("time") else "onset"
    labels = Labels([], named[0] in _CLASS_COLUMNS, kind)
    for number, cells in body:
        where = f"{path}, line {number}"
        row = dict(zip(header, cells, strict=False))
        if len(cells) <= max(at, header.index(named[0])) or any(cells[len(header) :]):
            raise EegdlError(
                f"{where}, has {len(cells)} cells where the header has {len(header)}. Mend or remove it; "
                "a decimal comma needs quotes or semicolons."
            )
        name, *aliases = [marker_name(row[key]) for key in named if row.get(key, "").lower() not in _NO_LABEL] or [
            UNKNOWN
        ]
        onset = _number(cells[at], dialect, f"{where}: the onset") / (1000 if unit == "ms" else 1)
        duration = 0.0
        for key, duration_unit in lengths[:1]:
            written = row.get(key, "").replace(",", ".")
            duration = (
                float(written) / (1000 if duration_unit == "ms" else 1) if re.fullmatch(r"\d+\.?\d*", written) else 0.0
            )
        if math.isnan(onset):
            labels.warnings.append(f"line {number} of {path.name} ({name[:30]}) has no onset, and is passed over")
        else:
            labels.markers.append(Marker(onset, name, duration=duration, aliases=tuple(aliases)))
    if not labels.all_classes and named[-1] == "value":
        labels.markers = _with_values(labels.markers)
    if len(labels.warnings) > 3:
        labels.warnings[3:] = [f"{len(labels.warnings) - 3} more such lines are passed over"]
    return labels


def _events_table(path: Path, rows: list[tuple[int, str]]) -> Labels | None:
    for position, (_, line) in enumerate(rows[:100]):
        for delimiter in ("\t", ";", "|", ",", None):
            header = [cell.lower().lstrip("# ") for cell in split(line, delimiter)]
            onsets = sorted((m[1] != "onset", i) for i, name in enumerate(header) if (m := _ONSET.fullmatch(name)))
            named = [name for name in _LABELS if name in header]
            if onsets and named:
                body = [(n, split(text, delimiter)) for n, text in rows[position + 1 :] if not is_comment(text)]
                body = [(n, cells) for n, cells in body if cells and [cell.lower() for cell in cells] != header]
                return _events(path, body, header, onsets[0][1], named)
    return None


def read_labels(path: Path) -> Labels:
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
        if table := _events_table(path, rows):
            return table
        values = [line.strip(' \t",;') for _, line in rows if not is_comment(line)]
        if len(values) == 1:
            values = re.split(r"[\s,;]+", values[0])
        if not values or any(re.search(r"[\t,;]", value) for value in values):
            raise EegdlError(f"{path} needs a header with the columns onset and label, or else one label on each line.")
        values = [marker_name(float(v) if is_number(v) and "e" in v.lower() else v) for v in values]
        values = values[1:] if values[0].lower() in (*_LABELS, *LABEL_NAMES) else values
    return Labels([Marker(math.nan, UNKNOWN if value.lower() == "nan" else value) for value in values])
