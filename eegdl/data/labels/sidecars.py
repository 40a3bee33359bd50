"""Applies the files that lie beside a recording: its labels, and BIDS's table of channels."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from eegdl.data.electrodes.channels import standard_name
from eegdl.data.labels.bids import inherited_table, is_bids
from eegdl.data.labels.markers import is_break
from eegdl.data.labels.movements import ClassLookup
from eegdl.data.opening.known_sets import GRAZ_LABELS, GRAZ_UNKNOWN
from eegdl.data.options import ReadOptions
from eegdl.data.readers.label_files import Labels, find_label_file, read_labels
from eegdl.data.readers.text import read_lines, split
from eegdl.data.recording import MARKED_BAD, UNKNOWN, Marker, Recording
from eegdl.errors import EegdlError, listing

# Ways in which onsets may count, as a warning words them.
_FROM_FIRST_SAMPLE = "from its first sample"
_IN_CLOCK_UNITS = "in the unit of its own clock"
_LEAST_SHARE_WITHIN = 0.5  # of the onsets, that must lie within the recording
_SAME_ONSET_SECONDS = 0.05


def _apply_label_list(recording: Recording, labels: list[str], file: Path, options: ReadOptions) -> None:
    """Give each cue its label from a list, which covers either all cues or just the unknown ones."""
    markers = recording.markers
    cue_events: Mapping[str, str] | None = None  # says which markers are cues; without it, all are
    if GRAZ_UNKNOWN in recording.events:
        labels = [GRAZ_LABELS.get(label, label) for label in labels]
        cue_events = recording.events
    elif not recording.labelled:
        cue_events = options.events
    lookup = ClassLookup(cue_events or {})
    cue_indices = [index for index, marker in enumerate(markers) if cue_events is None or lookup(marker)]
    unknown_indices = [index for index in cue_indices if markers[index].name in (UNKNOWN, GRAZ_UNKNOWN)]
    if recording.part and not unknown_indices:  # the list is for another recording in the same file
        return
    if len(labels) == len(unknown_indices):
        labelled_indices = unknown_indices
    elif len(labels) == len(cue_indices):
        labelled_indices = cue_indices
    else:
        raise EegdlError(f"{file} has {len(labels)} labels, but {recording.name} has {len(cue_indices)} cues.")

    for index, label in zip(labelled_indices, labels, strict=True):
        if label == UNKNOWN:
            continue
        cue = markers[index]
        if recording.known and index not in unknown_indices and label != cue.name:
            raise EegdlError(
                f"{file} contradicts the cue at {cue.onset:.1f} s in {recording.name}. Is it another file's?"
            )
        markers[index] = cue._replace(name=label, aliases=())
    if not recording.known:
        recording.markers = [markers[index] for index in cue_indices]
        recording.labelled = True
        recording.relabelled = bool(cue_events) and not all(map(lookup, recording.markers))


def _sample_interpretations(recording: Recording, samples: np.ndarray) -> dict[str, np.ndarray]:
    clock = recording.clock
    interpretations = {}
    is_fif = recording.path.name.lower().endswith((".fif", ".fif.gz"))
    if is_fif and clock.zero:
        interpretations["from before it was cropped, as MNE's do"] = samples / clock.sfreq - clock.zero
    interpretations[_FROM_FIRST_SAMPLE] = clock.time_of(clock.slots_of(samples))
    return interpretations


def _interpretations(recording: Recording, labels: Labels) -> dict[str, np.ndarray]:
    """Return each way in which a table's onsets may count, the likeliest first, with its times in the recording."""
    clock = recording.clock
    onsets = np.array([marker.onset for marker in labels.markers])
    if labels.onset_kind == "sample":
        return _sample_interpretations(recording, onsets)
    if clock.restarts:
        raise EegdlError(
            f"The clock of {recording.name} runs backwards, so onsets are in doubt. Give them as `sample`."
        )
    from_start = {_FROM_FIRST_SAMPLE: onsets}
    on_file_clock = {
        f"on its own clock, which starts at {clock.zero:.15g} s": onsets - clock.zero,
        _IN_CLOCK_UNITS: onsets / clock.ticks - clock.zero,
    }
    if recording.started:
        on_file_clock["as dates"] = onsets - recording.started - clock.zero
    if labels.onset_kind == "time":
        return on_file_clock | from_start
    return from_start | on_file_clock


def _placed_markers(recording: Recording, labels: Labels, file: Path) -> list[Marker]:
    """Take the likeliest interpretation that puts the onsets within the recording, and warn if another does too."""
    seconds = recording.clock.seconds
    interpretations = _interpretations(recording, labels)
    shares_within = {
        wording: float(np.mean((times > -1e-3) & (times <= seconds))) for wording, times in interpretations.items()
    }
    best_share = max(shares_within.values())
    if best_share < _LEAST_SHARE_WITHIN:
        latest = max(marker.onset for marker in labels.markers)
        raise EegdlError(
            f"Most onsets in {file} (up to {latest:g}) lie outside the {seconds:.1f} s of {recording.name}. "
            "Onsets are seconds from its start; head the column onset_ms or sample for other units."
        )
    chosen = next(wording for wording, share in shares_within.items() if share >= best_share - 0.1)
    onsets = interpretations[chosen]
    rivals = [
        wording
        for wording, times in interpretations.items()
        if wording != _IN_CLOCK_UNITS
        and shares_within[wording] >= _LEAST_SHARE_WITHIN
        and np.abs(times - onsets).max() > _SAME_ONSET_SECONDS
    ]
    heading_settles_it = labels.onset_kind == "time" or (labels.onset_kind == "onset" and is_bids(recording.path))
    if rivals and not heading_settles_it:
        recording.warnings.append(
            f"the {labels.onset_kind}s in {file.name} are taken to count {chosen}, but might count {rivals[0]}. A "
            "column headed `onset` counts seconds from the first sample, and `time` those of the recording's own clock"
        )
    return [marker._replace(onset=onset) for marker, onset in zip(labels.markers, onsets.tolist(), strict=True)]


def _apply_events_table(recording: Recording, labels: Labels, file: Path) -> None:
    """Replace the recording's markers by the table's. Epochs take only their names from it."""
    if recording.epoch:
        if len(labels.markers) != len(recording.markers):
            raise EegdlError(
                f"{file} has {len(labels.markers)} events, but {recording.name} has {len(recording.markers)} trials."
            )
        pairs = zip(recording.markers, labels.markers, strict=True)
        recording.markers = [old._replace(name=new.name, aliases=new.aliases) for old, new in pairs]
    elif all(is_break(marker.name) for marker in labels.markers):  # a table of bad stretches replaces no cue
        recording.markers += _placed_markers(recording, labels, file)
    else:
        counts = Counter(_placed_markers(recording, labels, file))
        recording.markers = sorted(counts)
        repeated = [f"{marker.name} at {marker.onset:g} s" for marker in recording.markers if counts[marker] > 1]
        if repeated:
            recording.warnings.append(f"{file.name} repeats the row of {listing(repeated, 3)}, which counts only once")
        recording.labelled = labels.all_classes
        recording.unplaced = ""


def _find_channel_table(path: Path) -> Path | None:
    beside = path.with_name(re.sub(r"_eeg\.\w+$", "_channels.tsv", path.name))
    if beside != path and beside.is_file():
        return beside
    return inherited_table(path, "channels")


def _apply_channel_table(recording: Recording, table: Path) -> None:
    """Leave out the channels that BIDS's table gives another type than EEG, or marks as bad."""
    table_rows = [split(line.text, "\t") for line in read_lines(table)]
    if not table_rows:
        return
    header = [name.lower() for name in table_rows[0]]
    row_of_standard_name = {standard_name(name).lower(): row for row, name in enumerate(recording.names)}
    for cells in table_rows[1:]:
        entry = dict(zip(header, cells, strict=False))
        name = entry.get("name", "")
        row = row_of_standard_name.get(standard_name(name).lower())
        if name in recording.names:
            row = recording.names.index(name)
        if row is None:
            continue
        channel_type = entry.get("type", "EEG")
        if channel_type.upper() not in ("EEG", "N/A"):
            recording.left_out[row] = f"{channel_type.lower()} channel"
        elif entry.get("status", "").lower() == "bad":
            recording.left_out[row] = MARKED_BAD


def apply_sidecars(recording: Recording, options: ReadOptions) -> None:
    """Apply the recording's table of channels and its label file, in place, where it has them."""
    channel_table = _find_channel_table(recording.path)
    if channel_table:
        _apply_channel_table(recording, channel_table)
    file = find_label_file(recording.path, options)
    if not file:
        return
    labels = read_labels(file)
    recording.warnings += labels.warnings
    if not labels.markers:
        recording.warnings.append(f"{file.name} holds no event, so the recording's own markers are used")
    elif labels.onset_kind is None:
        _apply_label_list(recording, [marker.name for marker in labels.markers], file, options)
    else:
        _apply_events_table(recording, labels, file)
