"""Windows that slide over a continuous recording, whatever its markers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eegdl.data.options import ReadOptions
from eegdl.data.reading import assemble
from eegdl.data.recording import UNKNOWN, Marker, Recording
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing


def window_and_step(seconds: float, sfreq: float, step: float) -> tuple[int, int]:
    """Both in samples at `sfreq`."""
    if round(step * sfreq) < 1:
        raise EegdlError(f"--step {step:g} is less than one sample. Give seconds, such as 0.5.")
    return round(seconds * sfreq), round(step * sfreq)


def onsets(recording: Recording, seconds: float, step: float) -> np.ndarray:
    """Where each window starts, on the recording's clock."""
    length, hop = window_and_step(seconds, recording.sfreq, step)
    clock = recording.clock
    if clock.n_slots < length:
        raise EegdlError(f"{recording.name} lasts {clock.seconds:g} s, less than the model's window of {seconds:g} s.")
    return np.asarray(clock.time_of(np.arange(0, clock.n_slots - length + 1, hop)))


def slide(recordings: Sequence[Recording], window: tuple[float, float], options: ReadOptions, step: float) -> Trials:
    """Unlabelled trials, as long as `window`."""
    seconds = window[1] - window[0]
    notes = []
    starts = [onsets(recording, seconds, step).tolist() for recording in recordings]
    cues = [[Marker(onset, UNKNOWN) for onset in of_recording] for of_recording in starts]
    trials = assemble(recordings, cues, replace(options, window=(0.0, seconds), keep_rejected=True, baseline=0))
    for recording in recordings:
        length, hop = window_and_step(seconds, recording.sfreq, step)
        unused = f" (its markers are {listing(recording.counts(), 6)}; see --events)" if recording.markers else ""
        notes.append(f"{recording.name}: a window slides over it in steps of {hop / recording.sfreq:g} s{unused}.")
    return replace(trials, tmin=window[0], novelty=min(1.0, hop / length), notes=(*trials.notes, *notes))
