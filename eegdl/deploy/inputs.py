"""Reads recordings for a trained model, with or without labels."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from eegdl.data.electrodes.channels import channels_to_fill
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.reading import assemble
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.signal import Signal
from eegdl.data.sliding import slide
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.decoder import DEFAULT_STEP
from eegdl.online.info import ModelInfo

_LENGTH_TOLERANCE = 1.5  # samples, by which an epoch may differ from the model's window and still be taken whole


@dataclass
class _CuedGroup:
    """Recordings that are cut into trials together, with each one's cues."""

    recordings: list[Recording] = field(default_factory=list)
    cues: list[list[Marker]] = field(default_factory=list)


def _with_model_defaults(info: ModelInfo, options: ReadOptions) -> ReadOptions:
    """Return `options` with the model's classes, and with its channels and events where the user gives none."""
    signal = info.signal
    model_seconds = signal.n_samples / signal.sfreq
    if options.window:
        start, stop = options.window
        if abs(stop - start - model_seconds) > 1 / signal.sfreq:
            raise EegdlError(f"The model takes {model_seconds:g} s; --window may move that window, not resize it.")
    # This raises if --channels leaves out one of the model's that may not be filled in.
    channels_to_fill(signal.channels, options.channels or signal.channels, options.fill_missing, info.fills)
    return replace(info.reading(options), events=options.events or info.events, classes=signal.classes)


def _cues_to_cut(recording: Recording, cues: list[Marker], classes: Sequence[str] | None) -> list[Marker]:
    """Return the cues of `classes`, or all if none is named. Epochs without a cue become trials without a label."""
    if not cues:
        cues = [marker._replace(name=UNKNOWN) for marker in recording.markers]
    if not classes:
        return list(cues)
    wanted = {name.casefold() for name in classes}
    return [cue for cue in cues if cue.name.casefold() in wanted]


def _has_epochs_of_model_length(recording: Recording, signal: Signal) -> bool:
    if recording.epoch is None:
        return False
    _, n_samples = recording.epoch
    n_samples_at_model_rate = n_samples / recording.sfreq * signal.sfreq
    return abs(n_samples_at_model_rate - signal.n_samples) < _LENGTH_TOLERANCE


def read_for(info: ModelInfo, data: Sequence[str], options: ReadOptions, step: float | None = None) -> list[Trials]:
    """Cut the recordings at their cues. Slide a window instead where one has none, or where `step` is given.

    Recordings that are cut alike, at one rate, share one `Trials`. The list is in the order of each one's first file.
    """
    signal = info.signal
    reading = _with_model_defaults(info, options)
    recordings = open_recordings(data, reading)
    epoched = [recording.name for recording in recordings if recording.epoch]
    if step is not None and epoched:
        warn(f"--step has no effect on {listing(epoched, 2)}, which is already cut into trials.")

    trial_sets = []
    groups = defaultdict[tuple[bool, float], _CuedGroup](_CuedGroup)
    cues_by_recording, doubts = find_cues(recordings, reading, strict=False)
    for doubt in doubts:
        warn(doubt)
    for recording, cues in zip(recordings, cues_by_recording, strict=True):
        if recording.epoch or (cues and step is None):
            is_taken_whole = _has_epochs_of_model_length(recording, signal)
            group = groups[is_taken_whole, recording.sfreq]
            group.recordings.append(recording)
            group.cues.append(_cues_to_cut(recording, cues, options.classes))
        else:
            step_seconds = DEFAULT_STEP if step is None else step
            trial_sets.append(slide([recording], signal.window, reading, step_seconds))

    for (is_taken_whole, _), group in groups.items():
        if not any(group.cues):
            continue
        window = options.window
        if not window and not is_taken_whole:
            window = signal.window
        trials = assemble(group.recordings, group.cues, replace(reading, window=window))
        if options.window:  # to the model, a window that was moved starts where its own does
            trials = replace(trials, tmin=signal.window[0])
        trial_sets.append(trials)

    if not trial_sets:
        raise EegdlError(f"No trial is of class {listing(options.classes or [])}. Leave out --classes.")
    file_names = [recording.name for recording in recordings]
    return sorted(trial_sets, key=lambda trials: file_names.index(trials.origin.file[0]))
