"""The course of a recording: the signal check, the runs with their trials, and the breaks."""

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
from eegdl.live.trials import LiveScore, LiveTrial
from eegdl.online.answers import NO_ANSWER

# In seconds.
_SHORTEST_CHECK = 3.0
_BEEP_LEAD = 1.0  # before the cue
_LONGEST_DRAWING = 1.0
_BAR_INTERVAL = 0.25
_REST_FOR_THE_PRIOR = 2.0  # at least, beside one window
_LAST_ANSWERS = 2.0  # that are waited for at the end
_OPEN_ENDED = 86400.0  # the length of a pause's mark, until the pause ends

_FEWEST_REPEATS = 5  # of spoilt trials, that a run allows


class Conductor:
    """announce: takes each cue's class, and the moment at which it was drawn."""

    def __init__(
        self,
        protocol: Protocol,
        recorder: Recorder,
        display: Display,
        feedback: Feedback | None,
        table: FeedbackTable | None,
        announce: Callable[[str, float], None],
        clock: LiveClock,
    ) -> None:
        self.log = TrialLog(protocol, recorder, feedback)
        self._protocol = protocol
        self._timing = protocol.timing
        self._recorder = recorder
        self._display = display
        self._feedback = feedback
        self._table = table
        self._announce = announce
        self._clock = clock
        self._stage = Stage(display, recorder, clock, self._on_tick)
        self._cues = cues_of(protocol.classes)
        self._rng = np.random.default_rng(protocol.seed)
        self._run = 0
        self._repeats_left = 0  # in this run
        self._remarks: list[str] = []
        self._newest: LiveTrial | None = None  # the trial that a key can mark as spoilt
        self._has_started_feedback = False
        self._last_onset = -math.inf
        self._next_preview = -math.inf

    def stop(self) -> None:
        """End the recording in good order. A signal handler may call this."""
        self._stage.is_stopping = True

    def _on_tick(self, keys: list[Key]) -> None:
        if Key.SPOIL in keys and self._newest:
            self.log.spoil(self._newest, "marked by key")
        self.log.poll()
        if self._table:
            self._table.update(self.log.trials)

    def remarks(self) -> list[str]:
        return self._recorder.remarks() + self._remarks + (self._feedback.remarks if self._feedback else [])

    def files(self) -> list[Path]:
        """Those that hold a trial that counts."""
        return list(dict.fromkeys(trial.file.path for trial in self.log.trials if not trial.spoilt_by))

    def _rest(self) -> None:
        """The first one gives the prior the person's usual power, and lasts until feedback is ready."""
        stage = self._stage
        recorder = self._recorder
        form = self.log.form
        screen = Screen("rest", "Rest", ("Sit still, with your eyes open.",))
        stage.hold(lambda: screen, stage.after(self._timing.rest))
        if (feedback := self._feedback) is None:
            return
        if not self._has_started_feedback:
            fewest = form.n_samples + round(_REST_FOR_THE_PRIOR * form.sfreq)
            stage.hold(lambda: screen, lambda: recorder.recent.end >= fewest)
            n_rest = round(min(self._timing.rest, RECENT_SECONDS) * form.sfreq)
            feedback.start(form, recorder.recent.last(max(fewest, n_rest)))
            self._has_started_feedback = True
        stage.hold(lambda: screen, lambda: not feedback.is_starting)

    def _cross(self) -> None:
        stage = self._stage
        is_over = stage.after(self._timing.cross)
        stage.hold(lambda: Screen("cross"), stage.after(self._timing.cross - _BEEP_LEAD))
        if self._timing.beeps:
            stage.n_beeps += 1
        stage.hold(lambda: Screen("cross"), is_over)

    def _draw_cue(self, label: str) -> float:
        """Return when it appeared."""
        stage = self._stage
        stage.cue_number += 1
        is_too_late = stage.after(_LONGEST_DRAWING)
        stage.show(screen := Screen("cue", cue=self._cues[label]))
        while (onset := self._display.drawn_at(stage.cue_number)) is None:
            if is_too_late():
                raise Interrupted(needs_key=True, reason="The page did not draw a cue within a second.")
            stage.hold(lambda: screen, stage.after(0.001))
        return onset

    def _verdict(self, trial: LiveTrial) -> str:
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
        """It follows the newest window until the trial's own is decided, and then stays."""
        if self._feedback is None:
            return None
        if not self.log.is_complete(trial) and self._clock.now() >= self._next_preview:
            self._next_preview = self._clock.now() + _BAR_INTERVAL
            self._feedback.update_preview(self._recorder.recent.last(self.log.form.n_samples))
        prediction = trial.prediction or self._feedback.preview
        if prediction is None:
            return None
        classes = self._protocol.classes
        probability = float(prediction.probabilities[classes.index(trial.label)])
        return Bar(probability, 1 / len(classes), self._verdict(trial))

    def _imagery(self, trial: LiveTrial, onset: float) -> bool:
        """Return whether its verdict was shown."""
        stage = self._stage
        cue = self._cues[trial.label]
        is_over = stage.after(self._timing.imagery, onset)
        bar_is_due = stage.after(self._timing.feedback_delay, onset)
        bar = None

        def screen() -> Screen:
            nonlocal bar
            bar = self._bar(trial) if bar_is_due() else None
            return Screen("cue", cue=cue, bar=bar)

        try:
            stage.hold(screen, lambda: is_over() or bool(trial.spoilt_by))
        except (Interrupted, Stopped):
            self.log.spoil(trial, "interrupted")
            raise
        return bool(bar and bar.verdict)

    def _after_imagery(self, trial: LiveTrial, was_told: bool) -> Screen:
        if trial.spoilt_by or (trial.prediction and not was_told):
            return Screen("blank", lines=(self._verdict(trial),))
        if self._feedback and trial.prediction is None and self.log.is_settled:
            return Screen("blank", lines=tuple(self._feedback.remarks[-1:]))  # why there was no bar
        return Screen("blank")

    def _trial(self, to_come: list[str]) -> None:
        """One that is cut short keeps its whole time, so that its marks in the file touch no other."""
        stage = self._stage
        stage.hold(lambda: Screen("blank"), stage.after(self._timing.imagery, self._last_onset))
        if self._recorder.file and self._recorder.file.is_nearly_full and self.log.is_settled:
            self._newest = None
            self._recorder.start_file()
        self._cross()
        onset = self._last_onset = self._draw_cue(to_come[0])
        trial = self._newest = self.log.add(to_come.pop(0), self._run, onset)
        self._announce(trial.label, onset)
        if self._feedback:
            self._feedback.learn()
        blank = partial(self._after_imagery, trial, was_told=self._imagery(trial, onset))
        stage.hold(blank, stage.after(self._timing.imagery + self._rng.uniform(*self._timing.pause), onset))
        if not to_come:
            stage.hold(blank, lambda: self.log.is_settled)

    def _pause(self, interruption: Interrupted) -> None:
        file = self._recorder.file
        timeline = self._recorder.timeline
        assert file is not None
        first = timeline.slot_at(self._clock.now())
        file.mark(first, round(_OPEN_ENDED * timeline.sfreq), PAUSED)
        seconds = math.inf if interruption.needs_key else 0
        self._stage.wait(lambda: Screen("paused", "Paused", (interruption.reason, *self.remarks())), seconds, "go on")
        file.mark(first, max(1, timeline.slot_at(self._clock.now()) - first), PAUSED)

    def _record_run(self, to_come: list[str]) -> None:
        """A spoilt trial's class is cued again at a random place, so that the run stays balanced."""
        n_trials = len(to_come)
        run = f"Run {self._run} of {len(self._protocol.runs)}"
        self._stage.status = run
        self._recorder.start_file()
        has_rested = False
        self._repeats_left = max(n_trials, _FEWEST_REPEATS)  # so that a run ends also on a link that keeps failing
        while to_come:
            try:
                if not has_rested:
                    self._rest()
                    has_rested = True
                self._stage.status = f"{run}, trial {n_trials - len(to_come) + 1} of {n_trials}"
                self._trial(to_come)
            except Interrupted as interruption:
                self._pause(interruption)
            if not to_come and not self.log.is_settled:  # the last trial was interrupted after its imagery
                self._settle()
            while self.log.to_repeat and self._repeats_left:
                to_come.insert(self._rng.integers(len(to_come) + 1), self.log.to_repeat.pop())
                self._repeats_left -= 1
        if self.log.to_repeat:
            self._remarks.append(f"Run {self._run} lacks {len(self.log.to_repeat)} trials, as so many were spoilt.")
            self.log.to_repeat.clear()

    def _settle(self) -> None:
        is_too_late = self._stage.after(_LAST_ANSWERS)
        while not (self.log.is_settled or is_too_late()):
            self._stage.tick()
        self.log.give_up()

    def _end_run(self) -> None:
        self._settle()
        self._newest = None
        self._stage.status = ""
        self._recorder.close_file()
        if self._feedback:
            self._feedback.learn()

    def score_lines(self) -> list[str]:
        """Of the last run, and with it those before."""
        classes = self._protocol.classes
        n_kept = sum(not trial.spoilt_by for trial in self.log.trials)
        last = LiveScore.of([trial for trial in self.log.trials if trial.run == self._run], classes)
        if not len(last.hits):
            return [f"{n_kept} trials are recorded."]
        every = LiveScore.of(self.log.trials, classes)
        lines = [f"Run {self._run}: {last.describe()}.", last.describe_chance()]
        if len(every.hits) > len(last.hits):
            lines.append(f"All runs: {every.describe()}.")
        return [*lines, every.outlook(len(classes))]

    def _break(self) -> None:
        if self._feedback:
            self._feedback.train(self.files(), self._run)
        title = f"Break after run {self._run} of {len(self._protocol.runs)}"
        scores = self.score_lines()
        self._stage.wait(
            lambda: Screen("break", title, (*scores, *self.remarks())), self._timing.between_runs, "start the next run"
        )

    def _check_signal(self) -> None:
        task = "After each cross comes a cue. Imagine what it shows, without moving, for as long as it stays."
        seconds = math.inf if self._display.waits_for_a_key else _SHORTEST_CHECK
        self._stage.wait(lambda: Screen("check", "Signal check", (task, *self.remarks())), seconds, "start")

    def conduct(self) -> None:
        try:
            self._check_signal()
            for number, cues in enumerate(self._protocol.runs, 1):
                if number > 1:
                    self._break()
                self._run = number
                self._record_run(list(cues))
                self._end_run()
        except Stopped:
            self._end_run()
        finally:
            self._recorder.close_file()
        title = "Stopped" if self._stage.is_stopping else "Finished"
        self._stage.show(Screen("done", title, tuple(self.score_lines())))
