"""Finds the failed electrodes and the huge trials of a training session.

Each session is judged by itself, so that folds can share the result and learn nothing of each other through it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.cleaning.learning import FEWEST_IN_CLASS, learn, mean_where, trials_by_class
from eegdl.cleaning.spectra import Spectra, lower_quartile
from eegdl.cleaning.states import State
from eegdl.data.checks.stops import Stops, find_stops
from eegdl.data.memory.large_arrays import release_pages
from eegdl.data.memory.shared import SessionSamples
from eegdl.data.trials import Trials
from eegdl.progress import counted

_TRIALS_TO_LEARN_FROM = 64  # of a session
_FEWEST_TO_LEARN_FROM = 8  # trials of each class that has so many
_LEAST_KEPT_SESSIONS = 32
_KEPT_PER_SESSION = 3  # screenings, for each session that is asked for at once


class Rules(NamedTuple):
    """How trials are cleaned.

    band: in Hz, where trials are judged.
    fill, outlier: as the settings `cleaning.fill` and `cleaning.outlier`.
    """

    band: tuple[float, float]
    fill: float | None
    outlier: float | None


@dataclass(eq=False)
class Screening:
    """What was found in one session.

    model: None if no electrode works.
    never_working: (channels,), the states of the electrodes that `model` does not use.
    states, power: (trials, channels).
    is_huge: (trials,).
    n_empty: (trials,), the directions without signal in each.
    filled: its trials that change, as `model` fills them; None until they are needed.
    """

    model: ElectrodeModel | None
    never_working: np.ndarray
    states: np.ndarray
    power: np.ndarray
    is_huge: np.ndarray
    stops: Stops
    n_empty: np.ndarray
    filled: SessionSamples | None = None


def _trials_to_learn_from(targets: np.ndarray) -> np.ndarray:
    """Return the indices of trials that are spread evenly over each class."""
    classes = trials_by_class(targets)
    n_of_each_class = max(_FEWEST_TO_LEARN_FROM, _TRIALS_TO_LEARN_FROM // len(classes))
    chosen = []
    for members in classes:
        positions = np.linspace(0, len(members) - 1, n_of_each_class).astype(int)
        chosen.append(members[positions])
    return np.unique(chosen)


def _is_huge(trial_powers: np.ndarray, targets: np.ndarray, factor: float) -> np.ndarray:
    """Mark the trials whose amplitude is over `factor` times the usual, so whose power is over its square.

    The usual power is the median trial's. A class that is larger in most of its trials is compared with itself.
    """
    is_huge = np.zeros(len(trial_powers), bool)
    for members in trials_by_class(targets):
        usual = np.median(trial_powers)
        if len(members) >= FEWEST_IN_CLASS:
            usual = max(usual, lower_quartile(trial_powers[members]))
        is_huge[members] = trial_powers[members] > factor**2 * usual
    return is_huge


def _judge_in_order(model: ElectrodeModel, trials: Trials) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the trials' states, their powers and their numbers of empty directions."""
    states = np.zeros(trials.shape[:2], np.int8)
    power = np.zeros(trials.shape[:2], np.float32)
    n_empty = np.zeros(len(trials), int)
    was_noisy = np.False_
    for number, trial in enumerate(trials.data):
        verdict = model.judge(trial, was_noisy=was_noisy)
        states[number], power[number], n_empty[number] = verdict.states, verdict.power, model.n_empty(verdict)
        was_noisy = verdict.is_noisiest
    release_pages()
    return states, power, n_empty


def screen(trials: Trials, rules: Rules) -> Screening:
    """Learn the electrodes from some of one session's trials, and then judge them all."""
    targets = trials.targets
    stops = find_stops(trials.data, trials.sfreq, rules.fill or 0.0, trials.novelty)
    running = np.flatnonzero(~stops.is_left_out | stops.is_left_out.all())
    chosen = running[_trials_to_learn_from(targets[running])]
    spectra = Spectra(trials.shape[2], trials.sfreq, rules.band)
    learnt = learn(trials.data[chosen], targets[chosen], spectra, trials.channels)
    states = np.zeros(trials.shape[:2], np.int8)
    if learnt is None:
        return Screening(
            model=None,
            never_working=np.full(trials.shape[1], State.FLAT, np.int8),
            states=states,
            power=np.zeros(states.shape),
            is_huge=np.zeros(len(trials), bool),
            stops=stops,
            n_empty=np.zeros(len(trials), int),
        )

    model = learnt.model
    found_states, power, n_empty = _judge_in_order(model, trials)
    if rules.fill is not None:
        states = found_states
    is_sound = (states == State.SOUND)[:, model.used]
    power_over_usual = power[:, model.used] / model.usual_power[model.used]
    is_huge = np.zeros(len(trials), bool)
    trial_powers = mean_where(power_over_usual, is_sound)
    is_huge[running] = _is_huge(trial_powers[running], targets[running], rules.outlier or np.inf)
    return Screening(model, learnt.never_working, states, power, is_huge, stops, n_empty)


def _cache_key(trials: Trials, rules: Rules) -> bytes:
    """Return a digest of all that `screen` reads."""
    settings = repr((rules, trials.sfreq, trials.channels, trials.shape, trials.novelty)).encode()
    return hashlib.blake2b(b"".join([settings, trials.targets.tobytes(), *trials.digests()])).digest()


@dataclass(eq=False)
class ScreeningCache:
    """Keeps the screenings of sessions for later folds. What was unused longest goes first."""

    _screenings: dict[bytes, Screening] = field(default_factory=dict)  # the latest used is last
    _capacity: int = _LEAST_KEPT_SESSIONS

    def screenings(self, sessions: Sequence[Trials], rules: Rules) -> list[Screening]:
        """Return the screening of each session, and compute only those that are not kept."""
        screenings = []
        for trials in counted("Sessions checked", sessions):
            key = _cache_key(trials, rules)
            screening = self._screenings.pop(key, None)
            if screening is None:
                screening = screen(trials, rules)
            self._screenings[key] = screening
            screenings.append(screening)
        self._capacity = max(self._capacity, _KEPT_PER_SESSION * len(sessions))
        for oldest in list(self._screenings)[: -self._capacity]:
            del self._screenings[oldest]
        return screenings
