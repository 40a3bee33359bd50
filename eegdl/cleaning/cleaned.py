"""Cleans training trials: failed electrodes are filled in, and trials that are huge or stop are left out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.cleaning.learning import merge
from eegdl.cleaning.screening import Rules, Screening, ScreeningCache
from eegdl.cleaning.states import (
    WORDS,
    State,
    advice_on_spread_noise,
    describe_filling,
    describe_huge,
    describe_stops,
    describe_trials,
    failures_by_name,
    has_stopped,
)
from eegdl.data.checks.class_bias import class_bias_remarks
from eegdl.data.checks.stops import find_stops
from eegdl.data.memory.large_arrays import allocate
from eegdl.data.memory.shared import SessionSamples, SharedSamples
from eegdl.data.trials import Origin, Trials, shared
from eegdl.errors import EegdlError, listing


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The trials after cleaning, and what was found. All but `trials` also cover those that were left out.

    trials: those that are kept, filled in.
    electrodes: None if nothing is to be filled.
    states: (trials, channels), each a `State`.
    power: (trials, channels), in the checked band.
    is_huge, is_kept: (trials,).
    unused: (channels,), the states of the electrodes that never worked.
    labels: (trials,).
    is_of_low_rank: (trials,), marks those whose empty directions were filled.
    is_padded: in some session many trials stop as padded ones do, and they are kept.
    """

    trials: Trials
    origin: Origin
    electrodes: ElectrodeModel | None
    states: np.ndarray
    power: np.ndarray
    is_huge: np.ndarray
    is_kept: np.ndarray
    unused: np.ndarray
    labels: np.ndarray
    is_of_low_rank: np.ndarray
    is_padded: bool = False

    def remarks(self, role: str) -> Iterator[str]:
        """Yield a sentence on each thing that was done. role: what the trials are for, such as "training"."""
        channels = self.trials.channels
        all_trials = f"{len(self.is_kept)} {role} trials"
        is_filled = self.is_kept & self.states.any(1)
        is_stopped = has_stopped(self.states)
        is_unfillable = ~self.is_kept & ~self.is_huge & ~is_stopped
        if self.unused.any():
            names = listing(f"{channels[row]} ({WORDS[self.unused[row]]})" for row in np.flatnonzero(self.unused))
            advice = advice_on_spread_noise(self.unused)
            yield f"Channel {names} hardly ever works in the {role} trials, and is not used.{advice}"
        if is_filled.any():
            yield describe_filling(channels, self.states[is_filled], all_trials)
        if self.is_huge.any():
            yield describe_huge(int(self.is_huge.sum()), all_trials)
        if is_unfillable.any():
            yield (
                f"{is_unfillable.sum()} of {all_trials} have too many failed electrodes, and are not learnt from "
                f"(see cleaning.fill): {describe_trials(channels, self.states[is_unfillable])}."
            )
        if is_stopped.any():
            yield describe_stops(int(is_stopped.sum()), all_trials, "are not learnt from")
        if self.is_padded:
            yield (
                f"In many of the {all_trials} the signal stops, as if they were padded to one length. They are kept, "
                "and a model can learn where they stop. If they are padded, choose a --window that they all fill."
            )
        if self.is_of_low_rank.any():
            yield (
                f"{self.is_of_low_rank.sum()} of {all_trials} have no signal in a direction that other trials use, as "
                "when ICA or interpolation lowers the rank of each run. Those directions are filled with noise."
            )
        befallen = failures_by_name(channels, self.states)
        befallen |= {"the trial is left out": ~self.is_kept, "the rank is lower": self.is_of_low_rank}
        yield from class_bias_remarks(befallen, self.labels, f"{role} trials", self.trials.novelty)


def _filled_samples(trials: Trials, states: np.ndarray, model: ElectrodeModel) -> SessionSamples:
    samples = allocate(trials.shape)
    for row, trial in enumerate(trials.data):
        samples[row] = model.fill(trial, states[row] != State.SOUND)
    return SessionSamples(samples)


def _fill_sessions(
    trials: Trials, sessions: list[np.ndarray], screenings: list[Screening], states: np.ndarray, merged: ElectrodeModel
) -> Trials:
    """Return the shared `trials` with failed electrodes and empty directions filled in. Only those are copied.

    A session is filled by its own model, unless it lacks an electrode or a direction that the `merged` one has. Only
    what its own model fills is kept for other folds.
    """
    places = list(cast(SharedSamples, trials.data).places)
    for index, screening in zip(sessions, screenings, strict=True):
        is_changed = states[index].any(1) | screening.never_working.any()
        is_changed |= screening.n_empty > merged.subspace.n_empty
        changed = index[is_changed]
        if screening.model is None or not len(changed):
            continue
        has_every_direction = screening.model.subspace.n_empty == merged.subspace.n_empty
        if has_every_direction and np.array_equal(screening.model.used, merged.used):
            if screening.filled is None:
                screening.filled = _filled_samples(trials[changed], states[changed], screening.model)
            filled = screening.filled
        else:
            filled = _filled_samples(trials[changed], states[changed], merged)
        for row, number in enumerate(changed.tolist()):
            places[number] = (filled, row)
    return replace(trials, data=cast(np.ndarray, SharedSamples(places, trials.shape[1:])))


def _without_left_out(cleaned: Cleaned) -> Cleaned:
    """Take the trials that are not kept out of `cleaned.trials`, or refuse if that loses a whole class."""
    if cleaned.is_kept.all():
        return cleaned
    kept = cleaned.trials[cleaned.is_kept]
    lost_classes = set(cleaned.trials.labels.tolist()) - set(kept.labels.tolist())
    if lost_classes:
        remarks = " ".join(cleaned.remarks("training"))
        raise EegdlError(f"No trial of class {listing(sorted(lost_classes))} is left. {remarks}")
    return replace(cleaned, trials=kept)


def without_stops(trials: Trials) -> Cleaned:
    """Leave out only the trials that stop, and look for nothing else."""
    states = np.zeros(trials.shape[:2], np.int8)
    is_padded = False
    for index in trials.origin.sessions():
        stops = find_stops(replace(trials, baseline=None)[index].data, trials.sfreq, novelty=trials.novelty)
        states[index[stops.is_left_out]] = State.STOPPED
        is_padded |= stops.is_padded
    cleaned = Cleaned(
        trials=trials,
        origin=trials.origin,
        electrodes=None,
        states=states,
        power=np.zeros(states.shape),
        is_huge=np.zeros(len(trials), bool),
        is_kept=~has_stopped(states),
        unused=np.zeros(trials.shape[1], np.int8),
        labels=trials.labels,
        is_of_low_rank=np.zeros(len(trials), bool),
        is_padded=is_padded,
    )
    return _without_left_out(cleaned)


def clean(trials: Trials, rules: Rules, cache: ScreeningCache, earlier: ElectrodeModel | None = None) -> Cleaned:
    """Screen each session, fill in its failed electrodes, and leave out the trials that are huge, stop or cannot be.

    earlier: what a model that is fine-tuned knows of the same electrodes.
    """
    trials = shared(trials)
    sessions = trials.origin.sessions()
    without_baseline = replace(trials, baseline=None)
    screenings = cache.screenings([without_baseline[index] for index in sessions], rules)
    models = [screening.model for screening in screenings if screening.model is not None]
    if not models:
        raise EegdlError("Every channel is flat: these trials hold no signal.")

    trial_order = np.argsort(np.concatenate(sessions))

    def joined(of_each_session: Iterable[np.ndarray]) -> np.ndarray:
        return np.asarray(np.concatenate(list(of_each_session))[trial_order])

    power = joined(screening.power for screening in screenings)
    is_stopped = joined(screening.stops.is_left_out for screening in screenings)
    is_padded = any(screening.stops.is_padded for screening in screenings)
    is_huge = joined(screening.is_huge for screening in screenings) & ~is_stopped
    # `states` is 0 for the electrodes that never work, so `|` puts their states into every trial.
    states = joined(screening.states | screening.never_working for screening in screenings)

    merged = None
    is_kept = ~is_huge & ~is_stopped
    is_of_low_rank = np.zeros_like(is_kept)
    if rules.fill is None:
        states = np.zeros_like(states)
        unused = np.zeros_like(states[0])
    else:
        if earlier is not None:
            models.append(earlier)
        merged = merge(models)
        unused = np.where(merged.used, State.SOUND, states[0])
        states[:, ~merged.used] = State.SOUND
        is_kept &= merged.can_fill(states, rules.fill)
        trials = _fill_sessions(trials, sessions, screenings, states, merged)
        is_of_low_rank = is_kept & (joined(screening.n_empty for screening in screenings) > merged.subspace.n_empty)
    states[is_stopped] = State.STOPPED
    cleaned = Cleaned(
        trials, trials.origin, merged, states, power, is_huge, is_kept, unused, trials.labels, is_of_low_rank, is_padded
    )
    return _without_left_out(cleaned)
