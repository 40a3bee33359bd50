"""Cutting more of each trial than the usual window, so that a study can search earlier and later."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, quietly
from eegdl.experiment.experiment import Experiment
from eegdl.tasks.cued.same_trials import same_cues
from eegdl.tasks.cued.task import Cued

Window = tuple[float, float]
_LATER = (2.5, 2.0, 1.0, 0.0)  # seconds after the usual window, in the order in which they are tried
_MOST_LOST = 0.1  # the share of the training trials that a wider window may lose


def cut_anew(experiment: Experiment, window: Window) -> Cued:
    """From the recordings that are already open. Test trials or a pool that came already cut stay as they are."""
    with quietly():  # the warnings were given when the usual window was cut
        return Cued.read(experiment.dataset, [experiment.first.reading.with_window(window)])[0]


def _candidates(experiment: Experiment) -> Iterator[Window]:
    """From the cue on and clear of the next cue, the widest first, and within any trials that came already cut."""
    trials = experiment.first.task.trials
    origin = trials.origin
    start, stop = trials.window
    room = min(np.diff(origin.onset[origin.file == file]).min(initial=np.inf) for file in set(origin.file.tolist()))
    given = [part.window for part in (experiment.dataset.test, experiment.dataset.pool) if part is not None]
    first = min(start, max([0.0, *(window[0] for window in given)]))
    last = min([np.floor(10 * room + 1e-6) / 10 + first, *(window[1] for window in given)])
    for later in _LATER:
        window = first, float(max(stop, min(stop + later, last)))
        if window[1] - window[0] <= room + 1e-6:
            yield window


def widest(experiment: Experiment, train: Trials) -> Cued | None:
    """The examples with the widest window that nearly all of `train` have. None if there is no more to cut."""
    task = experiment.first.task
    assert isinstance(task, Cued)
    overlap = len(np.unique(task.trials.origin.blocks())) < len(task.trials)
    is_continuous = task.recordings and not any(recording.epoch for recording in task.recordings)
    if experiment.asked.data.window or overlap or not is_continuous or task.has_labelled_stretches:
        return None
    for window in _candidates(experiment):
        with contextlib.suppress(EegdlError):  # as for test files of shorter epochs
            wide = cut_anew(experiment, window)
            if same_cues(wide.trials, train).sum() >= (1 - _MOST_LOST) * len(train):
                return replace(wide, test=None)
    return None
