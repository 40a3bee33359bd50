"""Cleaning training trials: failed electrodes are filled in, and huge trials are left out.

Each session is judged by itself, so that folds can share the result and learn nothing of each other through it.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel, Verdict
from eegdl.cleaning.learning import FEWEST_IN_CLASS, learn, merge
from eegdl.cleaning.spectra import Spectra
from eegdl.cleaning.states import WORDS, State, describe_trials
from eegdl.data.large_arrays import allocate, release_pages
from eegdl.data.shared import SessionSamples, SharedSamples
from eegdl.data.trials import Origin, Trials, shared
from eegdl.errors import EegdlError, listing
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


def _is_huge(sizes: np.ndarray, targets: np.ndarray, factor: float | None) -> np.ndarray:
    """Against the median trial of the largest class by size. sizes: each trial's power."""
    if factor is None:
        return np.zeros(len(sizes), bool)
    classes = [sizes[targets == target] for target in np.unique(targets)]
    usual = max(np.median(members) for members in [sizes, *classes] if len(members) >= min(len(sizes), FEWEST_IN_CLASS))
    return np.asarray(sizes > factor**2 * usual)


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
    return Screening(model, never_working, states, power, _is_huge(sizes, targets, rules.outlier))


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


@dataclass(frozen=True, eq=False)
class Cleaned:
    """trials: those that are kept, filled in. `origin` and the arrays have a row for each trial that was given.

    electrodes: None if nothing is to be filled. unused: (channels,), the states of those that never worked.
    """

    trials: Trials
    origin: Origin
    electrodes: ElectrodeModel | None
    states: np.ndarray
    power: np.ndarray
    is_huge: np.ndarray
    is_kept: np.ndarray
    unused: np.ndarray

    def remarks(self, role: str) -> Iterator[str]:
        """role: what the trials are for, such as "training"."""
        channels, total = self.trials.channels, len(self.is_kept)
        if self.unused.any():
            names = listing(f"{channels[row]} ({WORDS[self.unused[row]]})" for row in np.flatnonzero(self.unused))
            yield f"Channel {names} hardly ever works in the {role} trials, and is not used."
        if (is_filled := self.is_kept & self.states.any(1)).any():
            yield (
                f"Failed electrodes are filled in from the others in {is_filled.sum()} of {total} {role} trials: "
                f"{describe_trials(channels, self.states[is_filled])}."
            )
        if self.is_huge.any():
            yield (
                f"{self.is_huge.sum()} of {total} {role} trials are many times as large as usual, and are not learnt "
                "from (see cleaning.outlier)."
            )
        if (is_lost := ~self.is_kept & ~self.is_huge).any():
            yield (
                f"{is_lost.sum()} of {total} {role} trials have too many failed electrodes, and are not learnt from "
                f"(see cleaning.fill): {describe_trials(channels, self.states[is_lost])}."
            )


def _filled(trials: Trials, states: np.ndarray, model: ElectrodeModel) -> SessionSamples:
    samples = allocate(trials.shape)
    for row, trial in enumerate(trials.data):
        samples[row] = model.fill(trial, states[row] != State.SOUND)
    return SessionSamples(samples)


def _with_filling(
    trials: Trials, sessions: list[np.ndarray], screenings: list[Screening], states: np.ndarray, merged: ElectrodeModel
) -> Trials:
    """A session is filled by its own model, unless it lacks an electrode that the `merged` one has."""
    places = list(cast(SharedSamples, trials.data).places)
    for index, screening in zip(sessions, screenings, strict=True):
        touched = index[states[index].any(1) | screening.never_working.any()]
        if screening.model is None or not len(touched):
            continue
        if not np.array_equal(screening.model.used, merged.used):
            filled = _filled(trials[touched], states[touched], merged)
        else:
            filled = screening.filled or _filled(trials[touched], states[touched], screening.model)
            screening.filled = filled
        for row, number in enumerate(touched.tolist()):
            places[number] = filled, row
    return replace(trials, data=cast(np.ndarray, SharedSamples(places, trials.shape[1:])))


def clean(trials: Trials, rules: Rules, cache: ScreeningCache, earlier: ElectrodeModel | None = None) -> Cleaned:
    """earlier: of the same electrodes, from a model that is fine-tuned."""
    trials = shared(trials)
    sessions = trials.origin.sessions()
    without_rest = replace(trials, baseline=None)
    screenings = cache.screenings([without_rest[index] for index in sessions], rules)
    models = [screening.model for screening in screenings if screening.model]
    if not models:
        raise EegdlError("Every channel is flat: these trials hold no signal.")
    order = np.argsort(np.concatenate(sessions))
    power = np.concatenate([screening.power for screening in screenings])[order]
    is_huge = np.concatenate([screening.is_huge for screening in screenings])[order]
    states = np.concatenate([screening.states | screening.never_working for screening in screenings])[order]
    if rules.fill is None:
        cleaned = Cleaned(trials, trials.origin, None, 0 * states, power, is_huge, ~is_huge, 0 * states[0])
    else:
        merged = merge([*models, earlier] if earlier else models)
        unused = np.where(merged.used, State.SOUND, states[0])
        states[:, ~merged.used] = State.SOUND
        is_kept = ~is_huge & merged.can_fill(states, rules.fill)
        filled = _with_filling(trials, sessions, screenings, states, merged)
        cleaned = Cleaned(filled, trials.origin, merged, states, power, is_huge, is_kept, unused)
    kept = cleaned.trials if cleaned.is_kept.all() else cleaned.trials[cleaned.is_kept]
    if lost := set(trials.labels.tolist()) - set(kept.labels.tolist()):
        raise EegdlError(f"No trial of class {listing(sorted(lost))} is left. {' '.join(cleaned.remarks('training'))}")
    return replace(cleaned, trials=kept)
