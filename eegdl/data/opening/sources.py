"""Opens DATA (files, folders, globs, public names and MNE's objects) as recordings that are ready to cut."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.data.checks.health import examine
from eegdl.data.electrodes.channels import channels_to_fill, unique_names, why_not_eeg
from eegdl.data.labels.markers import take_out_breaks
from eegdl.data.labels.sidecars import apply_sidecars
from eegdl.data.opening import remote
from eegdl.data.opening.file_search import continues_another, find_files, is_recording
from eegdl.data.opening.known_sets import identify
from eegdl.data.opening.people import name_people
from eegdl.data.options import ReadOptions
from eegdl.data.readers import read_file
from eegdl.data.recording import NotARecording, Recording
from eegdl.errors import EegdlError, listing, warn
from eegdl.progress import counted

Source = str | os.PathLike[str]
EPOCHS_IN_MEMORY = "epochs"  # stands as the file of trials that came from an Epochs object


def _check_range(recording: Recording, quantity: str, value: float, limit: float) -> None:
    if not 1 <= value <= limit:
        raise EegdlError(f"{recording.name} has {value:,} {quantity}; eegdl reads from 1 to {limit:,.0f}.")


def _check_limits(recording: Recording) -> None:
    _check_range(recording, "channels", len(recording.names), limits.CHANNELS)
    _check_range(recording, "samples", recording.n_samples, limits.SAMPLES)
    _check_range(recording, "samples a second", recording.sfreq, limits.SFREQ)
    if len(recording.markers) > limits.MARKERS:
        raise EegdlError(f"{recording.name} has over {limits.MARKERS:,} markers. Is a signal taken for its trigger?")


def _name_unnamed_channels(recording: Recording, options: ReadOptions) -> None:
    """Name the channels of a file that has no names after `--channels`, if that lists as many."""
    names = options.channels or []
    if any(recording.names) or len(names) != len(recording.rows):
        return
    if any(re.fullmatch(r"EEG\d+", name.upper()) for name in names):  # such names pick channels by number
        return
    for row, name in zip(recording.rows, names, strict=True):
        recording.names[row] = name
    recording.warnings.append(f"it names no channels, so they are taken to be {listing(names)}, in that order")


def _leave_out_by_name(recording: Recording) -> None:
    """Leave out the channels whose names are not those of EEG, unless that would leave none."""
    reasons = {row: why_not_eeg(recording.names[row]) for row in recording.rows}
    if not all(reasons.values()):
        recording.left_out |= {row: reason for row, reason in reasons.items() if reason}


def _check_has_eeg(recording: Recording) -> None:
    if recording.rows:
        return
    reasons = listing(dict.fromkeys(recording.left_out.values()))
    message = f"{recording.name} has no EEG channel, only {listing(recording.names)} ({reasons})."
    if re.search(r"\b(mag|grad) channel", reasons):
        message += " eegdl does not decode MEG."
    raise EegdlError(message)


def _make_names_unique(recording: Recording) -> None:
    rows = [*recording.rows, *recording.left_out]  # the EEG first
    names = unique_names([recording.names[row] for row in rows])
    for row, name in zip(rows, names, strict=True):
        recording.names[row] = name


def _add_missing_channels(recording: Recording, options: ReadOptions) -> None:
    try:
        missing = channels_to_fill(options.channels or (), recording.names, options.fill_missing, bool(options.fills))
    except EegdlError as error:
        raise EegdlError(f"{recording.name}: {error}") from error
    if missing:
        recording.add_missing(missing)


def prepare(recording: Recording, options: ReadOptions, on_disk: bool = True) -> Recording:
    """Settle a freshly read recording's subject, labels, channels and unit, in place.

    Only for one that is `on_disk` are the file's name and its sidecars consulted.
    """
    _check_limits(recording)
    recording.markers.sort()
    asked = [*(options.events or []), *(options.classes or []), *recording.events]
    take_out_breaks(recording, asked)
    if on_disk:
        identify(recording)
        apply_sidecars(recording, options)
        take_out_breaks(recording, asked)
    for warning in (recording.clock.describe_losses(), recording.unplaced):
        if warning:
            recording.warnings.append(warning)
    _name_unnamed_channels(recording, options)
    _leave_out_by_name(recording)
    _check_has_eeg(recording)
    _make_names_unique(recording)
    if options.sfreq and abs(options.sfreq / recording.sfreq - 1) > 1e-3:
        recording.warnings.append(
            f"it gives its own rate, {recording.sfreq:g} Hz, so --sfreq {options.sfreq:g} is not used"
        )
    examine(recording, options.unit)
    if options.is_for_decoding:
        _add_missing_channels(recording, options)
    recording.put_aside()
    return recording


def is_mne_object(data: object) -> bool:
    return hasattr(data, "info") and hasattr(data, "get_data")


def _from_object(data: Any, number: int, options: ReadOptions) -> Recording:
    """Return an MNE object as one run.

    A `Raw` that was read from a file takes its name, which may tell its subject and classes.
    """
    from eegdl.data.readers.mne_objects import from_mne_epochs, from_raw

    if hasattr(data, "event_id"):
        recording = from_mne_epochs(Path(f"{EPOCHS_IN_MEMORY}{number}"), data)
    elif hasattr(data, "n_times"):
        file = data.filenames[0] if len(data.filenames) == 1 else None
        recording = from_raw(Path(file or f"raw{number}"), data)
        if file and number > 1:
            recording.part = str(number)  # two pieces of one file count their own time
    else:
        raise EegdlError(
            f"eegdl.read takes the names of files, or MNE's Raw or Epochs, and not a {type(data).__name__}. "
            "Trials.from_array wraps an array."
        )
    recording.is_an_object = True
    identify(recording)
    if options.labels:
        apply_sidecars(recording, options)
    return prepare(recording, options, on_disk=False)


def _only_accompanies_a_recording(file: Path) -> bool:
    """Return whether a file is a later part of a split one, or a table that lies beside the recordings."""
    if continues_another(file):
        return True
    return file.suffix.lower() in (".csv", ".tsv", ".mat", ".txt") and not is_recording(file)


def open_recordings(data: Source | Iterable[Source], options: ReadOptions) -> list[Recording]:
    """Return the prepared recordings: first those of MNE's objects, then those of the names, each file once."""
    items = [data] if isinstance(data, str | os.PathLike) or is_mne_object(data) else list(data)
    sources = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    objects = [item for item in items if not isinstance(item, str | os.PathLike)]
    recordings = [_from_object(item, number, options) for number, item in enumerate(objects, 1)]
    seen = set()
    if options.labels:
        seen.add(Path(options.labels).resolve())
    may_be_shell_glob = len(sources) > 1  # which also brings the files that lie beside the recordings
    for source in sources:
        if source.lower().startswith("moabb:"):
            recordings += [prepare(recording, options, on_disk=False) for recording in remote.moabb_recordings(source)]
            continue
        files, is_named_by_user = find_files(source)
        for file in counted("Files read", files):
            if may_be_shell_glob and _only_accompanies_a_recording(file):
                continue
            if file.resolve() in seen:
                continue
            seen.add(file.resolve())
            try:
                recordings += [prepare(recording, options) for recording in read_file(file, options)]
            except NotARecording as error:
                if is_named_by_user:
                    raise
                warn(f"Passed over: {error}")
    if not recordings:
        raise EegdlError(f"No recording was found in {listing(sources)}.")
    if options.labels and Path(options.labels).is_file() and len({recording.path for recording in recordings}) > 1:
        raise EegdlError("One --labels file cannot serve several recordings. Give a folder of files named as they are.")
    name_people(recordings, options)
    return recordings
