"""Reading recordings for a trained model, with or without labels."""

from collections.abc import Sequence
from dataclasses import replace

from eegdl.data.electrodes.channels import channels_to_fill
from eegdl.data.labels.classes import find_cues
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.reading import assemble
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.sliding import slide
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn
from eegdl.online.decoder import DEFAULT_STEP
from eegdl.online.info import ModelInfo


def _for_model(info: ModelInfo, options: ReadOptions) -> ReadOptions:
    """The model's own way of reading, wherever the user gives none."""
    signal = info.signal
    if (
        options.window
        and abs(options.window[1] - options.window[0] - signal.n_samples / signal.sfreq) > 1 / signal.sfreq
    ):
        raise EegdlError(
            f"The model takes {signal.n_samples / signal.sfreq:g} s; --window may move that window, not resize it."
        )
    channels_to_fill(signal.channels, options.channels or signal.channels, options.fill_missing, info.fills)
    return replace(info.reading(options), events=options.events or info.events, classes=signal.classes)


def read_for(info: ModelInfo, data: Sequence[str], options: ReadOptions, step: float | None = None) -> list[Trials]:
    """Cut at the cues. Slide a window instead where a recording has none, or where `step` is given."""
    signal = info.signal
    given = options
    options = _for_model(info, options)
    recordings = open_recordings(data, options)
    if step is not None and (cut := [recording.name for recording in recordings if recording.epoch]):
        warn(f"--step has no effect on {listing(cut, 2)}, which is already cut into trials.")
    cued = dict[tuple[bool, float], list[tuple[Recording, list[Marker]]]]()
    parts = []
    for recording, cues in zip(recordings, find_cues(recordings, options, strict=False)[0], strict=True):
        if recording.epoch or (cues and step is None):
            cues = cues or [marker._replace(name=UNKNOWN) for marker in recording.markers]
            cues = [cue for cue in cues if not given.classes or cue.name.casefold() in map(str.casefold, given.classes)]
            whole = (
                recording.epoch is not None
                and abs(recording.epoch[1] / recording.sfreq * signal.sfreq - signal.n_samples) < 1.5
            )
            cued.setdefault((whole, recording.sfreq), []).append((recording, cues))
        else:
            parts.append(slide([recording], signal.window, options, DEFAULT_STEP if step is None else step))
    if not parts and not any(cues for group in cued.values() for _, cues in group):
        raise EegdlError(f"No trial is of class {listing(given.classes or [])}. Leave out --classes.")
    for (whole, _), group in (item for item in cued.items() if any(cues for _, cues in item[1])):
        window = given.window or (None if whole else signal.window)
        trials = assemble(
            [recording for recording, _ in group], [cues for _, cues in group], replace(options, window=window)
        )
        parts.append(replace(trials, tmin=signal.window[0]) if given.window else trials)
    order = [recording.name for recording in recordings]
    return sorted(parts, key=lambda trials: order.index(trials.origin.file[0]))
