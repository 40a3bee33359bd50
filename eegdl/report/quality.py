"""The signal's quality as the report shows it, as plain values: each electrode over time, and the trials touched."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegdl.cleaning.cleaned import Cleaned
from eegdl.cleaning.states import describe_trial
from eegdl.data.trials import Origin, Trials
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import check_session, conformed

_MOST_COLUMNS = 240
_MOST_LISTED = 100


class CheckedTrials(NamedTuple):
    """power, states: (trials, channels). outcomes: (trials,), what became of each; "" for a sound one."""

    role: str
    channels: tuple[str, ...]
    origin: Origin
    power: np.ndarray
    states: np.ndarray
    outcomes: np.ndarray


def of_training(cleaned: Cleaned, role: str) -> CheckedTrials:
    outcomes = np.select(
        [cleaned.is_huge, ~cleaned.is_kept, cleaned.states.any(1)], ["left out as huge", "left out", "filled in"], ""
    )
    states = cleaned.states | cleaned.unused
    return CheckedTrials(role, cleaned.trials.channels, cleaned.origin, cleaned.power, states, outcomes)


def of_test(info: ModelInfo, test: Trials) -> CheckedTrials:
    """As the model that fills in electrodes has taken them."""
    test = conformed(info, test)
    power = np.zeros(test.shape[:2])
    states = np.zeros(test.shape[:2], np.int8)
    is_answered = np.zeros(len(test), bool)
    assert info.electrodes
    for index in test.origin.sessions():
        _, states[index], is_answered[index], _ = check_session(info, test[index])
        power[index] = [info.electrodes.judge(trial).power for trial in test.data[index]]
    outcomes = np.select([~is_answered, states.any(1)], ["no answer", "filled in"], "")
    return CheckedTrials("test", test.channels, test.origin, power, states, outcomes)


def _listed(part: CheckedTrials) -> list[dict[str, Any]]:
    return [
        {
            "role": part.role,
            "file": Path(str(part.origin.file[i])).name,
            "trial": int(part.origin.trial[i]),
            "outcome": str(part.outcomes[i]),
            "reason": describe_trial(part.channels, part.states[i]),
        }
        for i in np.flatnonzero(part.outcomes != "")[:_MOST_LISTED]
    ]


def _in_columns(values: np.ndarray) -> np.ndarray:
    """(trials, ...) to (..., columns): each column is the mean of consecutive trials."""
    edges = np.linspace(0, len(values), min(len(values), _MOST_COLUMNS) + 1).astype(int)
    return np.stack([values[start:stop].mean(0) for start, stop in pairwise(edges)], -1)


def signal_quality(parts: Sequence[CheckedTrials]) -> dict[str, Any]:
    """parts: the training trials, and then any test trials with some of their channels."""
    channels = parts[-1].channels
    rows = [[part.channels.index(name) for name in channels] for part in parts]
    power = np.concatenate([part.power[:, part_rows] for part, part_rows in zip(parts, rows, strict=True)])
    states = np.concatenate([part.states[:, part_rows] for part, part_rows in zip(parts, rows, strict=True)])
    outcomes = np.concatenate([part.outcomes for part in parts])
    usual = np.median(power[: len(parts[0].power)], 0)
    decibels = 10 * np.log10(np.clip(power / (usual + 1e-40), 1e-3, 1e3))
    files = np.concatenate([part.origin.file for part in parts])
    counts = []
    for part in parts:
        found = dict(zip(*np.unique(part.outcomes[part.outcomes != ""], return_counts=True), strict=True))
        counts.append(
            {"role": part.role, "n_trials": len(part.outcomes), "outcomes": {str(k): int(n) for k, n in found.items()}}
        )
    return {
        "channels": list(channels),
        "decibels": _in_columns(decibels).round(1).tolist(),
        "failed": _in_columns(states > 0).round(2).tolist(),
        "unused": _in_columns((outcomes != "") & (outcomes != "filled in")).round(2).tolist(),
        "file_starts": (np.flatnonzero(files[1:] != files[:-1]) + 1).tolist(),
        "counts": counts,
        "trials": [row for part in parts for row in _listed(part)],
    }
