"""From DATA (files, folders, globs and public names) to recordings that are ready to cut."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from eegdl import limits
from eegdl.data import remote
from eegdl.data.channels import unique_names, why_not_eeg
from eegdl.data.checks.health import examine
from eegdl.data.finding import continues_another, find_files, is_recording
from eegdl.data.known import identify, sessions_by_date
from eegdl.data.labels.markers import take_out_breaks
from eegdl.data.labels.sidecars import apply_sidecars
from eegdl.data.options import ReadOptions
from eegdl.data.readers import read_file
from eegdl.data.recording import NotARecording, Recording
from eegdl.errors import EegdlError, listing, warn
from eegdl.progress import counted

Source = str | os.PathLike[str]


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


def prepare(recording: Recording, options: ReadOptions, on_disk: bool = True) -> Recording:
    """Name a freshly read recording's subject, labels, channels and unit."""
    _check_limits(recording)
    recording.markers.sort()
    asked = [*(options.events or []), *(options.classes or [])]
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
        raise EegdlError(f"{recording.name} has no EEG channel, only {listing(recording.names)}.")
    named = unique_names([recording.names[row] for row in [*recording.rows, *recording.left_out]])
    for row, name in zip([*recording.rows, *recording.left_out], named, strict=True):
        recording.names[row] = name
    if options.sfreq and abs(options.sfreq / recording.sfreq - 1) > 1e-3:
        recording.warnings.append(
            f"it gives its own rate, {recording.sfreq:g} Hz, so --sfreq {options.sfreq:g} is not used"
        )
    examine(recording, options.unit)
    recording.put_aside()
    return recording


def open_recordings(data: Source | Iterable[Source], options: ReadOptions) -> list[Recording]:
    sources = [os.fspath(item) for item in ([data] if isinstance(data, str | os.PathLike) else data)]
    recordings: list[Recording] = []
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
