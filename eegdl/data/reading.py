"""`read`: from files to one set of trials."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from eegdl.data.channels import match_channels
from eegdl.data.classes import find_cues
from eegdl.data.cutting import cut, default_window
from eegdl.data.options import ReadOptions
from eegdl.data.recording import Marker, Recording, marker_name
from eegdl.data.sources import Source, open_recordings, prepare
from eegdl.data.trials import Trials, concatenate
from eegdl.errors import EegdlError, listing, warn

_CACHED_BYTES = 256 << 20
_SCALE_LIMIT = 200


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
    """Read files, folders, globs, `physionet:SUBJECTS` or `moabb:NAME` into trials.

    events: marker to class, such as {"T1": "left"}. classes: the classes to keep, in order.
    window: seconds after the cue. channels: those to keep, in order.
    sfreq, unit, axes: for files that do not state them. labels: an events table, a label file, or a folder of them.
    keep_rejected: keep trials that a GDF file marks as rejected. baseline: seconds before the cue to read as well.
    cache: map large data from the disk cache instead of holding it in memory.
    """
    labels = None if labels is None else str(labels)
    options = ReadOptions(events, classes, window, channels, sfreq, unit, labels, axes, keep_rejected, baseline)
    return read_recordings(data, options, cache)[0]


def read_recordings(
    data: Source | Iterable[Source], options: ReadOptions, cache: bool = False
) -> tuple[Trials, list[Recording]]:
    """The trials, and the recordings that they were cut from."""
    recordings = open_recordings(data, options)
    return assemble(recordings, find_cues(recordings, options), options, cache), recordings


def from_epochs(epochs: Any, *more: Any) -> Trials:
    """Convert MNE's `Epochs`, whole, leaving out channels that are not EEG."""
    from eegdl.data.readers.mne_files import from_mne_epochs

    options = ReadOptions(window=(epochs.tmin, epochs.tmin + len(epochs.times) / epochs.info["sfreq"]))
    recording = prepare(from_mne_epochs(Path("epochs"), epochs, *more), options, on_disk=False)
    trials = assemble([recording], [recording.markers], options)
    if len(trials) < len(recording.markers):
        raise EegdlError("Some epochs hold NaN samples. Drop or repair them first.")
    return trials


def _shared_channels(recordings: Sequence[Recording], options: ReadOptions) -> list[str]:
    first = recordings[0]
    if options.channels:
        try:
            names = [first.names[row] for row in match_channels(options.channels, first.names)]
        except EegdlError as error:
            raise EegdlError(f"{first.name}: {error}") from error
        if len(set(names)) < len(names):
            raise EegdlError(f"--channels names a channel twice: {listing(options.channels, 70)}.")
        return names
    unused = {r.names[row].lower() for r in recordings for row in r.left_out}
    everywhere = set.intersection(*({name.lower() for name in r.channels} for r in recordings))
    shared = [name for name in first.channels if name.lower() in everywhere]
    every = dict.fromkeys(name for r in recordings for name in r.channels if name.lower() not in unused)
    for recording in recordings:
        if missing := [name for name in every if name.lower() not in map(str.lower, recording.channels)]:
            way_out = f'Keep those that all have: --channels "{",".join(shared)}"' if shared else "They share none."
            raise EegdlError(f"{recording.name} lacks channel {listing(missing)}, which other files have. {way_out}")
    return shared


def _check_scales(recordings: Sequence[Recording]) -> None:
    live = sorted((r for r in recordings if r.amplitude), key=lambda recording: recording.amplitude)
    if live and live[-1].amplitude > _SCALE_LIMIT * live[0].amplitude:
        raise EegdlError(
            f"The files differ in scale: {live[0].name} has {live[0].amplitude * 1e6:.3g} µV and {live[-1].name} "
            f"{live[-1].amplitude * 1e6:.3g} µV. One has the wrong unit (see --unit), or recorded nothing."
        )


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
    _check_scales(recordings)
    channels, window = _shared_channels(recordings, options), options.window or default_window(recordings, cues)
    cache &= sum(4 * recording.n_samples * len(channels) for recording in recordings) > _CACHED_BYTES
    rates = sorted({recording.sfreq for recording in recordings})
    if rates[-1] > rates[0] * (1 + 1e-6):
        warn(
            f"The files have different rates ({listing(f'{rate:g}' for rate in rates)} Hz); all are "
            "resampled to the lowest."
        )
    parts, dropped = [], Counter[str]()
    for recording, marks in used:
        trials, lost = cut(recording, marks, window, channels, options, cache)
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
    if missing := asked - {name.casefold() for name in trials.classes}:
        message = f"No trial of class {listing(sorted(missing))} was found, only of {listing(trials.classes)}."
        if len(trials.classes) < 2:
            raise EegdlError(f"{message} One class is not enough. `eegdl inspect DATA` lists the markers.")
        warn(message)
