"""Reads files into one set of trials: opens them, cuts each at its cues, and joins the results."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.checks.agreeing import check_scales, default_window, shared_channels, warn_of_bad_channels
from eegdl.data.checks.class_bias import class_bias_remarks
from eegdl.data.cutting import cut
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.advice import no_cues
from eegdl.data.opening.sources import EPOCHS_IN_MEMORY, Source, open_recordings, prepare
from eegdl.data.options import ReadOptions
from eegdl.data.recording import UNKNOWN, Marker, Recording, marker_name
from eegdl.data.trials import Trials, concatenate
from eegdl.errors import EegdlError, listing, warn
from eegdl.progress import counted

_CACHED_BYTES = 256 << 20  # recordings that together are no larger are not cached
_FLOAT32_BYTES = 4
_RATE_TOLERANCE = 1e-6  # relative


def read(
    data: Source | Iterable[Source],
    *,
    events: Mapping[str, str] | None = None,
    classes: Sequence[str] | None = None,
    window: tuple[float, float] | None = None,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
    labels: Source | None = None,
    axes: str | None = None,
    names: str | None = None,
    keep_rejected: bool = False,
    baseline: float = 0.0,
    cache: bool = False,
) -> Trials:
    """Read recordings, and cut them into trials at their cues.

    Parameters
    ----------
    data : str, path, mne.io.Raw, mne.Epochs, or a list of those
        Files, folders, globs, `"physionet:SUBJECTS"` or `"moabb:NAME"`.
    events : dict, optional
        The markers that are cues, and their classes, such as `{"T1": "left", "T2": "right"}`. By default, those whose
        names are movements.
    classes : list of str, optional
        The classes to keep, in order.
    window : tuple of float, optional
        Its start and stop, in seconds after the cue. By default a known data set's own, or the epochs', or 0.5 to 3.5
        s.
    channels : list of str, optional
        Those to keep, in order. By default, all that are EEG and not marked as bad.
    sfreq : float, optional
        The rate in Hz of a file that states none.
    unit : {"V", "mV", "uV", "nV"}, optional
        The unit of files that state none, or an implausible one.
    labels : str or path, optional
        An events table, a file of labels, or a folder of them.
    axes : str, optional
        The order of an array's axes, such as `"trials,channels,samples"`.
    names : str, optional
        Where the paths name subject, session and run, such as `"{subject}/{session}_*"`. By default, the usual
        spellings are read, and the metadata of epochs.
    keep_rejected : bool
        Keep the trials that a GDF file marks as rejected.
    baseline : float
        Seconds before the cue to read as well, into `Trials.baseline`.
    cache : bool
        Map large data from the cache on disk, instead of holding it in memory.

    Returns
    -------
    Trials
        In volts. A warning counts those that were dropped, such as in a gap.

    Raises
    ------
    EegdlError
        If a file cannot be read, has no cues, or disagrees with the others in its channels or scale.

    Examples
    --------
    >>> import eegdl, mne, numpy as np
    >>> volts = 1e-5 * np.random.default_rng(0).standard_normal((3, 2000))
    >>> raw = mne.io.RawArray(volts, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose=False)
    >>> raw = raw.set_annotations(mne.Annotations([2, 10], 4, ["T1", "T2"]))
    >>> eegdl.read(raw, events={"T1": "left", "T2": "right"})
    <Trials: 2 trials (left 1, right 1), 3 channels, 100 Hz, 0.5 to 3.5 s>
    """
    if window is not None:
        window = (window[0], window[1])  # it may be a list or an array
    options = ReadOptions(
        events=events,
        classes=_as_names(classes),
        window=window,
        channels=_as_names(channels),
        sfreq=sfreq,
        unit=unit,
        labels=None if labels is None else str(labels),
        axes=axes,
        names=names,
        keep_rejected=keep_rejected,
        baseline=baseline,
    )
    recordings = open_recordings(data, options)
    are_all_files = not any(recording.is_an_object for recording in recordings)
    return cut_at_cues(recordings, options, cache and are_all_files)


def _as_names(names: Sequence[str] | None) -> list[str] | None:
    """Return a list of names, from a list, an array, a data frame's columns, or a text with commas."""
    if names is None:
        return None
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    return [str(name) for name in names]


def cut_at_cues(recordings: Sequence[Recording], options: ReadOptions, cache: bool = False) -> Trials:
    """Find the markers that are cues, and return the trials at them."""
    cues, doubts = find_cues(recordings, options)
    if not any(cues):
        raise no_cues(recordings, options)
    for doubt in doubts:
        warn(doubt)
    return assemble(recordings, cues, options, cache)


class InMemoryTrials(NamedTuple):
    """Trials that were handed over in memory.

    volts_per_unit: the factor by which the values were corrected, as they could not be EEG in volts.
    """

    trials: Trials
    volts_per_unit: float = 1.0


def whole_epoch(epochs: Any) -> tuple[float, float]:
    """Return the window that MNE's `Epochs` span, in seconds after the cue."""
    return epochs.tmin, epochs.tmin + len(epochs.times) / epochs.info["sfreq"]


def trials_from_epochs(parts: Sequence[Any], options: ReadOptions | None = None) -> InMemoryTrials:
    """Convert MNE's `Epochs`, whole. Unless `options` name channels, those that are bad or not EEG are left out."""
    from eegdl.data.readers.mne_objects import from_mne_epochs

    options = replace(options or ReadOptions(), window=whole_epoch(parts[0]))
    recording = prepare(from_mne_epochs(Path(EPOCHS_IN_MEMORY), *parts), options, on_disk=False)
    trials = assemble([recording], [recording.markers], options)
    if len(trials) < len(recording.markers):
        raise EegdlError("Some epochs hold NaN samples. Drop or repair them first.")
    return InMemoryTrials(trials, recording.scale or 1.0)


def _warn_of_files(recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]]) -> None:
    """Raise each of the recordings' warnings once, however many files share it."""
    files_by_message = defaultdict(list)
    for recording, file_cues in zip(recordings, cues, strict=True):
        for message in recording.warnings:
            files_by_message[message].append(recording.name)
        if not file_cues:
            files_by_message["it has none of the classes' cues, and is not used"].append(recording.name)
    for message, files in files_by_message.items():
        warn(f"{listing(files, 2)}: {message}.")


def _notes(recordings: Sequence[Recording], options: ReadOptions) -> tuple[str, ...]:
    """Return sentences on the public data sets that were recognised, and on the channels that were left out."""
    data_sets = dict.fromkeys(recording.known for recording in recordings if recording.known)
    notes = [f"Recognised: {data_set}." for data_set in data_sets]
    left_out = []
    for recording in recordings:
        left_out += [f"{recording.names[row]} ({reason})" for row, reason in recording.left_out.items()]
    if left_out and not options.channels:
        notes.append(f"Left out: {listing(dict.fromkeys(left_out))}.")
    return tuple(notes)


def _lowest_rate(recordings: Sequence[Recording]) -> float:
    """Return the rate to which all are resampled, with a warning if they differ."""
    rates = sorted({recording.sfreq for recording in recordings})
    if rates[-1] > rates[0] * (1 + _RATE_TOLERANCE):
        listed = listing(f"{rate:g}" for rate in rates)
        warn(f"The files have different rates ({listed} Hz); all are resampled to the lowest.")
    return rates[0]


def _trimmed_to_one_length(file_trials: Sequence[Trials]) -> list[Trials]:
    """Cut trials and baselines to the shortest: rounding at different rates leaves a sample more or less."""
    n_samples = min(trials.shape[2] for trials in file_trials)
    baseline_lengths = [trials.baseline.shape[2] for trials in file_trials if trials.baseline is not None]
    trimmed = []
    for trials in file_trials:
        baseline = trials.baseline
        if baseline is not None:
            baseline = baseline[..., -min(baseline_lengths) :]
        trimmed.append(replace(trials, data=trials.data[..., :n_samples], baseline=baseline))
    return trimmed


def _asked_classes(events: Mapping[str, str] | None, classes: Sequence[str] | None) -> list[str]:
    """Return the classes that the user named, in their order: `classes`, or else those of `events`."""
    names = classes or (events or {}).values()
    return [marker_name(name) for name in names]


def _ordered_classes(trials: Trials, options: ReadOptions) -> tuple[str, ...]:
    """Return the classes that occur: first those asked for, in that order, and then the others, sorted."""
    present = sorted(set(trials.labels.tolist()) - {""})
    asked = [name for name in _asked_classes(options.events, options.classes) if name in present]
    return tuple(dict.fromkeys([*asked, *present]))


def assemble(
    recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]], options: ReadOptions, cache: bool = False
) -> Trials:
    """Cut every recording at its cues, and join the trials. `cues` has one sequence for each recording."""
    _warn_of_files(recordings, cues)
    notes = _notes(recordings, options)
    with_cues = [(recording, file_cues) for recording, file_cues in zip(recordings, cues, strict=True) if file_cues]
    recordings = [recording for recording, _ in with_cues]

    check_scales(recordings)
    channels = shared_channels(recordings, options.channels)
    if not (options.is_for_decoding and options.fills):
        warn_of_bad_channels(recordings, channels)
    window = options.window
    if window is None:
        window, window_warning = default_window(recordings, cues)
        if window_warning:
            warn(window_warning)
    n_bytes = sum(_FLOAT32_BYTES * recording.n_samples * len(channels) for recording in recordings)
    cache = cache and n_bytes > _CACHED_BYTES
    sfreq = _lowest_rate(recordings)

    file_trials = []
    dropped = Counter[str]()
    for recording, file_cues in counted("Recordings cut into trials", with_cues):
        trials, dropped_of_file = cut(recording, file_cues, window, channels, options, cache)
        recording.put_aside()
        dropped += dropped_of_file
        if trials is not None:
            file_trials.append(trials.resample(sfreq))
    causes = listing(f"{count} {cause}" for cause, count in dropped.items())
    if not file_trials:
        raise EegdlError(
            f"No trial is left with the window {window[0]:g} to {window[1]:g} s: {causes}. Check --window."
        )
    if dropped:
        warn(f"Dropped {dropped.total()} trial(s): {causes}.")

    joined = concatenate(_trimmed_to_one_length(file_trials))
    if dropped:
        _warn_if_drops_follow_a_class(cues, joined)
    return replace(joined, classes=_ordered_classes(joined, options), notes=notes)


def _warn_if_drops_follow_a_class(cues: Sequence[Sequence[Marker]], trials: Trials) -> None:
    kept = trials.labels.tolist()
    dropped = Counter(cue.name for file_cues in cues for cue in file_cues if cue.name != UNKNOWN) - Counter(kept)
    labels = np.array([*kept, *dropped.elements()])
    is_dropped = np.arange(len(labels)) >= len(kept)
    for remark in class_bias_remarks({"the trial is dropped": is_dropped}, labels, "trials"):
        warn(remark)


def require_classes(trials: Trials, events: Mapping[str, str] | None, classes: Sequence[str] | None) -> None:
    """Warn of a class that was asked for and never found, which is most often a typing mistake.

    If that leaves fewer than two classes, refuse the trials.
    """
    asked = {name.casefold() for name in _asked_classes(events, classes)} - {UNKNOWN}
    missing = asked - {name.casefold() for name in trials.classes}
    if not missing:
        return
    message = f"No trial of class {listing(sorted(missing))} was found, only of {listing(trials.classes)}."
    if len(trials.classes) < 2:
        raise EegdlError(f"{message} One class is not enough. `eegdl inspect DATA` lists the markers.")
    events_only_chose_cues = not classes and missing == asked  # and a list of labels gave their classes
    if not events_only_chose_cues:
        warn(message)
