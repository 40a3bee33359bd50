"""Cuts more of each trial than the usual window, so that a study can search earlier and later."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eegdl.data.trials import Origin, Trials
from eegdl.errors import EegdlError, quietly
from eegdl.experiment.experiment import Experiment
from eegdl.shortage import raise_if_shortage
from eegdl.tasks.cued.same_trials import same_cues
from eegdl.tasks.cued.task import Cued

Window = tuple[float, float]  # in seconds after the cue
_EXTENSIONS = (2.5, 2.0, 1.0, 0.0)  # seconds after the usual window, in the order in which they are tried
_MOST_LOST = 0.1  # the share of the training trials that a wider window may lose
_ROUNDING_ERROR = 1e-6


def recut(experiment: Experiment, window: Window) -> Cued:
    """Cut another window from the open recordings. Test trials or a pool that came already cut stay as they are."""
    with quietly():  # the warnings were given when the usual window was cut
        return Cued.read(experiment.dataset, [experiment.first.reading.with_window(window)])[0]


def _shortest_cue_interval(origin: Origin) -> float:
    """Return the fewest seconds from one cue to the next in a file. It is infinite if no file has two."""
    shortest = np.inf
    for file in set(origin.file.tolist()):
        intervals = np.diff(origin.onset[origin.file == file])
        shortest = min(shortest, intervals.min(initial=np.inf))
    return shortest


def _wider_windows(experiment: Experiment) -> Iterator[Window]:
    """Yield windows from the cue on and clear of the next cue, the widest first.

    They reach beyond the usual window only as far as any test trials or pool that came already cut.
    """
    trials = experiment.first.task.trials
    usual_start, usual_stop = trials.window
    cue_interval = _shortest_cue_interval(trials.origin)
    dataset = experiment.dataset
    fixed_windows = [cut.window for cut in (dataset.test, dataset.pool) if cut is not None]

    earliest_start = max([0.0, *(start for start, _ in fixed_windows)])
    wide_start = min(usual_start, earliest_start)
    longest = np.floor(10 * cue_interval + _ROUNDING_ERROR) / 10  # in whole tenths of a second
    latest_stop = min([longest + wide_start, *(stop for _, stop in fixed_windows)])
    for extension in _EXTENSIONS:
        wide_stop = float(max(usual_stop, min(usual_stop + extension, latest_stop)))
        if wide_stop - wide_start <= cue_interval + _ROUNDING_ERROR:
            yield wide_start, wide_stop


def with_widest_window(experiment: Experiment, training_trials: Trials) -> Cued | None:
    """Return the task, without test files, in the widest window that nearly all `training_trials` have.

    Return None if there is no more to cut, or the user has given a window.
    """
    task = experiment.first.task
    assert isinstance(task, Cued)
    trials_share_blocks = len(np.unique(task.trials.origin.blocks())) < len(task.trials)
    is_continuous = task.recordings and not any(recording.epoch for recording in task.recordings)
    if experiment.asked.data.window or trials_share_blocks or not is_continuous or task.has_labelled_stretches:
        return None
    for window in _wider_windows(experiment):
        try:
            wide_task = recut(experiment, window)
        except EegdlError as error:  # as for test files of shorter epochs
            raise_if_shortage(error)
            continue
        n_kept = same_cues(wide_task.trials, training_trials).sum()
        if n_kept >= (1 - _MOST_LOST) * len(training_trials):
            return replace(wide_task, test=None)
    return None
