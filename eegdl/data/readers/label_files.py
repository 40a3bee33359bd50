"""Finds and reads labels that come in a file of their own: an events table, or one label for each cue."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from eegdl import limits
from eegdl.data.labels.bids import inherited_table
from eegdl.data.labels.markers import is_break
from eegdl.data.labels.movements import movement_of
from eegdl.data.labels.table_rows import TableRow, lines_out_of_order
from eegdl.data.options import ReadOptions
from eegdl.data.readers.text import DELIMITERS, MISSING, Dialect, Line, is_comment, is_number, read_lines, split
from eegdl.data.readers.variables import LABEL_NAMES, as_vector, label_vector, load_variables
from eegdl.data.recording import UNKNOWN, Marker, marker_name
from eegdl.errors import EegdlError

_SUFFIXES = (".tsv", ".csv", ".txt", ".mat", ".npy")
_ONSET = re.compile(
    r"(?P<word>onset|time ?stamp|time|start|sample)s?(?:[ _]?[(\[]?(?P<unit>s|secs?|seconds|ms|samples?)[)\]]?)?"
)
_DURATION = re.compile(r"duration(?:[ _]?[(\[]?(?P<unit>s|secs?|seconds|ms)[)\]]?)?")
_ONSET_CELL = re.compile(r"[-+.,]?\d[-+\d.,:eET ]*")  # a number, a time of day or a date
_CLASS_COLUMNS = ("label", "labels", "class")  # in which every value is a class
_LABEL_COLUMNS = (*_CLASS_COLUMNS, "trial_type", "trial type", "condition", "event", "marker", "description", "value")
_NO_LABEL = MISSING - {"none"}
_HEADER_WITHIN_LINES = 100
_MOST_VALUES = 12  # of one type of event, for them to be classes
_MOST_WARNINGS = 3

OnsetKind = Literal["onset", "time", "sample"]  # the first two count seconds


@dataclass
class Labels:
    """The content of a label file."""

    markers: list[Marker]
    all_classes: bool = True  # every marker is a class
    onset_kind: OnsetKind | None = None  # None for a plain list, whose onsets are NaN
    warnings: list[str] = field(default_factory=list)


class _Header(NamedTuple):
    """The header of an events table."""

    names: list[str]  # in lower case
    onset: re.Match[str]  # of `_ONSET`, on the name of the onsets' column
    label_names: list[str]  # the columns that may name an event, the preferred one first

    @property
    def onset_column(self) -> int:
        return self.names.index(self.onset.string)

    @property
    def last_needed_column(self) -> int:
        return max(self.onset_column, self.names.index(self.label_names[0]))

    @property
    def onset_kind(self) -> OnsetKind:
        if "sample" in self.onset.string:
            return "sample"
        if self.onset["word"].startswith("time"):
            return "time"
        return "onset"


def _label_file_names(path: Path, in_label_folder: bool) -> list[str]:
    """Return the names that a recording's label file may have, the likeliest first."""
    bare_stem = re.sub(r"([_-](eeg|raw|epo))?(\.fif)?$", "", path.stem)
    stems = []
    for stem in (path.stem, bare_stem):
        for separator in "_-.":
            stems += [f"{stem}{separator}events", f"{stem}{separator}labels"]
    stems += [f"true_labels_{bare_stem.split('_')[-1]}", f"true_label_{bare_stem}"]
    if bare_stem == "dataset_BCIcomp1":
        stems.append("labels_data_set_iii")
    array_name = re.fullmatch(r"(?:x|data|eeg)(_\w+)?\.npy", path.name, re.IGNORECASE)
    if array_name:  # as X_train.npy goes with y_train.npy
        ending = array_name[1] or ""
        stems += [f"y{ending}", f"Y{ending}", f"labels{ending}"]
    if in_label_folder:
        stems.append(path.stem)
    names = [stem + suffix for stem in stems for suffix in _SUFFIXES]
    if not in_label_folder and path.suffix.lower() == ".gdf":
        names.append(f"{path.stem}.mat")
    return names


def _label_file_in(folder: Path, names: list[str], recording_path: Path) -> Path | None:
    for name in names:
        file = folder / name
        if file != recording_path and file.is_file():
            return file
    return None


def find_label_file(path: Path, options: ReadOptions) -> Path | None:
    """Return the file that `--labels` names, or the one named after the recording, in that folder or else beside it."""
    if not options.labels:
        names = _label_file_names(path, in_label_folder=False)
        return (
            _label_file_in(path.parent, names, path)
            or _label_file_in(path.parent / "true_labels", names, path)
            or inherited_table(path, "events")
        )
    labels_path = Path(options.labels)
    if labels_path.is_dir():
        return _label_file_in(labels_path, _label_file_names(path, in_label_folder=True), path)
    if not labels_path.is_file():
        raise EegdlError(f"The labels file {labels_path} does not exist.")
    return labels_path


def _parse_header(line: str, delimiter: str | None) -> _Header | None:
    """Return the header, if the line names a column of onsets and one of labels. The word `onset` itself wins."""
    names = [cell.lower().lstrip("# ") for cell in split(line, delimiter)]
    onsets = [match for match in map(_ONSET.fullmatch, names) if match]
    label_names = [name for name in _LABEL_COLUMNS if name in names]
    if not onsets or not label_names:
        return None
    onset = min(onsets, key=lambda match: match["word"] != "onset")
    return _Header(names, onset, label_names)


def _milliseconds_to_seconds(value: float, heading: re.Match[str]) -> float:
    """Convert a value if its column's heading says milliseconds."""
    if heading["unit"] == "ms":
        return value / 1000
    return value


def _onset(cell: str, header: _Header, dialect: Dialect, where: str) -> float:
    """Return the onset in seconds or samples, or NaN if it is missing."""
    value = dialect.time_or_number(cell)
    if not math.isfinite(value) and cell.lower() not in MISSING:
        raise EegdlError(f"{where}: the onset '{cell[:30]}' is not a number as the others are written. Give seconds.")
    return _milliseconds_to_seconds(value, header.onset)


def _duration(row: dict[str, str], heading: re.Match[str] | None) -> float | None:
    """Return the seconds in the row's column of durations: 0 if it has none, and None if they cannot be read."""
    if heading is None:
        return 0.0
    written = row.get(heading.string, "").replace(",", ".")
    if written.lower() in MISSING:
        return 0.0
    try:
        duration = float(written)
    except ValueError:
        return None
    if not 0 <= duration < math.inf:
        return None
    return _milliseconds_to_seconds(duration, heading)


def _with_values_in_names(markers: list[Marker]) -> list[Marker]:
    """Join an event's value, its last alias, to its name: BIDS allows one type whose few values are the classes."""
    values_by_type = defaultdict[str, set[str]](set)
    for marker in markers:
        values_by_type[marker.name].update(marker.aliases[-1:])
    divided_types = {
        name
        for name, values in values_by_type.items()
        if 1 < len(values) <= _MOST_VALUES and not movement_of(name) and not is_break(name)
    }
    renamed = []
    for marker in markers:
        if marker.name in divided_types and marker.aliases:
            marker = marker._replace(name=f"{marker.name}/{marker.aliases[-1]}")
        renamed.append(marker)
    return renamed


def _read_events(path: Path, header: _Header, lines: list[Line], delimiter: str | None) -> Labels:
    """Turn the lines below an events table's header into markers."""
    rows = _event_rows(lines, header, delimiter)
    onset_column = header.onset_column
    duration_heading = next(filter(None, map(_DURATION.fullmatch, header.names)), None)
    # The onsets alone decide the decimal mark. The tab keeps their commas from being taken for delimiters.
    onset_lines = [f"{cells[onset_column]}\t" for cells in rows.values() if len(cells) > onset_column]
    dialect = Dialect.detect(onset_lines or ["\t"])
    marker_of_line: dict[int, Marker] = {}
    warnings = [
        f"line {line.number} of {path.name} looks like a row, but starts with {line.text[0]} and is passed over"
        for line in lines
        if _is_row_in_comment(line.text, header, delimiter)
    ]
    for number, cells in rows.items():
        where = f"{path}, line {number}"
        if len(cells) <= header.last_needed_column or any(cells[len(header.names) :]):
            raise EegdlError(
                f"{where}, has {len(cells)} cells where the header has {len(header.names)}. Mend or remove it; "
                "a decimal comma needs quotes or semicolons."
            )
        row = dict(zip(header.names, cells, strict=False))
        names = [marker_name(row[key]) for key in header.label_names if row.get(key, "").lower() not in _NO_LABEL]
        name = names[0] if names else UNKNOWN
        onset = _onset(cells[onset_column], header, dialect, where)
        if math.isnan(onset):
            warnings.append(f"line {number} of {path.name} ({name[:30]}) has no onset, and is passed over")
            continue
        duration = _duration(row, duration_heading)
        if duration is None:
            warnings.append(
                f"line {number} of {path.name} ({name[:30]}) has a duration that is no length, so 0 is taken"
            )
        marker_of_line[number] = TableRow(onset, name, duration=duration or 0.0, aliases=tuple(names[1:]))
    warnings += [
        f"line {number} of {path.name} ({marker_of_line[number].name[:30]}) has the onset "
        f"{rows[number][onset_column][:30]}, which is out of order but is taken as written"
        for number in lines_out_of_order(marker_of_line)
    ]
    markers = list(marker_of_line.values())
    all_classes = header.label_names[0] in _CLASS_COLUMNS
    if not all_classes and header.label_names[-1] == "value":
        markers = _with_values_in_names(markers)
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"{len(warnings) - _MOST_WARNINGS} more lines of {path.name} have such faults"]
    return Labels(markers, all_classes, header.onset_kind, warnings)


def _is_row_in_comment(text: str, header: _Header, delimiter: str | None) -> bool:
    """Return whether a line is a comment that would be a row of the table without its first sign."""
    if not is_comment(text):
        return False
    cells = split(text.lstrip("#% "), delimiter)
    has_its_cells = len(cells) > header.last_needed_column and not any(cells[len(header.names) :])
    return has_its_cells and bool(_ONSET_CELL.fullmatch(cells[header.onset_column]))


def _event_rows(lines: list[Line], header: _Header, delimiter: str | None) -> dict[int, list[str]]:
    """Return the cells of each line by its number, without comments and repeats of the header."""
    rows = {}
    for line in lines:
        if is_comment(line.text):
            continue
        cells = split(line.text, delimiter)
        if cells and [cell.lower() for cell in cells] != header.names:
            rows[line.number] = cells
    return rows


def _events_table(path: Path, lines: list[Line]) -> Labels | None:
    """Return the events, or None if none of the first lines is the header of an events table."""
    for position, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in DELIMITERS:
            header = _parse_header(line.text, delimiter)
            if header:
                return _read_events(path, header, lines[position + 1 :], delimiter)
    return None


def _listed_label(text: str) -> str:
    if is_number(text) and "e" in text.lower():  # as numpy.savetxt writes 1.000000e+00
        return marker_name(float(text))
    return marker_name(text)


def _labels_in_text(path: Path, lines: list[Line]) -> list[str]:
    """Return the labels of a plain list, which has one on each line or all on one, and perhaps a heading."""
    cells = [line.text.strip(' \t",;') for line in lines if not is_comment(line.text)]
    if len(cells) == 1:
        cells = re.split(r"[\s,;]+", cells[0])
    if not cells or any(re.search(r"[\t,;]", cell) for cell in cells):
        raise EegdlError(f"{path} needs a header with the columns onset and label, or else one label on each line.")
    labels = [_listed_label(cell) for cell in cells]
    if labels[0].lower() in (*_LABEL_COLUMNS, *LABEL_NAMES):
        return labels[1:]
    return labels


def _labels_in_array(path: Path) -> list[str]:
    try:
        variables = load_variables(path)
    except Exception as error:
        raise EegdlError(f"Cannot read labels from {path}: {error}") from error
    vector = as_vector(*variables.values()) if len(variables) == 1 else label_vector(variables)
    if vector is None:
        raise EegdlError(f"{path} holds no vector of labels. Name it one of {', '.join(LABEL_NAMES)}.")
    return [marker_name(value) for value in vector]


def _plain_list(labels: list[str]) -> Labels:
    names = [UNKNOWN if label.lower() == "nan" else label for label in labels]
    return Labels([Marker(math.nan, name) for name in names])


def read_labels(path: Path) -> Labels:
    """Return the events of a table with onsets, or else the labels of a plain list or an array."""
    if path.stat().st_size > limits.LABEL_BYTES:
        raise EegdlError(f"{path} is larger than the {limits.LABEL_BYTES >> 20} MiB that a file of labels may have.")
    if path.suffix.lower() in (".mat", ".npy", ".npz"):
        return _plain_list(_labels_in_array(path))
    lines = list(read_lines(path))
    return _events_table(path, lines) or _plain_list(_labels_in_text(path, lines))
