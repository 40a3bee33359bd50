"""Takes a live window through every check: lost samples, a stop, the electrodes, the scale and artefacts."""

import numpy as np

from eegdl.arrays import Array, Remembering, is_whole, surely
from eegdl.cleaning.states import is_noisy
from eegdl.data.checks.stops import centred, filtered_blocks
from eegdl.data.signal import SCALE_LIMIT
from eegdl.online.artefacts import ArtefactGuard
from eegdl.online.faults import Fault
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import CheckedWindow, Monitor, Recorded

_MOST_OF_A_WINDOW = 0.75


@np.errstate(over="ignore", invalid="ignore")
def _is_off_scale(recorded: Recorded, level: float) -> Array:
    """Tell whether a window is far too large, or far too small, at most times and channels that have any signal."""
    eeg = centred(recorded.eeg)
    blocks = filtered_blocks(eeg, recorded.sfreq)
    powers = np.square(blocks).mean(0) / level**2
    has_signal = (powers > 0) & (np.ptp(eeg, axis=1) > 0)[:, None]
    most = _MOST_OF_A_WINDOW * has_signal.sum()
    return (np.sum(powers > SCALE_LIMIT**2) > most) | (np.sum(has_signal & (powers < SCALE_LIMIT**-2)) > most)


class WindowChecks(Remembering):
    """Checks the windows of one session, in their order.

    guards: against artefacts, as for commands. cut_trials: they are cued trials, and no sliding windows.
    has_been_sound: some window has had no fault.
    states, is_spoilt: (channels,), of the latest window. The second marks those with an artefact.
    """

    REMEMBERS = ("monitor", "guard", "has_been_sound", "states", "is_spoilt")

    def __init__(self, info: ModelInfo, guards: bool, cut_trials: bool = False) -> None:
        self.info = info
        self.cut_trials = cut_trials
        self.monitor = Monitor(info)
        self.guard = None
        if guards and info.commands:
            self.guard = ArtefactGuard(info.commands, info.signal.sfreq)
        self.has_been_sound: Array = np.False_
        self.states: Array = np.zeros(len(info.signal.channels), np.int8)
        self.is_spoilt: Array = np.zeros(len(info.signal.channels), bool)

    def _with_scale(self, fault: Array, recorded: Recorded) -> Array:
        """Return `fault`, or that of a wrong scale. Only a signal that never fitted has a wrong unit."""
        may_be_off_scale = fault != Fault.NONE
        if not self.info.fills:  # nothing else would find it; but `predict` answers a single huge trial
            may_be_off_scale = may_be_off_scale | ~(self.has_been_sound & self.cut_trials)
        if surely(np.logical_not(may_be_off_scale)):
            return fault
        fault_of_scale = np.where(self.has_been_sound, np.where(fault == Fault.NONE, Fault.JOLT, fault), Fault.SCALE)
        return np.where(may_be_off_scale & _is_off_scale(recorded, self.info.level), fault_of_scale, fault)

    def _with_artefacts(self, fault: Array, checked: CheckedWindow) -> Array:
        has_fault = fault != Fault.NONE
        if self.guard is None or surely(has_fault):
            return fault
        before = self.guard.memory()
        self.is_spoilt = self.guard.spoilt_channels(checked.eeg, is_noisy(checked.states))
        self.guard.recall_if(has_fault, before)
        return np.where(has_fault, fault, self.is_spoilt.any() * Fault.ARTEFACT)

    def check(self, recorded: Recorded, marked: np.ndarray) -> CheckedWindow:
        """Check the next window, of the model's channels.

        A model that fills in electrodes goes on while any is whole. marked: (channels,), those that are bad or missing.
        """
        volts = recorded.eeg
        whole = is_whole(volts)
        is_lost = ~whole.any() if self.info.fills else ~whole.all()
        if surely(is_lost):
            self.states = np.zeros(len(volts), np.int8)
            return CheckedWindow(volts, self.states, Fault.LOST)

        before = self.memory()
        eeg = self.info.signal.at_its_rate(volts, recorded.sfreq)
        may_be_padded = self.cut_trials and self.info.is_padded
        checked = self.monitor.check(eeg, marked, None if may_be_padded else recorded)
        fault = self._with_artefacts(self._with_scale(checked.fault, recorded), checked)
        self.has_been_sound = self.has_been_sound | (fault == Fault.NONE)
        self.recall_if(is_lost, before)
        self.states = checked.states * ~is_lost
        return checked._replace(states=self.states, fault=np.where(is_lost, Fault.LOST, fault))
