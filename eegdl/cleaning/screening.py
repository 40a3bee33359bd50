"""Finding the failed electrodes and the huge trials of a training session.

Each session is judged by itself, so that folds can share the result and learn nothing of each other through it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel, Verdict
from eegdl.cleaning.learning import FEWEST_IN_CLASS, learn
from eegdl.cleaning.spectra import Spectra, lower_quartile
from eegdl.cleaning.states import State
from eegdl.data.memory.large_arrays import release_pages
from eegdl.data.memory.shared import SessionSamples
from eegdl.data.trials import Trials
from eegdl.progress import counted

_TRIALS_TO_LEARN_FROM = 64  # of a session
_LEAST_KEPT_SESSIONS = 32


class Rules(NamedTuple):
    """band: in Hz, where trials are judged. fill, outlier: as the settings `cleaning.fill` and `cleaning.outlier`."""

    band: tuple[float, float]
    fill: float | None
    outlier: float | None


@dataclass(eq=False)
class Screening:
    """Of one session. model: None if no electrode works. never_working: (channels,) states.

    states, power: (trials, channels). is_huge: (trials,). filled: its trials with a failure, as `model` fills them.
    """

    model: ElectrodeModel | None
    never_working: np.ndarray
    states: np.ndarray
    power: np.ndarray
    is_huge: np.ndarray
    filled: SessionSamples | None = None


def _evenly_by_class(targets: np.ndarray) -> np.ndarray:
    classes = [np.flatnonzero(targets == target) for target in np.unique(targets)]
    count = max(8, _TRIALS_TO_LEARN_FROM // len(classes))
    return np.unique([members[np.linspace(0, len(members) - 1, count).astype(int)] for members in classes])


def _is_huge(sizes: np.ndarray, targets: np.ndarray, factor: float) -> np.ndarray:
    """sizes: each trial's power. A class that is larger in most of its trials is compared with itself."""
    is_huge = np.zeros(len(sizes), bool)
    for target in np.unique(targets):
        members = targets == target
        usual = np.median(sizes)
        if members.sum() >= FEWEST_IN_CLASS:
            usual = max(usual, lower_quartile(sizes[members]))
        is_huge[members] = sizes[members] > factor**2 * usual
    return is_huge


def screen(trials: Trials, rules: Rules) -> Screening:
    """trials: those of one session."""
    targets = trials.targets
    some = _evenly_by_class(targets)
    spectra = Spectra(trials.shape[2], trials.sfreq, rules.band)
    learnt = learn(trials.data[some], targets[some], spectra, trials.channels)
    states = np.zeros(trials.shape[:2], np.int8)
    if learnt is None:
        all_flat = np.full(trials.shape[1], State.FLAT, np.int8)
        return Screening(None, all_flat, states, np.zeros(states.shape), np.zeros(len(trials), bool))
    model, never_working = learnt
    verdicts: list[Verdict] = []
    for trial in trials.data:
        verdicts.append(model.judge(trial, before=verdicts[-1].states if verdicts else None))
    release_pages()
    power = np.array([verdict.power for verdict in verdicts], np.float32)
    if rules.fill is not None:
        states = np.array([verdict.states for verdict in verdicts])
    is_sound = (states == State.SOUND)[:, model.used]
    ratios = power[:, model.used] / model.checked.diagonal()[model.used]
    sizes = np.sum(ratios * is_sound, 1) / np.maximum(is_sound.sum(1), 1)
    return Screening(model, never_working, states, power, _is_huge(sizes, targets, rules.outlier or np.inf))


@dataclass(eq=False)
class ScreeningCache:
    """By a digest of all that `screen` reads. What was unused longest goes first."""

    _screenings: dict[bytes, Screening] = field(default_factory=dict)
    _most: int = _LEAST_KEPT_SESSIONS

    def screenings(self, sessions: Sequence[Trials], rules: Rules) -> list[Screening]:
        found = []
        for trials in counted("Sessions checked", sessions):
            settings = repr((rules, trials.sfreq, trials.channels, trials.shape)).encode()
            key = hashlib.blake2b(b"".join([settings, trials.targets.tobytes(), *trials.digests()])).digest()
            self._screenings[key] = self._screenings.pop(key) if key in self._screenings else screen(trials, rules)
            found.append(self._screenings[key])
        self._most = max(self._most, 3 * len(sessions))
        for oldest in list(self._screenings)[: -self._most]:
            del self._screenings[oldest]
        return found
