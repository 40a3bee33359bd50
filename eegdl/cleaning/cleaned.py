"""Cleaning training trials: failed electrodes are filled in, and huge trials are left out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.cleaning.learning import merge
from eegdl.cleaning.screening import Rules, Screening, ScreeningCache
from eegdl.cleaning.states import WORDS, State, describe_filling, describe_huge, describe_trials
from eegdl.data.memory.large_arrays import allocate
from eegdl.data.memory.shared import SessionSamples, SharedSamples
from eegdl.data.trials import Origin, Trials, shared
from eegdl.errors import EegdlError, listing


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
        channels = self.trials.channels
        total = len(self.is_kept)
        if self.unused.any():
            names = listing(f"{channels[row]} ({WORDS[self.unused[row]]})" for row in np.flatnonzero(self.unused))
            yield f"Channel {names} hardly ever works in the {role} trials, and is not used."
        if (is_filled := self.is_kept & self.states.any(1)).any():
            yield describe_filling(channels, self.states[is_filled], f"{total} {role} trials")
        if self.is_huge.any():
            yield describe_huge(int(self.is_huge.sum()), f"{total} {role} trials")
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
