"""Cuts windows that slide over a continuous recording, whatever its markers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eegdl.data.options import ReadOptions
from eegdl.data.reading import assemble
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing


def window_and_step(seconds: float, sfreq: float, step: float) -> tuple[int, int]:
    """Return the length and the step of a window in samples at `sfreq`, from both in seconds."""
    if round(step * sfreq) < 1:
        raise EegdlError(f"--step {step:g} is less than one sample. Give seconds, such as 0.5.")
    return round(seconds * sfreq), round(step * sfreq)


def onsets(recording: Recording, seconds: float, step: float) -> np.ndarray:
    """Return where each window starts, in seconds on the recording's clock."""
    length, hop = window_and_step(seconds, recording.sfreq, step)
    clock = recording.clock
    if clock.n_slots < length:
        raise EegdlError(f"{recording.name} lasts {clock.seconds:g} s, less than the model's window of {seconds:g} s.")
    return np.asarray(clock.time_of(np.arange(0, clock.n_slots - length + 1, hop)))


def slide(recordings: Sequence[Recording], window: tuple[float, float], options: ReadOptions, step: float) -> Trials:
    """Return unlabelled trials that are as long as `window`, one every `step` seconds."""
    seconds = window[1] - window[0]
    cues = []
    for recording in recordings:
        cues.append([Marker(onset, UNKNOWN) for onset in onsets(recording, seconds, step).tolist()])
    trials = assemble(recordings, cues, replace(options, window=(0.0, seconds), keep_rejected=True, baseline=0))

    notes = list(trials.notes)
    for recording in recordings:
        _, hop = window_and_step(seconds, recording.sfreq, step)
        note = f"{recording.name}: a window slides over it in steps of {hop / recording.sfreq:g} s"
        if recording.markers:
            note += f" (its markers are {listing(recording.counts(), 6)}; see --events)"
        notes.append(f"{note}.")
    length, hop = window_and_step(seconds, recordings[-1].sfreq, step)
    return replace(trials, tmin=window[0], novelty=min(1.0, hop / length), notes=tuple(notes))
