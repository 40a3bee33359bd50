"""Leads a recording through the signal check, the runs and the breaks. What a trial is, a subclass says."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np

from eegdl.live.clock import LiveClock
from eegdl.live.cues import cues_of
from eegdl.live.displays.base import Display, Key, Screen
from eegdl.live.feedback import Feedback
from eegdl.live.feedback_table import FeedbackTable
from eegdl.live.outlook import NextStep, Outlook
from eegdl.live.protocol import PAUSED, Protocol
from eegdl.live.recorder import Recorder
from eegdl.live.stage import Interrupted, Stage, Stopped
from eegdl.live.trial_log import TrialLog
from eegdl.live.trials import LiveTrial

HOW_TO_IMAGINE = (
    "Feel the movement from within, again and again, as if you made it. Do not picture it, and do not move."
)

# In seconds.
_SHORTEST_CHECK = 3.0
_LONGEST_DRAWING = 1.0  # of a cue, before the run is paused
_LONGEST_SETTLING = 2.0  # of waiting for a run's last samples and predictions
_OPEN_ENDED = 86400.0  # the length of a pause's mark, until the pause ends

# A run repeats as many spoilt trials as it has trials, or this many if that is more. Without a cap, it would never
# end on a link that keeps failing.
_LOWEST_REPEAT_CAP = 5


class Conductor(ABC):
    """Decides which screen is shown when. `conduct` runs the whole protocol.

    on_cue: takes each cue's class, and the time on the live clock at which it was drawn.
    """

    def __init__(
        self,
        protocol: Protocol,
        recorder: Recorder,
        display: Display,
        feedback: Feedback | None,
        table: FeedbackTable | None,
        on_cue: Callable[[str, float], None],
        clock: LiveClock,
    ) -> None:
        self.log = TrialLog(protocol, recorder, None if protocol.is_practice else feedback)
        self._protocol = protocol
        self._timing = protocol.timing
        self._recorder = recorder
        self._display = display
        self._feedback = feedback
        self._table = table
        self._on_cue = on_cue
        self._clock = clock
        self._stage = Stage(display, recorder, clock, self._on_tick)
        self._cues = cues_of(protocol.classes)
        self._rng = np.random.default_rng(protocol.seed)
        self._run = 0  # the present run's number, from 1
        self._repeats_left = 0  # in this run
        self._remarks: list[str] = []
        self._newest_trial: LiveTrial | None = None  # the trial that a key can mark as spoilt
        self._last_onset = -math.inf
        self._is_interrupted = False

    def interrupt(self) -> None:
        """End the recording in good order, with no model to follow. A signal handler may call this."""
        self._is_interrupted = True
        self._stage.is_stopping = True

    def _on_tick(self, keys: list[Key]) -> None:
        if Key.SPOIL in keys and self._newest_trial:
            self.log.spoil(self._newest_trial, "marked by key")
        self.log.poll()
        if self._table:
            self._table.update(self.log.trials)

    def remarks(self) -> list[str]:
        """Return the warnings so far: about the source, the runs and the feedback."""
        remarks = self._recorder.remarks() + self._remarks
        if self._feedback:
            remarks += self._feedback.remarks
        return remarks

    def files_with_trials(self) -> list[Path]:
        """Return the files that hold a trial that is not spoilt, in the order of recording."""
        paths = [trial.file.path for trial in self.log.trials if not trial.spoilt_by]
        return list(dict.fromkeys(paths))

    @abstractmethod
    def _introduction(self) -> tuple[str, ...]:
        """Return what the first screen says of the task and the feedback."""

    @abstractmethod
    def _show_rest(self) -> None:
        """Show the rest that begins a run."""

    @abstractmethod
    def _record_trial(self, cues_left: list[str]) -> None:
        """Record a trial of the first class in `cues_left`, which leaves the list once its cue is drawn."""

    @abstractmethod
    def _score_lines(self) -> list[str]:
        """Return the scores of the last run, and of all so far."""

    @abstractmethod
    def outlook(self) -> Outlook:
        """Return the advice that follows from the scores so far."""

    def _cue_screen(self, label: str) -> Screen:
        return Screen("cue", cue=self._cues[label])

    def _draw_cue(self, screen: Screen) -> float:
        """Show a cue, and return the time on the live clock at which it appeared."""
        stage = self._stage
        stage.cue_number += 1
        is_too_late = stage.after(_LONGEST_DRAWING)
        stage.show(screen)
        while True:
            onset = self._display.drawn_at(stage.cue_number)
            if onset is not None:
                return onset
            if is_too_late():
                raise Interrupted(needs_key=True, reason="The page did not draw a cue within a second.")
            stage.hold(lambda: screen, until=stage.after(0.001))  # for one tick

    def _start_new_file_if_full(self) -> None:
        file = self._recorder.file
        if file and file.is_nearly_full and self.log.is_settled:
            self._newest_trial = None  # its file is about to close, so it can no longer be marked
            self._recorder.start_file()

    def _begin_trial(self, cues_left: list[str]) -> tuple[LiveTrial, float]:
        """Show the first cue of `cues_left`, which then leaves the list. Return its trial, and when it was drawn."""
        onset = self._draw_cue(self._cue_screen(cues_left[0]))
        self._last_onset = onset
        trial = self.log.add(cues_left.pop(0), self._run, onset)
        self._newest_trial = trial
        self._on_cue(trial.label, onset)
        return trial, onset

    def _hold_imagery(self, trial: LiveTrial, onset: float, screen: Callable[[], Screen]) -> None:
        """Show a screen until the imagery ends or is spoilt. An interruption spoils it."""
        is_over = self._stage.after(self._timing.imagery, onset)
        try:
            self._stage.hold(screen, until=lambda: is_over() or bool(trial.spoilt_by))
        except (Interrupted, Stopped):
            self.log.spoil(trial, "interrupted")
            raise

    def _spoilt_remark(self, trial: LiveTrial) -> str:
        if self._repeats_left:
            return f"Spoilt: {trial.spoilt_by}. It will be repeated."
        return f"Spoilt: {trial.spoilt_by}. This run has no repeats left."

    def _pause(self, interruption: Interrupted) -> None:
        """Wait until the run can go on, and mark that time in the file."""
        file = self._recorder.file
        timeline = self._recorder.timeline
        assert file is not None

        def screen() -> Screen:
            return Screen("paused", "Paused", (interruption.reason, *self.remarks()))

        first_slot = timeline.slot_at(self._clock.now())
        file.mark(first_slot, round(_OPEN_ENDED * timeline.sfreq), PAUSED)
        seconds = math.inf if interruption.needs_key else 0
        self._stage.wait(screen, seconds, "go on")
        n_slots = timeline.slot_at(self._clock.now()) - first_slot
        file.mark(first_slot, max(1, n_slots), PAUSED)

    def _schedule_repeats(self, cues_left: list[str]) -> None:
        """Cue each spoilt trial's class again at a random place, so that the run stays balanced."""
        while self.log.to_repeat and self._repeats_left:
            position = self._rng.integers(len(cues_left) + 1)
            cues_left.insert(position, self.log.to_repeat.pop())
            self._repeats_left -= 1

    def _record_run(self, cues_left: list[str]) -> None:
        """Record a rest, and then trials until `cues_left` is empty. An interruption pauses the run."""
        n_trials = len(cues_left)
        run_status = f"Run {self._run} of {len(self._protocol.runs)}"
        self._stage.status = run_status
        self._recorder.start_file()
        has_rested = False
        self._repeats_left = max(n_trials, _LOWEST_REPEAT_CAP)
        while cues_left:
            try:
                if not has_rested:
                    self._show_rest()
                    has_rested = True
                trial_number = n_trials - len(cues_left) + 1
                self._stage.status = f"{run_status}, trial {trial_number} of {n_trials}"
                self._record_trial(cues_left)
            except Interrupted as interruption:
                self._pause(interruption)
            if not cues_left and not self.log.is_settled:  # the last trial was interrupted after its imagery
                self._settle()
            self._schedule_repeats(cues_left)
        if self.log.to_repeat:
            self._remarks.append(f"Run {self._run} lacks {len(self.log.to_repeat)} trials, as so many were spoilt.")
            self.log.to_repeat.clear()

    def _settle(self) -> None:
        """Wait briefly for the last samples and predictions, and spoil the trials that still lack samples."""
        is_too_late = self._stage.after(_LONGEST_SETTLING)
        while not (self.log.is_settled or is_too_late()):
            self._stage.tick()
        self.log.spoil_incomplete()

    def _end_run(self) -> None:
        self._settle()
        self._newest_trial = None
        self._stage.status = ""
        self._recorder.close_file()
        if self._feedback:
            self._feedback.learn()

    def _take_break(self) -> None:
        """Start training the full model, and show the scores until the next run."""
        if self._feedback:
            self._feedback.train(self.files_with_trials(), self._run)
        title = f"Break after run {self._run} of {len(self._protocol.runs)}"
        scores = [*self._score_lines(), *filter(None, [self.outlook().advice])]

        def screen() -> Screen:
            return Screen("break", title, (*scores, *self.remarks()))

        self._stage.wait(screen, self._timing.between_runs, "start the next run")

    def _history(self) -> list[str]:
        """Return a line with the person's scores by session, if they have earlier ones."""
        return self._table.history(self.log.trials) if self._table else []

    def _check_signal(self) -> None:
        lines = (*self._introduction(), *self._history())
        seconds = math.inf if self._display.waits_for_a_key else _SHORTEST_CHECK
        self._stage.wait(lambda: Screen("check", "Signal check", (*lines, *self.remarks())), seconds, "start")

    def conduct(self) -> None:
        """Run the protocol to its end, or until it is stopped, and show the last screen."""
        try:
            self._check_signal()
            for number, cues in enumerate(self._protocol.runs, 1):
                if number > 1:
                    self._take_break()
                self._run = number
                self._record_run(list(cues))
                self._end_run()
        except Stopped:
            self._end_run()
        finally:
            self._recorder.close_file()
        title = "Stopped" if self._stage.is_stopping else "Finished"
        outlook = self.outlook()
        if self._is_interrupted:
            outlook = Outlook("", NextStep.TRAIN)
        lines = [*self._score_lines(), *self._history(), outlook.advice]
        if self.files_with_trials():
            lines.append(f"Next: {outlook.next_step.value}.")
        self._stage.show(Screen("done", title, tuple(filter(None, lines))))
