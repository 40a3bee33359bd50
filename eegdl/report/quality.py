"""Computes the signal's quality for the report, as plain values: each electrode over time, and the trials affected."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.cleaning.cleaned import Cleaned
from eegdl.cleaning.states import describe_trial
from eegdl.data.trials import Origin, Trials
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import at_their_own_rate, check_session, conformed

_MOST_COLUMNS = 240
_MOST_LISTED = 100  # trials of each role
_POWER_RATIO_RANGE = (1e-3, 1e3)  # ±30 dB
_LEAST_POWER = 1e-40  # keeps the ratio finite for a flat electrode

# Outcomes that are compared. The user reads them as they are.
_SOUND = ""
_FILLED_IN = "filled in"


class CheckedTrials(NamedTuple):
    """What the check of the electrodes found in one set of trials.

    role: what the trials are for, such as "training".
    power: (n_trials, n_channels), in the checked band.
    states: (n_trials, n_channels); 0 where an electrode works.
    outcomes: (n_trials,), what became of each trial, in words; "" for a sound one.
    """

    role: str
    channels: tuple[str, ...]
    origin: Origin
    power: np.ndarray
    states: np.ndarray
    outcomes: np.ndarray


def check_training_trials(cleaned: Cleaned, role: str) -> CheckedTrials:
    """Return what the cleaning of training trials has found."""
    conditions = [cleaned.is_huge, ~cleaned.is_kept, cleaned.states.any(1)]
    outcomes = np.select(conditions, ["left out as huge", "left out", _FILLED_IN], _SOUND)
    states = np.maximum(cleaned.states, cleaned.unused)
    return CheckedTrials(role, cleaned.trials.channels, cleaned.origin, cleaned.power, states, outcomes)


def check_test_trials(info: ModelInfo, test: Trials) -> CheckedTrials:
    """Check test trials session by session, as a model that fills in electrodes does."""
    as_recorded = at_their_own_rate(info, test)
    test = conformed(info, as_recorded)
    power = np.zeros(test.shape[:2])
    states = np.zeros(test.shape[:2], np.int8)
    is_answered = np.zeros(len(test), bool)
    assert info.electrodes
    for session in test.origin.sessions():
        checked = check_session(info, test[session], as_recorded[session])
        states[session] = checked.states
        is_answered[session] = checked.is_sound
        power[session] = [info.electrodes.judge(trial).power for trial in test.data[session]]
    outcomes = np.select([~is_answered, states.any(1)], ["no answer", _FILLED_IN], _SOUND)
    return CheckedTrials("test", test.channels, test.origin, power, states, outcomes)


def _affected_trials(checked: CheckedTrials) -> list[dict[str, Any]]:
    """Return a row of the report's table for each of the first trials that are not sound."""
    return [
        {
            "role": checked.role,
            "file": Path(str(checked.origin.file[index])).name,
            "trial": int(checked.origin.trial[index]),
            "outcome": str(checked.outcomes[index]),
            "reason": describe_trial(checked.channels, checked.states[index]),
        }
        for index in np.flatnonzero(checked.outcomes != _SOUND)[:_MOST_LISTED]
    ]


def _outcome_counts(checked: CheckedTrials) -> dict[str, Any]:
    outcomes, counts = np.unique(checked.outcomes[checked.outcomes != _SOUND], return_counts=True)
    return {
        "role": checked.role,
        "n_trials": len(checked.outcomes),
        "outcomes": {str(outcome): int(count) for outcome, count in zip(outcomes, counts, strict=True)},
    }


def _in_columns(values: np.ndarray) -> np.ndarray:
    """Turn (n_trials, ...) into (..., n_columns), where each of up to 240 columns is the mean of consecutive trials."""
    n_columns = min(len(values), _MOST_COLUMNS)
    edges = np.linspace(0, len(values), n_columns + 1).astype(int)
    return np.stack([values[start:stop].mean(0) for start, stop in pairwise(edges)], -1)


def signal_quality(trial_sets: Sequence[CheckedTrials]) -> dict[str, Any]:
    """Return `signal_quality` of `findings.json`.

    trial_sets: the training trials, and then any test trials with some of their channels.

    `decibels` (n_channels, n_columns) is 10 log10(P / M), for a trial's power P and the median M of the training
    trials. `failed` (n_channels, n_columns) is the share of a column's trials in which an electrode has failed, and
    `unused` (n_columns,) the share that were left out or got no answer.
    """
    channels = trial_sets[-1].channels
    power_of_sets = []
    states_of_sets = []
    affected_trials = []
    for checked in trial_sets:
        rows = [checked.channels.index(name) for name in channels]
        power_of_sets.append(checked.power[:, rows])
        states_of_sets.append(checked.states[:, rows])
        affected_trials += _affected_trials(checked)

    power = np.concatenate(power_of_sets)
    n_training_trials = len(trial_sets[0].power)
    training_median = np.median(power[:n_training_trials], 0)
    ratios = power / (training_median + _LEAST_POWER)
    decibels = 10 * np.log10(np.clip(ratios, *_POWER_RATIO_RANGE))
    has_failed = np.concatenate(states_of_sets) > 0
    outcomes = np.concatenate([checked.outcomes for checked in trial_sets])
    is_unused = (outcomes != _SOUND) & (outcomes != _FILLED_IN)
    files = np.concatenate([checked.origin.file for checked in trial_sets])
    file_starts = np.flatnonzero(files[1:] != files[:-1]) + 1
    return {
        "channels": list(channels),
        "decibels": _in_columns(decibels).round(1).tolist(),
        "failed": _in_columns(has_failed).round(2).tolist(),
        "unused": _in_columns(is_unused).round(2).tolist(),
        "file_starts": file_starts.tolist(),
        "counts": [_outcome_counts(checked) for checked in trial_sets],
        "trials": affected_trials,
    }
