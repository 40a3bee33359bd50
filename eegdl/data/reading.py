"""`read`: from files to one set of trials."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from eegdl.data.checks.agreeing import check_scales, default_window, shared_channels, warn_of_bad_channels
from eegdl.data.cutting import cut
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.advice import no_cues
from eegdl.data.opening.sources import EPOCHS_IN_MEMORY, Source, open_recordings, prepare
from eegdl.data.options import ReadOptions
from eegdl.data.recording import Marker, Recording, marker_name
from eegdl.data.trials import Trials, concatenate
from eegdl.errors import EegdlError, listing, warn
from eegdl.progress import counted

_CACHED_BYTES = 256 << 20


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
        That of a file that states none, or one that no EEG has.
    labels : str or path, optional
        An events table, a file of labels, or a folder of them.
    axes : str, optional
        The order of an array's axes, such as `"trials,channels,samples"`.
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
    options = ReadOptions(
        events=events,
        classes=_names(classes),
        window=None if window is None else (window[0], window[1]),
        channels=_names(channels),
        sfreq=sfreq,
        unit=unit,
        labels=None if labels is None else str(labels),
        axes=axes,
        keep_rejected=keep_rejected,
        baseline=baseline,
    )
    recordings = open_recordings(data, options)
    return cut_at_cues(recordings, options, cache and not any(recording.is_an_object for recording in recordings))


def _names(given: Sequence[str] | None) -> list[str] | None:
    """From a list, an array, a data frame's columns, or a text with commas."""
    if given is None:
        return None
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else [str(name) for name in given]


def cut_at_cues(recordings: Sequence[Recording], options: ReadOptions, cache: bool = False) -> Trials:
    cues, doubts = find_cues(recordings, options)
    if not any(cues):
        raise no_cues(recordings, options)
    for doubt in doubts:
        warn(doubt)
    return assemble(recordings, cues, options, cache)


class GivenTrials(NamedTuple):
    """volts_per_unit: by which the values were corrected, as they could not be EEG in volts."""

    trials: Trials
    volts_per_unit: float = 1.0


def from_epochs(parts: Sequence[Any], options: ReadOptions | None = None) -> GivenTrials:
    """Convert MNE's `Epochs`, whole. Unless `options` name channels, those that are bad or not EEG are left out."""
    from eegdl.data.readers.mne_objects import from_mne_epochs

    first = parts[0]
    options = replace(
        options or ReadOptions(), window=(first.tmin, first.tmin + len(first.times) / first.info["sfreq"])
    )
    recording = prepare(from_mne_epochs(Path(EPOCHS_IN_MEMORY), *parts), options, on_disk=False)
    trials = assemble([recording], [recording.markers], options)
    if len(trials) < len(recording.markers):
        raise EegdlError("Some epochs hold NaN samples. Drop or repair them first.")
    return GivenTrials(trials, recording.scale or 1.0)


def _tell(recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]], options: ReadOptions) -> list[str]:
    """Raise each warning once, however many files share it, and return the notes."""
    files = defaultdict(list)
    for recording, marks in zip(recordings, cues, strict=True):
        for message in [*recording.warnings, *([] if marks else ["it has none of the classes' cues, and is not used"])]:
            files[message].append(recording.name)
    for message, names in files.items():
        warn(f"{listing(names, 2)}: {message}.")
    notes = [f"Recognised: {known}." for known in dict.fromkeys(r.known for r in recordings if r.known)]
    left_out = dict.fromkeys(f"{r.names[row]} ({why})" for r in recordings for row, why in r.left_out.items())
    if left_out and not options.channels:
        notes.append(f"Left out: {listing(left_out)}.")
    return notes


def assemble(
    recordings: Sequence[Recording], cues: Sequence[Sequence[Marker]], options: ReadOptions, cache: bool = False
) -> Trials:
    """Cut every recording at its cues, and join the trials."""
    notes = _tell(recordings, cues, options)
    used = [(recording, marks) for recording, marks in zip(recordings, cues, strict=True) if marks]
    recordings = [recording for recording, _ in used]
    check_scales(recordings)
    channels = shared_channels(recordings, options.channels)
    window = options.window
    if not (options.is_for_decoding and options.fills):
        warn_of_bad_channels(recordings, channels)
    if window is None:
        window, shortened = default_window(recordings, cues)
        if shortened:
            warn(shortened)
    cache &= sum(4 * recording.n_samples * len(channels) for recording in recordings) > _CACHED_BYTES
    rates = sorted({recording.sfreq for recording in recordings})
    if rates[-1] > rates[0] * (1 + 1e-6):
        warn(
            f"The files have different rates ({listing(f'{rate:g}' for rate in rates)} Hz); all are "
            "resampled to the lowest."
        )
    parts = []
    dropped = Counter[str]()
    for recording, marks in counted("Recordings cut into trials", used):
        trials, lost = cut(recording, marks, window, channels, options, cache)
        recording.put_aside()
        dropped += lost
        parts += [trials.resample(rates[0])] if trials else []
    causes = listing(f"{count} {cause}" for cause, count in dropped.items())
    if not parts:
        raise EegdlError(
            f"No trial is left with the window {window[0]:g} to {window[1]:g} s: {causes}. Check --window."
        )
    if dropped:
        warn(f"Dropped {dropped.total()} trial(s): {causes}.")
    samples = min(part.shape[2] for part in parts)
    rests = [part.baseline.shape[2] for part in parts if part.baseline is not None]
    for i, part in enumerate(parts):  # rounding at different rates leaves a sample more or less
        rest = None if part.baseline is None else part.baseline[..., -min(rests) :]
        parts[i] = replace(part, data=part.data[..., :samples], baseline=rest)
    joined = concatenate(parts)
    found = sorted(set(joined.labels.tolist()) - {""})
    asked = [marker_name(name) for name in options.classes or dict.fromkeys((options.events or {}).values())]
    return replace(
        joined, classes=tuple(dict.fromkeys([*(n for n in asked if n in found), *found])), notes=tuple(notes)
    )


def require_classes(trials: Trials, events: Mapping[str, str] | None, classes: Sequence[str] | None) -> None:
    """A class that was asked for and never found is most often a typing mistake."""
    asked = {marker_name(name).casefold() for name in classes or (events or {}).values()} - {"?"}
    missing = asked - {name.casefold() for name in trials.classes}
    if missing and (classes or missing != asked or len(trials.classes) < 2):  # else the events chose cues for a list
        message = f"No trial of class {listing(sorted(missing))} was found, only of {listing(trials.classes)}."
        if len(trials.classes) < 2:
            raise EegdlError(f"{message} One class is not enough. `eegdl inspect DATA` lists the markers.")
        warn(message)
