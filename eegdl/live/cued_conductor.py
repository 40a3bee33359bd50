"""Leads the trials of the Graz protocol: a cross, a cue with its bar, and a pause."""

import math
from functools import partial

from eegdl.live.conductor import HOW_TO_IMAGINE, Conductor
from eegdl.live.displays.base import Bar, Screen
from eegdl.live.outlook import NextStep, Outlook
from eegdl.live.recorder import RECENT_SECONDS
from eegdl.live.trials import LiveScore, LiveTrial, score_lines
from eegdl.online.answers import NO_ANSWER

# In seconds.
_BEEP_LEAD = 1.0  # before the cue
_BAR_INTERVAL = 0.25  # between the previews that move the bar
_REST_FOR_THE_PRIOR = 2.0  # at least, beside one window


class CuedConductor(Conductor):
    _has_started_feedback = False
    _next_preview_time = -math.inf

    def _introduction(self) -> tuple[str, ...]:
        task = f"After each cross comes a cue. Imagine what it shows for as long as it stays. {HOW_TO_IMAGINE}"
        if self._feedback is None:
            return (task,)
        return (
            task,
            "The bar shows how sure the model is of the cued class. Make it grow past its two marks, which are chance.",
        )

    def _score_lines(self) -> list[str]:
        return score_lines(self.log.trials, self._protocol.classes, self._run)

    def outlook(self) -> Outlook:
        score = LiveScore.of(self.log.trials, self._protocol.classes)
        if len(score.hits):
            n_earlier_trials = self._feedback.plan.n_earlier_trials if self._feedback else 0
            return score.outlook(len(self._protocol.classes), n_earlier_trials)
        return Outlook("", NextStep.RECORD_MORE if self._feedback else NextStep.TRAIN)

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

    def _verdict(self, trial: LiveTrial) -> str:
        """Return what the person is told of a trial's outcome; "" while there is none."""
        if trial.spoilt_by:
            return self._spoilt_remark(trial)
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
        cue = self._cues[trial.label]
        bar_is_due = self._stage.after(self._timing.feedback_delay, onset)
        bar = None

        def screen() -> Screen:
            nonlocal bar
            if bar_is_due():
                bar = self._bar(trial)
            return Screen("cue", cue=cue, bar=bar)

        self._hold_imagery(trial, onset, screen)
        return bool(bar and bar.verdict)

    def _screen_after_imagery(self, trial: LiveTrial, was_verdict_shown: bool) -> Screen:
        if trial.spoilt_by or (trial.prediction and not was_verdict_shown):
            return Screen("blank", lines=(self._verdict(trial),))
        if self._feedback and trial.prediction is None and self.log.is_settled:
            return Screen("blank", lines=tuple(self._feedback.remarks[-1:]))  # why there was no bar
        return Screen("blank")

    def _record_trial(self, cues_left: list[str]) -> None:
        stage = self._stage
        # A trial that was cut short keeps its whole time, so that its marks in the file touch no other's.
        stage.hold(lambda: Screen("blank"), until=stage.after(self._timing.imagery, self._last_onset))
        self._start_new_file_if_full()
        self._show_cross()

        trial, onset = self._begin_trial(cues_left)
        if self._feedback:
            self._feedback.learn()  # from the earlier trials, which the key can no longer spoil
        was_verdict_shown = self._show_imagery(trial, onset)

        blank = partial(self._screen_after_imagery, trial, was_verdict_shown)
        pause_seconds = self._rng.uniform(*self._timing.pause)
        stage.hold(blank, until=stage.after(self._timing.imagery + pause_seconds, onset))
        if not cues_left:
            stage.hold(blank, until=lambda: self.log.is_settled)
