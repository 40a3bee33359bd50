"""Follows each trial from its cue to its mark in the file, its samples and its prediction."""

from eegdl.data.checks.amplitudes import is_dead
from eegdl.live.feedback import Feedback
from eegdl.live.plan import TrialForm
from eegdl.live.protocol import SPOILT, Protocol
from eegdl.live.recent import is_gap
from eegdl.live.recorder import Recorder
from eegdl.live.trials import LiveTrial


class TrialLog:
    """Holds a recording's trials, spoils those without a usable signal, and has the others predicted.

    to_repeat: the classes of trials that were spoilt, and have not been cued again.
    """

    def __init__(self, protocol: Protocol, recorder: Recorder, feedback: Feedback | None) -> None:
        self.trials: list[LiveTrial] = []
        self.to_repeat: list[str] = []
        self.form = TrialForm(protocol.classes, recorder.channels, recorder.sfreq, protocol.window)
        self._recorder = recorder
        self._feedback = feedback
        self._cue_slots = round(protocol.timing.imagery * recorder.sfreq)
        self._incomplete: list[LiveTrial] = []  # whose samples have not all come

    @property
    def is_settled(self) -> bool:
        """Whether every trial has its samples, and its prediction if it is to get one."""
        if self._incomplete:
            return False
        return self._feedback is None or not self._feedback.is_predicting

    def is_complete(self, trial: LiveTrial) -> bool:
        return trial not in self._incomplete

    def add(self, label: str, run: int, onset: float) -> LiveTrial:
        """Begin a trial, and mark it in the file. onset: when its cue was drawn, on the live clock."""
        assert self._recorder.file is not None
        trial = LiveTrial(label, run, self._recorder.file, self._recorder.timeline.slot_at(onset))
        trial.file.mark(trial.slot, self._cue_slots, label)
        self.trials.append(trial)
        self._incomplete.append(trial)
        return trial

    def spoil(self, trial: LiveTrial, reason: str) -> None:
        """Mark a trial as spoilt, and its class as one to repeat. The first reason stays."""
        if trial.spoilt_by:
            return
        trial.spoilt_by = reason
        trial.file.mark(trial.slot, self._cue_slots, SPOILT)
        self.to_repeat.append(trial.label)
        if trial in self._incomplete:
            self._incomplete.remove(trial)

    def spoil_incomplete(self) -> None:
        """Give up on the trials whose samples have not all come."""
        for trial in list(self._incomplete):
            self.spoil(trial, "cut short")

    def poll(self) -> None:
        """Cut each trial whose samples have come, as `eegdl.read` will cut it from the file, and take answers."""
        recent = self._recorder.recent
        for trial in list(self._incomplete):
            first = trial.slot + round(self.form.window[0] * self.form.sfreq)
            stop = first + self.form.n_samples
            if recent.end < stop:
                break
            self._incomplete.remove(trial)
            eeg = recent.between(first, stop)
            if is_gap(eeg).any():
                self.spoil(trial, "a gap in the signal")
            elif is_dead(eeg):
                self.spoil(trial, "every electrode is flat")
            elif self._feedback:
                self._feedback.predict(trial, eeg)
        if self._feedback:
            self._feedback.poll()
