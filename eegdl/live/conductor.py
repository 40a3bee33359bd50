"""Leads a recording through the signal check, the runs with their trials, and the breaks."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from eegdl.live.clock import LiveClock
from eegdl.live.cues import cues_of
from eegdl.live.displays.base import Bar, Display, Key, Screen
from eegdl.live.feedback import Feedback
from eegdl.live.feedback_table import FeedbackTable
from eegdl.live.protocol import PAUSED, Protocol
from eegdl.live.recorder import RECENT_SECONDS, Recorder
from eegdl.live.stage import Interrupted, Stage, Stopped
from eegdl.live.trial_log import TrialLog
from eegdl.live.trials import LiveTrial, score_lines
from eegdl.online.answers import NO_ANSWER

# In seconds.
_SHORTEST_CHECK = 3.0
_BEEP_LEAD = 1.0  # before the cue
_LONGEST_DRAWING = 1.0  # of a cue, before the run is paused
_BAR_INTERVAL = 0.25  # between the previews that move the bar
_REST_FOR_THE_PRIOR = 2.0  # at least, beside one window
_LONGEST_SETTLING = 2.0  # of waiting for a run's last samples and predictions
_OPEN_ENDED = 86400.0  # the length of a pause's mark, until the pause ends

# A run repeats as many spoilt trials as it has trials, or this many if that is more. Without a cap, it would never
# end on a link that keeps failing.
_LOWEST_REPEAT_CAP = 5


class Conductor:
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
        self.log = TrialLog(protocol, recorder, feedback)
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
        self._has_started_feedback = False
        self._last_onset = -math.inf
        self._next_preview_time = -math.inf

    def stop(self) -> None:
        """End the recording in good order. A signal handler may call this."""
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

    def _show_rest(self) -> None:
        """Show the rest that begins a run, and keep it up until feedback is ready.

        The first rest of a recording gives the prior the person's usual power.
        """
        stage = self._stage
        screen = Screen("rest", "Rest", ("Sit still, with your eyes open.",))
        stage.hold(lambda: screen, until=stage.after(self._timing.rest))
        feedback = self._feedback
        if feedback is None:
            return
        if not self._has_started_feedback:
            form = self.log.form
            recent = self._recorder.recent
            fewest_samples = form.n_samples + round(_REST_FOR_THE_PRIOR * form.sfreq)
            stage.hold(lambda: screen, until=lambda: recent.end >= fewest_samples)
            rest_samples = round(min(self._timing.rest, RECENT_SECONDS) * form.sfreq)
            feedback.start(form, recent.last(max(fewest_samples, rest_samples)))
            self._has_started_feedback = True
        stage.hold(lambda: screen, until=lambda: not feedback.is_starting)

    def _show_cross(self) -> None:
        stage = self._stage
        is_over = stage.after(self._timing.cross)
        stage.hold(lambda: Screen("cross"), until=stage.after(self._timing.cross - _BEEP_LEAD))
        if self._timing.beeps:
            stage.n_beeps += 1
        stage.hold(lambda: Screen("cross"), until=is_over)

    def _draw_cue(self, label: str) -> float:
        """Show a class's cue, and return the time on the live clock at which it appeared."""
        stage = self._stage
        stage.cue_number += 1
        is_too_late = stage.after(_LONGEST_DRAWING)
        screen = Screen("cue", cue=self._cues[label])
        stage.show(screen)
        while True:
            onset = self._display.drawn_at(stage.cue_number)
            if onset is not None:
                return onset
            if is_too_late():
                raise Interrupted(needs_key=True, reason="The page did not draw a cue within a second.")
            stage.hold(lambda: screen, until=stage.after(0.001))  # for one tick

    def _verdict(self, trial: LiveTrial) -> str:
        """Return what the person is told of a trial's outcome; "" while there is none."""
        if trial.spoilt_by and self._repeats_left:
            return f"Spoilt: {trial.spoilt_by}. It will be repeated."
        if trial.spoilt_by:
            return f"Spoilt: {trial.spoilt_by}. This run has no repeats left."
        if trial.prediction is None:
            return ""
        label = trial.prediction.label(self._protocol.classes)
        if label == NO_ANSWER:
            return f"No answer: {trial.prediction.remark or 'the model favours no class'}"
        return "Correct" if label == trial.label else f"Read as {label}"

    def _bar(self, trial: LiveTrial) -> Bar | None:
        """Return the feedback bar; None without a prediction.

        It follows the newest window until the trial's own window is decided, and then stays.
        """
        if self._feedback is None:
            return None
        if not self.log.is_complete(trial) and self._clock.now() >= self._next_preview_time:
            self._next_preview_time = self._clock.now() + _BAR_INTERVAL
            self._feedback.update_preview(self._recorder.recent.last(self.log.form.n_samples))
        prediction = trial.prediction or self._feedback.preview
        if prediction is None:
            return None
        classes = self._protocol.classes
        probability = float(prediction.probabilities[classes.index(trial.label)])
        return Bar(probability, chance=1 / len(classes), verdict=self._verdict(trial))

    def _show_imagery(self, trial: LiveTrial, onset: float) -> bool:
        """Show the cue and its bar until the imagery ends or is spoilt. Return whether the verdict was shown."""
        stage = self._stage
        cue = self._cues[trial.label]
        is_over = stage.after(self._timing.imagery, onset)
        bar_is_due = stage.after(self._timing.feedback_delay, onset)
        bar = None

        def screen() -> Screen:
            nonlocal bar
            if bar_is_due():
                bar = self._bar(trial)
            return Screen("cue", cue=cue, bar=bar)

        try:
            stage.hold(screen, until=lambda: is_over() or bool(trial.spoilt_by))
        except (Interrupted, Stopped):
            self.log.spoil(trial, "interrupted")
            raise
        return bool(bar and bar.verdict)

    def _screen_after_imagery(self, trial: LiveTrial, was_verdict_shown: bool) -> Screen:
        if trial.spoilt_by or (trial.prediction and not was_verdict_shown):
            return Screen("blank", lines=(self._verdict(trial),))
        if self._feedback and trial.prediction is None and self.log.is_settled:
            return Screen("blank", lines=tuple(self._feedback.remarks[-1:]))  # why there was no bar
        return Screen("blank")

    def _start_new_file_if_full(self) -> None:
        file = self._recorder.file
        if file and file.is_nearly_full and self.log.is_settled:
            self._newest_trial = None  # its file is about to close, so it can no longer be marked
            self._recorder.start_file()

    def _record_trial(self, cues_left: list[str]) -> None:
        """Record a trial of the first class in `cues_left`, which leaves the list once its cue is drawn."""
        stage = self._stage
        # A trial that was cut short keeps its whole time, so that its marks in the file touch no other's.
        stage.hold(lambda: Screen("blank"), until=stage.after(self._timing.imagery, self._last_onset))
        self._start_new_file_if_full()
        self._show_cross()

        onset = self._draw_cue(cues_left[0])
        self._last_onset = onset
        trial = self.log.add(cues_left.pop(0), self._run, onset)
        self._newest_trial = trial
        self._on_cue(trial.label, onset)
        if self._feedback:
            self._feedback.learn()  # from the earlier trials, which the key can no longer spoil
        was_verdict_shown = self._show_imagery(trial, onset)

        blank = partial(self._screen_after_imagery, trial, was_verdict_shown)
        pause_seconds = self._rng.uniform(*self._timing.pause)
        stage.hold(blank, until=stage.after(self._timing.imagery + pause_seconds, onset))
        if not cues_left:
            stage.hold(blank, until=lambda: self.log.is_settled)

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
        scores = score_lines(self.log.trials, self._protocol.classes, self._run)

        def screen() -> Screen:
            return Screen("break", title, (*scores, *self.remarks()))

        self._stage.wait(screen, self._timing.between_runs, "start the next run")

    def _check_signal(self) -> None:
        task = "After each cross comes a cue. Imagine what it shows, without moving, for as long as it stays."
        seconds = math.inf if self._display.waits_for_a_key else _SHORTEST_CHECK
        self._stage.wait(lambda: Screen("check", "Signal check", (task, *self.remarks())), seconds, "start")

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
        scores = score_lines(self.log.trials, self._protocol.classes, self._run)
        self._stage.show(Screen("done", title, tuple(scores)))
