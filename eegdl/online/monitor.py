"""Checks each trial or window before it is decoded, and fills in its failed electrodes."""

import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.states import (
    STOP_FAULT,
    State,
    describe_filling,
    describe_stops,
    describe_trial,
    describe_trials,
    has_stopped,
    is_noisy,
)
from eegdl.data.checks.amplitudes import trial_amplitudes
from eegdl.data.checks.stops import StopCheck
from eegdl.data.electrodes.channels import channels_to_fill, lacking
from eegdl.data.memory.large_arrays import allocate
from eegdl.data.trials import Trials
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
    fault: why it gets no answer, or "".
    restarts: an electrode has turned noisy by degrees. The alignment has followed that noise, and must start again.
    """

    eeg: np.ndarray
    states: np.ndarray
    fault: str = ""
    restarts: bool = False


class Recorded(NamedTuple):
    """A trial or window before its rate is converted. eeg: (channels, samples), in volts."""

    eeg: np.ndarray
    sfreq: float


class Monitor:
    """Checks the windows of one session, in their order. An electrode is taken back when it recovers."""

    def __init__(self, info: ModelInfo) -> None:
        self.info = info
        self._stops = StopCheck(info.level, info.fill_share)
        self._recent_gains = deque[float](maxlen=_RECENT_WINDOWS)
        self._n_near_limit = np.zeros(len(info.signal.channels), int)  # windows in a row
        self._previous_states: np.ndarray | None = None

    def _is_jolt(self, gain: float) -> bool:
        """Tell whether the newest of the recent gains is a jolt."""
        return gain > _JOLT_RATIO and gain > min(_MAX_GAIN, _JOLT_RATIO * statistics.median_low(self._recent_gains))

    def _has_stopped(self, recorded: Recorded, marked: np.ndarray | None) -> bool:
        """Look for a stop in the electrodes that count: one that is marked or unused may run on with noise."""
        counts = np.ones(len(recorded.eeg), bool)
        if self.info.electrodes is not None:
            counts = self.info.electrodes.used if marked is None else self.info.electrodes.used & ~marked
        return self._stops.has_stopped(recorded.eeg[counts], recorded.sfreq)

    def _check_for_flat_channels(self, eeg: np.ndarray) -> CheckedWindow:
        """Check a window for a model that fills in no electrode, so that any flat one is a fault."""
        signal = self.info.signal
        is_flat = signal.dead(trial_amplitudes(eeg))
        states = np.where(is_flat, State.FLAT, State.SOUND).astype(np.int8)
        if states.any():
            return CheckedWindow(eeg, states, describe_trial(signal.channels, states))
        return CheckedWindow(eeg, states)

    def check(
        self, eeg: np.ndarray, marked: np.ndarray | None = None, recorded: Recorded | None = None
    ) -> CheckedWindow:
        """Judge the next window's electrodes, and fill in those that have failed, if they are few enough.

        eeg: (channels, samples) in the model's form. marked: (channels,), those marked as bad or missing.
        recorded: the same window, in which to look for a stop.
        """
        electrodes = self.info.electrodes
        channels = self.info.signal.channels
        if recorded is not None and self._has_stopped(recorded, marked):
            return CheckedWindow(eeg, np.full(len(eeg), State.STOPPED, np.int8), STOP_FAULT)
        if electrodes is None:
            return self._check_for_flat_channels(eeg)

        states, _, gain, is_near_limit, n_empty = electrodes.judge(eeg, marked, self._previous_states)
        turned_noisy_by_degrees = is_noisy(states) & (self._n_near_limit >= _GRADUAL_WINDOWS)
        self._n_near_limit = np.where(is_near_limit, self._n_near_limit + 1, 0)
        self._previous_states = states
        self._recent_gains.append(gain)

        if self._is_jolt(gain):
            states[:] = State.JOLT  # in `_previous_states` too
            return CheckedWindow(eeg, states, describe_trial(channels, states))
        if not electrodes.can_fill(states, self.info.fill_share):
            return CheckedWindow(eeg, states, f"too many electrodes have failed: {describe_trial(channels, states)}")
        filled = electrodes.fill(eeg, states != State.SOUND, n_empty)
        return CheckedWindow(filled, states, restarts=bool(turned_noisy_by_degrees.any()))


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
    monitor = Monitor(info)
    eeg = allocate(trials.shape)
    states = np.zeros(trials.shape[:2], np.int8)
    is_sound = np.zeros(len(trials), bool)
    restarts = np.zeros(len(trials), bool)
    n_sound = 0
    for number, (trial, marked) in enumerate(zip(trials.data, trials.marked_bad(), strict=True)):
        recorded = None if info.signal.is_padded else Recorded(as_recorded.data[number], as_recorded.sfreq)
        checked = monitor.check(trial, marked, recorded)
        states[number] = checked.states
        if not checked.fault:
            is_sound[number] = True
            eeg[n_sound] = checked.eeg
            restarts[n_sound] = checked.restarts
            n_sound += 1
    return CheckedSession(eeg[:n_sound], states, is_sound, restarts[:n_sound])
