"""Leads practice with a self-paced model: idle stretches, and targets that come without warning."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from eegdl.live.conductor import HOW_TO_IMAGINE, Conductor
from eegdl.live.displays.base import Control, Key, Meter, Screen
from eegdl.live.outlook import NextStep, Outlook
from eegdl.live.plan import Samples
from eegdl.live.practice_log import PracticeLog
from eegdl.live.stage import Interrupted
from eegdl.online.decision import Decision

_BUDGET_FACTORS = {Key.MORE: 2.0, Key.LESS: 0.5}
_BUDGET_RANGE = (1 / 16, 8.0)  # false commands a minute; above that, the threshold hardly falls
_FEWEST_TARGETS = 4  # of a run that is judged
_SENSITIVITY_KEYS = ((Key.MORE, "more sensitive"), (Key.LESS, "less sensitive"))

# In seconds.
_EVENT_SHOWN = 1.5
_SENDING_INTERVAL = 0.04
_TARGET_SETTLED = 2.0  # after a target's end, by when its answer is known


def _lines_of_a_run(number: int, scores: dict[str, Any]) -> Iterator[str]:
    yield f"Run {number}: {_describe(scores)}"
    for command, own in scores["per_command"].items():
        n_right, n_wrong = (round(own[key] * own["n_cues"]) for key in ("right", "wrong"))
        yield f"{command}: {n_right} of {own['n_cues']} hit, {n_wrong} wrong; {own['n_false']} false."


def _describe(scores: dict[str, Any]) -> str:
    n_targets = scores["n_cues"]
    hits = f"{round(scores['right'] * n_targets)} of {n_targets} targets hit" if n_targets else "no target"
    if not scores["idle_minutes"]:
        return f"{hits}; there was no idle time for false commands."
    return f"{hits}, with {scores['false_per_minute']:.1f} false commands a minute."


class PracticeConductor(Conductor):
    """The learner decodes each run from its file's first sample, as `predict --commands` would."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self._feedback is not None and self._feedback.plan.false_per_minute is not None
        self._learner = self._feedback
        self._stage.further_keys = _SENSITIVITY_KEYS
        self._runs: list[PracticeLog] = []
        self._next_slot: int | None = None  # the first that the learner has not been sent; None between runs
        self._is_new_run = False
        self._may_change_model = False
        self._next_sending_time = -math.inf
        self._event = ""
        self._event_ends = -math.inf

    @property
    def _budget(self) -> float:
        return self._learner.plan.false_per_minute or 1.0

    def _introduction(self) -> tuple[str, ...]:
        return (
            f"Relax until a target comes, and imagine it for as long as it stays, also after a hit. {HOW_TO_IMAGINE}",
            "Each bar is the evidence for one command, which fires at the mark. All must fall back before the next.",
        )

    def _tell(self, event: str) -> None:
        if event:
            self._event = event
            self._event_ends = self._clock.now() + _EVENT_SHOWN

    def _take_decisions(self, decisions: list[Decision], run: PracticeLog) -> None:
        for decision in decisions:
            self._tell(run.add(decision))

    def _send_samples(self) -> None:
        """Send the learner what has come since the last time, once it has answered that."""
        recent = self._recorder.recent
        first, now = self._next_slot, self._clock.now()
        if first is None or first >= recent.end or not self._learner.is_idle or now < self._next_sending_time:
            return
        samples = Samples(first, recent.between(first, recent.end), self._is_new_run, self._may_change_model)
        run = self._runs[-1]
        self._learner.decode(self.log.form, samples, lambda decisions: self._take_decisions(decisions, run))
        self._next_slot = recent.end
        self._is_new_run = False
        self._next_sending_time = now + _SENDING_INTERVAL

    def _on_tick(self, keys: list[Key]) -> None:
        for key in keys:
            if key in _BUDGET_FACTORS:
                least, most = _BUDGET_RANGE
                budget = self._budget * _BUDGET_FACTORS[key]
                budget = float(np.clip(budget, min(least, self._budget), max(most, self._budget)))
                self._learner.plan = replace(self._learner.plan, false_per_minute=budget)
                self._tell(f"Sensitivity: up to {budget:g} false commands a minute")
        self._learner.poll()
        self._send_samples()
        super()._on_tick(keys)

    def _control(self) -> Control:
        commands = self._protocol.classes
        event = self._event if self._clock.now() < self._event_ends else ""
        decisions = self._runs[-1].decisions
        if self._learner.has_failed or not decisions:
            fault = self._learner.remarks[-1] if self._learner.has_failed else ""
            return Control([Meter(command, 0.0) for command in commands], event, fault)
        latest = decisions[-1]
        levels = np.nan_to_num(latest.evidence / latest.threshold).clip(0).round(2)
        meters = [Meter(command, float(level)) for command, level in zip(commands, levels, strict=True)]
        return Control(meters, event, f"No commands: {latest.fault}" if latest.fault else "")

    def _idle_screen(self) -> Screen:
        return Screen("idle", "Relax", control=self._control())

    def _cue_screen(self, label: str) -> Screen:
        return replace(super()._cue_screen(label), control=self._control())

    def _show_rest(self) -> None:
        if self._next_slot is None:  # and not after a pause in the rest
            assert self._recorder.file is not None
            self._runs.append(PracticeLog(self._protocol.classes, self._recorder.sfreq, self._timing.imagery))
            self._next_slot = self._recorder.file.first_slot
            self._is_new_run = True
        self._may_change_model = True
        self._stage.hold(self._idle_screen, until=self._stage.after(self._timing.rest))

    def _stay_idle(self) -> None:
        """Wait for a random time. A model that was late for the break may take over while the next target is far."""
        stage = self._stage
        start = max(self._clock.now(), self._last_onset + self._timing.imagery)  # a spoilt target keeps its time
        seconds = self._rng.uniform(*self._timing.pause)
        self._may_change_model = False
        stage.hold(self._idle_screen, until=stage.after(min(seconds, _TARGET_SETTLED), start))
        self._runs[-1].note_responses()
        self._may_change_model = True
        stage.hold(self._idle_screen, until=stage.after(seconds / 2, start))
        self._may_change_model = False
        stage.hold(self._idle_screen, until=stage.after(seconds, start))

    def _record_trial(self, cues_left: list[str]) -> None:
        self._stay_idle()
        self._start_new_file_if_full()
        target, onset = self._begin_trial(cues_left)
        self._runs[-1].targets.append(target)
        self._hold_imagery(target, onset, lambda: self._cue_screen(target.label))
        if target.spoilt_by:
            self._tell(self._spoilt_remark(target))
        if not cues_left:
            seconds = self._timing.imagery + max(_TARGET_SETTLED, self._timing.pause[0])
            self._stage.hold(self._idle_screen, until=self._stage.after(seconds, onset))

    def _pause(self, interruption: Interrupted) -> None:
        timeline = self._recorder.timeline
        first_slot = timeline.slot_at(self._clock.now())
        self._runs[-1].pause(first_slot, math.inf)
        super()._pause(interruption)
        self._runs[-1].pause(first_slot, timeline.slot_at(self._clock.now()))

    def _end_run(self) -> None:
        super()._end_run()
        self._next_slot = None
        if self._runs:
            self._runs[-1].note_responses()

    def _score_lines(self) -> list[str]:
        scores = PracticeLog.score(self._runs[-1:], self._budget)
        if scores is None:
            return [f"{sum(not trial.spoilt_by for trial in self.log.trials)} targets are recorded."]
        lines = list(_lines_of_a_run(self._run, scores))
        of_all = PracticeLog.score(self._runs, self._budget)
        if of_all and len(self._runs) > 1:
            lines.append(f"All runs: {_describe(of_all)}")
        return lines

    def outlook(self) -> Outlook:
        """Judge by the last run that has enough targets, as its model is nearest to the one that is kept."""
        for number, run in reversed(list(enumerate(self._runs, 1))):
            scores = PracticeLog.score([run], self._budget)
            if scores and scores["n_cues"] >= _FEWEST_TARGETS:
                verdict = scores["verdict"]
                advice = f"Run {number} was {verdict[0].lower()}{verdict[1:]}"
                return Outlook(advice, NextStep.CONTROL if scores["usable"] else NextStep.PRACTISE)
        return Outlook("Too few targets in a run to tell whether this is good enough for control.", NextStep.PRACTISE)
