"""Checking each trial or window before it is decoded, and filling in its failed electrodes."""

import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegdl.cleaning.states import State, describe_filling, describe_trial, describe_trials
from eegdl.data.checks.amplitudes import trial_amplitudes
from eegdl.data.electrodes.channels import channels_to_fill, lacking
from eegdl.data.memory.large_arrays import allocate
from eegdl.data.trials import Trials
from eegdl.online.info import ModelInfo

# Both are ratios of power.
_JOLT = 100.0  # to that of the session's recent windows, or of training if that is more
_MOST_GAIN = 1e4  # to that of training

_RECENT_WINDOWS = 101
_GRADUAL_WINDOWS = 2


class Checked(NamedTuple):
    """eeg: (channels, samples), filled in. states: (channels,). fault: why it gets no answer, if it gets none.

    restarts: an electrode has turned noisy by degrees. The alignment has followed that noise, and must start afresh.
    """

    eeg: np.ndarray
    states: np.ndarray
    fault: str = ""
    restarts: bool = False


class Monitor:
    """For the windows of one session, in their order. An electrode is taken back when it recovers."""

    def __init__(self, info: ModelInfo) -> None:
        self.info = info
        self._gains = deque[float](maxlen=_RECENT_WINDOWS)
        self._n_near_limit = np.zeros(len(info.signal.channels), int)  # windows in a row
        self._states: np.ndarray | None = None

    def _is_jolt(self, gain: float) -> bool:
        self._gains.append(gain)
        return gain > _JOLT and gain > min(_MOST_GAIN, _JOLT * statistics.median_low(self._gains))

    def check(self, eeg: np.ndarray, marked: np.ndarray | None = None) -> Checked:
        """eeg: (channels, samples) in the model's form. marked: (channels,), those marked as bad or missing."""
        electrodes = self.info.electrodes
        channels = self.info.signal.channels
        if electrodes is None:
            states = np.where(self.info.signal.dead(trial_amplitudes(eeg)), State.FLAT, State.SOUND).astype(np.int8)
            return Checked(eeg, states, describe_trial(channels, states) if states.any() else "")
        states, _, gain, is_near_limit = electrodes.judge(eeg, marked, self._states)
        restarts = bool(np.any((states == State.NOISY) & (self._n_near_limit >= _GRADUAL_WINDOWS)))
        self._n_near_limit = (self._n_near_limit + 1) * is_near_limit
        self._states = states
        if self._is_jolt(gain):
            states[:] = State.JOLT
            return Checked(eeg, states, describe_trial(channels, states))
        if not electrodes.can_fill(states, self.info.fill_share):
            return Checked(eeg, states, f"too many electrodes have failed: {describe_trial(channels, states)}")
        return Checked(electrodes.fill(eeg, states != State.SOUND), states, restarts=restarts)


def with_channels_to_fill(trials: Trials, channels: Sequence[str], is_allowed: bool, can_fill: bool) -> Trials:
    """Add those of a model's `channels` that the trials lack. Any that reading left out as bad need no permission."""
    missing = lacking(channels, trials.channels)
    are_marked = not any(lacking(missing, names.splitlines()) for names in set(trials.origin.bad.tolist()))
    return trials.with_missing(channels_to_fill(channels, trials.channels, is_allowed or are_marked, can_fill))


def conformed(info: ModelInfo, trials: Trials, fill_missing: bool = False) -> Trials:
    """`trials` in the model's form."""
    trials = with_channels_to_fill(trials, info.signal.channels, fill_missing, info.fills)
    return info.signal.conform(trials, allow_nan=info.fills)


class CheckedSession(NamedTuple):
    """eeg: the trials that can be answered, filled in. states: (trials, channels). is_sound: (trials,).

    restarts: marks those of `eeg` at which the alignment starts afresh.
    """

    eeg: np.ndarray
    states: np.ndarray
    is_sound: np.ndarray
    restarts: np.ndarray

    def remarks(self, channels: Sequence[str], role: str) -> Iterator[str]:
        """For trials that are learnt from, and not answered. role: such as "further"."""
        among = f"{len(self.states)} {role} trials"
        if (is_filled := self.is_sound & self.states.any(1)).any():
            yield describe_filling(channels, self.states[is_filled], among)
        if not self.is_sound.all():
            failures = describe_trials(channels, self.states[~self.is_sound])
            count = np.sum(~self.is_sound)
            yield f"{count} of {among} have too many failed electrodes, and are not learnt from: {failures}."


def check_session(info: ModelInfo, trials: Trials) -> CheckedSession:
    """trials: in the model's form, and in their order."""
    monitor = Monitor(info)
    eeg = allocate(trials.shape)
    states = np.zeros(trials.shape[:2], np.int8)
    is_sound = np.zeros(len(trials), bool)
    restarts: list[bool] = []
    for number, (trial, marked) in enumerate(zip(trials.data, trials.marked_bad(), strict=True)):
        checked = monitor.check(trial, marked)
        states[number] = checked.states
        if not checked.fault:
            is_sound[number] = True
            eeg[len(restarts)] = checked.eeg
            restarts.append(checked.restarts)
    return CheckedSession(eeg[: len(restarts)], states, is_sound, np.array(restarts, bool))
