"""Applying the files that lie beside a recording: its labels, and BIDS' table of channels."""

import re
from pathlib import Path

import numpy as np

from eegdl.data.electrodes.channels import standard_name
from eegdl.data.labels.bids import inherited, is_bids
from eegdl.data.labels.markers import is_break
from eegdl.data.labels.movements import Lookup
from eegdl.data.opening.known import GRAZ_LABELS, GRAZ_UNKNOWN
from eegdl.data.options import ReadOptions
from eegdl.data.readers.labels import Labels, find_sidecar, read_labels
from eegdl.data.readers.text import lines, split
from eegdl.data.recording import MARKED_BAD, UNKNOWN, Marker, Recording
from eegdl.errors import EegdlError


def _fill_in(recording: Recording, labels: list[str], file: Path, options: ReadOptions) -> None:
    """Give each cue its label from a list, which covers either all cues or just the unknown ones."""
    graz = GRAZ_UNKNOWN in recording.events
    markers = recording.markers
    labels = [GRAZ_LABELS.get(label, label) for label in labels] if graz else labels
    wanted = recording.events if graz else None if recording.labelled else options.events
    lookup = Lookup(wanted or {})
    cues = [i for i, marker in enumerate(markers) if wanted is None or lookup(marker)]
    unknown = [i for i in cues if markers[i].name in (UNKNOWN, GRAZ_UNKNOWN)]
    if recording.part and not unknown:
        return
    places = unknown if len(labels) == len(unknown) else cues
    if len(labels) != len(places):
        raise EegdlError(f"{file} has {len(labels)} labels, but {recording.name} has {len(cues)} cues.")
    for i, label in zip(places, labels, strict=True):
        if recording.known and i not in unknown and label not in (markers[i].name, UNKNOWN):
            raise EegdlError(
                f"{file} contradicts the cue at {markers[i].onset:.1f} s in {recording.name}. Is it another file's?"
            )
        markers[i] = markers[i]._replace(name=label, aliases=()) if label != UNKNOWN else markers[i]
    if not recording.known:
        recording.markers = [markers[i] for i in cues]
        recording.labelled = True
        recording.relabelled = bool(wanted) and not all(map(lookup, recording.markers))


def _readings(recording: Recording, labels: Labels) -> dict[str, np.ndarray]:
    """The ways in which a table's onsets may count, the likeliest first, as times on the recording's clock."""
    clock = recording.clock
    values = np.array([marker.onset for marker in labels.markers])
    if labels.counts_in == "sample":
        readings = {"from its first sample": clock.time_of(clock.slots_of(values))}
        cropped = recording.path.name.lower().endswith((".fif", ".fif.gz")) and clock.zero
        return (
            {"from before it was cropped, as MNE's do": values / clock.sfreq - clock.zero} if cropped else {}
        ) | readings
    if clock.restarts:
        raise EegdlError(
            f"The clock of {recording.name} runs backwards, so onsets are in doubt. Give them as `sample`."
        )
    on_its_clock = {f"on its own clock, which starts at {clock.zero:.15g} s": values - clock.zero}
    on_its_clock |= {"in the unit of its own clock": values / clock.ticks - clock.zero}
    on_its_clock |= {"as dates": values - (recording.started or 0) - clock.zero} if recording.started else {}
    start = {"from its first sample": values}
    return on_its_clock | start if labels.counts_in == "time" else start | on_its_clock


def _place(recording: Recording, labels: Labels, file: Path) -> list[Marker]:
    """Take the likeliest reading that puts the onsets within the recording, and warn if another does too."""
    seconds = recording.clock.seconds
    readings = _readings(recording, labels)
    shares = {way: float(np.mean((times > -1e-3) & (times <= seconds))) for way, times in readings.items()}
    if (best := max(shares.values())) < 0.5:
        raise EegdlError(
            f"Most onsets in {file} (up to {max(m.onset for m in labels.markers):g}) lie outside the {seconds:.1f} s "
            f"of {recording.name}. Onsets are seconds from its start; head the column onset_ms or sample for other "
            "units."
        )
    chosen = next(way for way, share in shares.items() if share >= best - 0.1)
    rivals = [
        way for way, share in shares.items() if share >= 0.5 and np.abs(readings[way] - readings[chosen]).max() > 0.05
    ]
    rivals = [way for way in rivals if "unit" not in way]
    if rivals and labels.counts_in != "time" and not (is_bids(recording.path) and labels.counts_in == "onset"):
        recording.warnings.append(
            f"the {labels.counts_in}s in {file.name} are taken to count {chosen}, but might count {rivals[0]}. A "
            "column headed `onset` counts seconds from the first sample, and `time` those of the recording's own clock"
        )
    return [m._replace(onset=onset) for m, onset in zip(labels.markers, readings[chosen].tolist(), strict=True)]


def _replace_markers(recording: Recording, labels: Labels, file: Path) -> None:
    if recording.epoch:
        if len(labels.markers) != len(recording.markers):
            raise EegdlError(
                f"{file} has {len(labels.markers)} events, but {recording.name} has {len(recording.markers)} trials."
            )
        pairs = zip(recording.markers, labels.markers, strict=True)
        recording.markers = [old._replace(name=new.name, aliases=new.aliases) for old, new in pairs]
    elif all(is_break(marker.name) for marker in labels.markers):  # a table of bad stretches replaces no cue
        recording.markers += _place(recording, labels, file)
    else:
        recording.markers = sorted(set(_place(recording, labels, file)))
        recording.labelled = labels.all_classes
        recording.unplaced = ""


def _bids_channels(recording: Recording) -> None:
    file = recording.path.with_name(re.sub(r"_eeg\.\w+$", "_channels.tsv", recording.path.name))
    table = file if file != recording.path and file.is_file() else inherited(recording.path, "channels")
    if table is None:
        return
    header, *entries = [split(line, "\t") for _, line in lines(table)] or [[]]
    rows = {standard_name(name).lower(): row for row, name in enumerate(recording.names)}
    for cells in entries:
        entry = dict(zip((name.lower() for name in header), cells, strict=False))
        name = entry.get("name", "")
        kind = entry.get("type", "EEG")
        row = recording.names.index(name) if name in recording.names else rows.get(standard_name(name).lower())
        if row is not None and kind.upper() not in ("EEG", "N/A"):
            recording.left_out[row] = f"{kind.lower()} channel"
        elif row is not None and entry.get("status", "").lower() == "bad":
            recording.left_out[row] = MARKED_BAD


def apply_sidecars(recording: Recording, options: ReadOptions) -> None:
    _bids_channels(recording)
    if file := find_sidecar(recording.path, options):
        labels = read_labels(file)
        recording.warnings += labels.warnings
        if labels.markers and not labels.counts_in:
            _fill_in(recording, [marker.name for marker in labels.markers], file, options)
        elif labels.markers:
            _replace_markers(recording, labels, file)
        else:
            recording.warnings.append(f"{file.name} holds no event, so the recording's own markers are used")
