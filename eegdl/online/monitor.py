"""Checks each trial or window before it is decoded, and fills in its failed electrodes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegdl.arrays import Array, Remembering, quantile_where, surely, without_lost
from eegdl.cleaning.electrodes import ElectrodeModel
from eegdl.cleaning.states import State, describe_filling, describe_stops, describe_trials, has_stopped
from eegdl.data.checks.amplitudes import trial_amplitudes
from eegdl.data.checks.stops import StopCheck
from eegdl.data.electrodes.channels import channels_to_fill, lacking
from eegdl.data.memory.large_arrays import allocate
from eegdl.data.trials import Trials
from eegdl.online.faults import Fault
from eegdl.online.info import ModelInfo

# A window's gain is its power over that of training. It is a jolt if it is over either of two limits:
_JOLT_RATIO = 100.0  # times the median gain of the session's recent windows, or times 1 if that is more
_MAX_GAIN = 1e4

_RECENT_WINDOWS = 101
_GRADUAL_WINDOWS = 2  # an electrode that was near its limit for so many in a row has turned noisy by degrees


class CheckedWindow(NamedTuple):
    """One trial or window after its check.

    eeg: (channels, samples), filled in.
    states: (channels,).
    fault: why it gets no answer, as a `Fault`.
    restarts: an electrode has turned noisy by degrees. The alignment has followed that noise, and must start again.
    """

    eeg: Array
    states: Array
    fault: Array = Fault.NONE
    restarts: Array = np.False_


class Recorded(NamedTuple):
    """A trial or window before its rate is converted.

    eeg: (channels, samples), in volts. novelty: the share of its samples that are new.
    """

    eeg: Array
    sfreq: float
    novelty: Array


class Monitor(Remembering):
    """Checks the windows of one session, in their order. An electrode is taken back when it recovers.

    recent_gains: the newest last, and 0 before the first.
    n_near_limit: (channels,), the windows in a row in which each was near its limit.
    """

    REMEMBERS = ("stops", "recent_gains", "n_near_limit", "was_noisy")

    def __init__(self, info: ModelInfo) -> None:
        self.info = info
        self.stops = StopCheck(info.level, info.fill_share)
        self.recent_gains: Array = np.zeros(_RECENT_WINDOWS)
        self.n_near_limit: Array = np.zeros(len(info.signal.channels))
        self.was_noisy: Array = np.zeros(len(info.signal.channels), bool)

    def _is_jolt(self, gain: Array) -> Array:
        """Take in the next gain, and tell whether it is a jolt."""
        self.recent_gains = np.concatenate([self.recent_gains[1:], np.minimum(gain, _MAX_GAIN)[None]])
        is_large = gain > _JOLT_RATIO
        if surely(~is_large):
            return is_large
        median = quantile_where(self.recent_gains, self.recent_gains > 0, 0.5)
        return is_large & (gain > np.minimum(_MAX_GAIN, _JOLT_RATIO * median))

    def _has_stopped(self, recorded: Recorded, marked: np.ndarray | None) -> Array:
        """Look for a stop in the electrodes that count: one that is marked or unused may run on with noise."""
        counts = np.ones(len(recorded.eeg), bool)
        if self.info.electrodes is not None:
            counts = self.info.electrodes.used if marked is None else self.info.electrodes.used & ~marked
        return self.stops.has_stopped(recorded.eeg, recorded.sfreq, counts, recorded.novelty)

    def _check_for_flat_channels(self, eeg: Array) -> CheckedWindow:
        """Check a window for a model that fills in no electrode, so that any flat one is a fault."""
        eeg = without_lost(eeg)
        is_flat = self.info.signal.dead(trial_amplitudes(eeg))
        return CheckedWindow(eeg, is_flat * State.FLAT, is_flat.any() * Fault.ELECTRODES)

    def _check_electrodes(
        self, electrodes: ElectrodeModel, eeg: Array, marked: np.ndarray | None, recorded: Recorded | None
    ) -> CheckedWindow:
        share = self.info.fill_share
        is_stuck = None
        if recorded is not None and recorded.sfreq != electrodes.spectra.sfreq:  # resampling blurs equal values
            is_stuck = replace(electrodes.spectra, sfreq=recorded.sfreq).stuck(without_lost(recorded.eeg))
        verdict = electrodes.judge(eeg, marked, self.was_noisy, share, is_stuck)
        restarts = np.any(verdict.is_noisiest & (self.n_near_limit >= _GRADUAL_WINDOWS))
        is_jolt = self._is_jolt(verdict.gain)
        self.n_near_limit = np.minimum(self.n_near_limit + 1, _GRADUAL_WINDOWS) * verdict.is_near_limit
        self.was_noisy = verdict.is_noisiest & ~is_jolt

        fault = np.where(is_jolt, Fault.JOLT, ~electrodes.can_fill(verdict.states, share) * Fault.ELECTRODES)
        if not surely(fault != Fault.NONE):
            eeg = electrodes.fill(eeg, verdict.states != State.SOUND, verdict.spectrum, share)
        return CheckedWindow(eeg, np.where(is_jolt, State.JOLT, verdict.states), fault, restarts)

    def check(self, eeg: Array, marked: np.ndarray | None = None, recorded: Recorded | None = None) -> CheckedWindow:
        """Judge the next window's electrodes, and fill in those that have failed, if they are few enough.

        eeg: (channels, samples) in the model's form. marked: (channels,), those marked as bad or missing.
        recorded: the same window, in which to look for a stop and for stuck electrodes.
        """
        is_stopped = np.False_ if recorded is None else self._has_stopped(recorded, marked)
        if surely(is_stopped):
            return CheckedWindow(eeg, np.full(len(eeg), State.STOPPED, np.int8), Fault.STOPPED)
        before = self.memory()
        if self.info.electrodes is None:
            checked = self._check_for_flat_channels(eeg)
        else:
            checked = self._check_electrodes(self.info.electrodes, eeg, marked, recorded)
        self.recall_if(is_stopped, before)
        return checked._replace(
            states=np.where(is_stopped, State.STOPPED, checked.states),
            fault=np.where(is_stopped, Fault.STOPPED, checked.fault),
        )


def with_channels_to_fill(trials: Trials, channels: Sequence[str], is_allowed: bool, can_fill: bool) -> Trials:
    """Add those of a model's `channels` that the trials lack. Any that reading left out as bad need no permission.

    is_allowed: the user has asked for missing channels to be filled in. can_fill: the model is able to.
    """
    missing = lacking(channels, trials.channels)
    bad_channel_lists = [names.splitlines() for names in set(trials.origin.bad.tolist())]
    are_all_marked_bad = not any(lacking(missing, bad_channels) for bad_channels in bad_channel_lists)
    to_fill = channels_to_fill(channels, trials.channels, is_allowed or are_all_marked_bad, can_fill)
    return trials.with_missing(to_fill)


def at_their_own_rate(info: ModelInfo, trials: Trials, fill_missing: bool = False) -> Trials:
    """Return `trials` with the model's channels and window."""
    return info.signal.cut(with_channels_to_fill(trials, info.signal.channels, fill_missing, info.fills))


def conformed(info: ModelInfo, trials: Trials, fill_missing: bool = False) -> Trials:
    """Return `trials` in the model's form: with its channels, window and rate."""
    return info.signal.conform(at_their_own_rate(info, trials, fill_missing), allow_nan=info.fills)


class CheckedSession(NamedTuple):
    """The trials of one session after their check.

    eeg: (sound trials, channels, samples), those that can be answered, filled in.
    states: (trials, channels).
    is_sound: (trials,), marks those that are in `eeg`.
    restarts: (sound trials,), marks those at which the alignment starts again.
    """

    eeg: np.ndarray
    states: np.ndarray
    is_sound: np.ndarray
    restarts: np.ndarray

    def remarks(self, channels: Sequence[str], role: str) -> Iterator[str]:
        """Yield remarks on failed electrodes, for trials that are learnt from and not answered.

        role: what kind of trials they are, such as "further".
        """
        among = f"{len(self.states)} {role} trials"
        is_filled = self.is_sound & self.states.any(1)
        if is_filled.any():
            yield describe_filling(channels, self.states[is_filled], among)
        is_stopped = has_stopped(self.states)
        if is_stopped.any():
            yield describe_stops(int(is_stopped.sum()), among, "are not learnt from")
        is_lost = ~self.is_sound & ~is_stopped
        if is_lost.any():
            failures = describe_trials(channels, self.states[is_lost])
            yield f"{is_lost.sum()} of {among} have too many failed electrodes, and are not learnt from: {failures}."


def check_session(info: ModelInfo, trials: Trials, as_recorded: Trials | None = None) -> CheckedSession:
    """Check the trials of one session, which must be in the model's form and in their order.

    as_recorded: the same trials at their own rate, if that is another.
    """
    if as_recorded is None:
        as_recorded = trials
    checks_stops = trials.novelty < 1 or not info.is_padded
    monitor = Monitor(info)
    eeg = allocate(trials.shape)
    states = np.zeros(trials.shape[:2], np.int8)
    is_sound = np.zeros(len(trials), bool)
    restarts = np.zeros(len(trials), bool)
    n_sound = 0
    for number, (trial, marked) in enumerate(zip(trials.data, trials.marked_bad(), strict=True)):
        recorded = Recorded(as_recorded.data[number], as_recorded.sfreq, trials.novelty) if checks_stops else None
        checked = monitor.check(trial, marked, recorded)
        states[number] = checked.states
        if not checked.fault:
            is_sound[number] = True
            eeg[n_sound] = checked.eeg
            restarts[n_sound] = checked.restarts
            n_sound += 1
    return CheckedSession(eeg[:n_sound], states, is_sound, restarts[:n_sound])
