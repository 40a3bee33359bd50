"""From DATA (files, folders, globs and public names) to recordings that are ready to cut."""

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
from eegdl.data.opening.finding import continues_another, find_files, is_recording
from eegdl.data.opening.known import identify, sessions_by_date
from eegdl.data.options import ReadOptions
from eegdl.data.readers import read_file
from eegdl.data.recording import NotARecording, Recording
from eegdl.errors import EegdlError, listing, warn
from eegdl.progress import counted

Source = str | os.PathLike[str]
EPOCHS_IN_MEMORY = "epochs"  # stands as the file of trials that came from an Epochs object


def _check_limits(recording: Recording) -> None:
    for what, value, limit in (
        ("channels", len(recording.names), limits.CHANNELS),
        ("samples", recording.n_samples, limits.SAMPLES),
        ("samples a second", recording.sfreq, limits.SFREQ),
    ):
        if not 1 <= value <= limit:
            raise EegdlError(f"{recording.name} has {value:,} {what}; eegdl reads from 1 to {limit:,.0f}.")
    if len(recording.markers) > limits.MARKERS:
        raise EegdlError(f"{recording.name} has over {limits.MARKERS:,} markers. Is a signal taken for its trigger?")


def _name_unnamed(recording: Recording, options: ReadOptions) -> None:
    """`--channels` names the channels of a file that has no names, if it lists as many."""
    given = options.channels or []
    if (
        not any(recording.names)
        and len(given) == len(recording.rows)
        and not any(re.fullmatch(r"EEG\d+", n.upper()) for n in given)
    ):
        for row, name in zip(recording.rows, given, strict=True):
            recording.names[row] = name
        recording.warnings.append(f"it names no channels, so they are taken to be {listing(given)}, in that order")


def _add_missing(recording: Recording, options: ReadOptions) -> None:
    try:
        missing = channels_to_fill(options.channels or (), recording.names, options.fill_missing, bool(options.fills))
    except EegdlError as error:
        raise EegdlError(f"{recording.name}: {error}") from error
    if missing:
        recording.add_missing(missing)


def prepare(recording: Recording, options: ReadOptions, on_disk: bool = True) -> Recording:
    """Name a freshly read recording's subject, labels, channels and unit."""
    _check_limits(recording)
    recording.markers.sort()
    asked = [*(options.events or []), *(options.classes or []), *recording.events]
    take_out_breaks(recording, asked)
    if on_disk:
        identify(recording)
        apply_sidecars(recording, options)
        take_out_breaks(recording, asked)
    recording.warnings += filter(None, [recording.clock.describe_losses(), recording.unplaced])
    _name_unnamed(recording, options)
    by_name = {row: kind for row in recording.rows if (kind := why_not_eeg(recording.names[row]))}
    if len(by_name) < len(recording.rows):
        recording.left_out |= by_name
    if not recording.rows:
        kinds = listing(dict.fromkeys(recording.left_out.values()))
        meg = " eegdl does not decode MEG." if re.search(r"\b(mag|grad) channel", kinds) else ""
        raise EegdlError(f"{recording.name} has no EEG channel, only {listing(recording.names)} ({kinds}).{meg}")
    named = unique_names([recording.names[row] for row in [*recording.rows, *recording.left_out]])
    for row, name in zip([*recording.rows, *recording.left_out], named, strict=True):
        recording.names[row] = name
    if options.sfreq and abs(options.sfreq / recording.sfreq - 1) > 1e-3:
        recording.warnings.append(
            f"it gives its own rate, {recording.sfreq:g} Hz, so --sfreq {options.sfreq:g} is not used"
        )
    examine(recording, options.unit)
    if options.is_for_decoding:
        _add_missing(recording, options)
    recording.put_aside()
    return recording


def is_mne_object(data: object) -> bool:
    return hasattr(data, "info") and hasattr(data, "get_data")


def _from_object(data: Any, number: int, options: ReadOptions) -> Recording:
    """Each is one run. A `Raw` that was read from a file takes its name, which may tell its subject and classes."""
    from eegdl.data.readers.mne_objects import from_mne_epochs, from_raw

    if hasattr(data, "event_id"):
        recording = from_mne_epochs(Path(f"{EPOCHS_IN_MEMORY}{number}"), data)
    elif hasattr(data, "n_times"):
        file = data.filenames[0] if len(data.filenames) == 1 else None
        recording = from_raw(Path(file or f"raw{number}"), data)
        recording.part = str(number) if file and number > 1 else ""  # two pieces of one file count their own time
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


def open_recordings(data: Source | Iterable[Source], options: ReadOptions) -> list[Recording]:
    items = [data] if isinstance(data, str | os.PathLike) or is_mne_object(data) else list(data)
    sources = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    objects = [item for item in items if not isinstance(item, str | os.PathLike)]
    recordings = [_from_object(item, number, options) for number, item in enumerate(objects, 1)]
    seen = {Path(options.labels).resolve()} if options.labels else set()
    for source in sources:
        if source.lower().startswith("moabb:"):
            recordings += [prepare(recording, options, on_disk=False) for recording in remote.moabb_recordings(source)]
            continue
        files, by_name = find_files(source)
        for file in counted("Files read", files):
            # A shell's glob also brings the tables that lie beside the recordings.
            table = file.suffix.lower() in (".csv", ".tsv", ".mat", ".txt")
            beside = len(sources) > 1 and (continues_another(file) or (table and not is_recording(file)))
            if file.resolve() in seen or beside:
                continue
            seen.add(file.resolve())
            try:
                recordings += [prepare(recording, options) for recording in read_file(file, options)]
            except NotARecording as error:
                if by_name:
                    raise
                warn(f"Passed over: {error}")
    if not recordings:
        raise EegdlError(f"No recording was found in {listing(sources)}.")
    if options.labels and Path(options.labels).is_file() and len({recording.path for recording in recordings}) > 1:
        raise EegdlError("One --labels file cannot serve several recordings. Give a folder of files named as they are.")
    sessions_by_date(recordings)
    return recordings
