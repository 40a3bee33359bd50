"""Applying the files that lie beside a recording: its labels, and BIDS' table of channels."""

import math
import re
from pathlib import Path

from eegdl.data.known import GRAZ_LABELS, GRAZ_UNKNOWN
from eegdl.data.options import ReadOptions
from eegdl.data.readers.labels import find_sidecar, read_labels
from eegdl.data.readers.text import lines, split
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.errors import EegdlError


def _fill_in(recording: Recording, labels: list[str], file: Path, options: ReadOptions) -> None:
    """Give each cue its label from a list, which covers either all cues or just the unknown ones."""
    graz, markers = GRAZ_UNKNOWN in recording.events, recording.markers
    labels = [GRAZ_LABELS.get(label, label) for label in labels] if graz else labels
    wanted = recording.events if graz else None if recording.labelled else options.events
    cues = [i for i, marker in enumerate(markers) if wanted is None or marker.name in wanted]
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
        markers[i] = markers[i]._replace(name=label) if label != UNKNOWN else markers[i]
    if not recording.known:
        recording.markers, recording.labelled = [markers[i] for i in cues], True


def _replace_markers(recording: Recording, markers: list[Marker], labelled: bool, file: Path) -> None:
    if recording.epoch:
        if len(markers) != len(recording.markers):
            raise EegdlError(
                f"{file} has {len(markers)} events, but {recording.name} has {len(recording.markers)} trials."
            )
        markers = [old._replace(name=new.name) for old, new in zip(recording.markers, markers, strict=True)]
    seconds = recording.n_samples / recording.sfreq
    if not recording.epoch and sum(not 0 <= marker.onset <= seconds for marker in markers) > len(markers) / 2:
        raise EegdlError(
            f"Most onsets in {file} (up to {max(m.onset for m in markers):g}) lie outside the {seconds:.1f} s of "
            f"{recording.name}. Onsets are seconds from its start; head the column onset_ms or sample for other units."
        )
    recording.markers, recording.labelled = sorted(set(markers)), labelled or bool(recording.epoch)


def _bids_channels(recording: Recording) -> None:
    file = recording.path.with_name(re.sub(r"_eeg\.\w+$", "_channels.tsv", recording.path.name))
    if file == recording.path or not file.is_file():
        return
    header, *rows = [split(line, "\t") for _, line in lines(file)] or [[]]
    for cells in rows:
        entry = dict(zip(header, cells, strict=False))
        if entry.get("name") in recording.names:
            row, kind = recording.names.index(entry["name"]), entry.get("type", "EEG")
            if kind.upper() not in ("EEG", "N/A"):
                recording.left_out[row] = f"{kind.lower()} channel"
            elif entry.get("status") == "bad":
                recording.left_out[row] = "marked bad"


def apply_sidecars(recording: Recording, options: ReadOptions) -> None:
    _bids_channels(recording)
    if file := find_sidecar(recording.path, options):
        markers, labelled = read_labels(file, recording.sfreq)
        if markers and math.isnan(markers[0].onset):
            _fill_in(recording, [marker.name for marker in markers], file, options)
        elif markers:
            _replace_markers(recording, markers, labelled, file)
