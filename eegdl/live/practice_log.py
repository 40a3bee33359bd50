"""Follows one run of practice: its decisions, which target each command answers, and its score."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eegdl.data.recording import UNKNOWN
from eegdl.live.trials import LiveTrial, Response
from eegdl.online.commands import IDLE
from eegdl.online.decision import Decision
from eegdl.online.faults import Fault
from eegdl.tasks.self_paced.events import score_events
from eegdl.tasks.self_paced.stretches import Cue
from eegdl.tasks.self_paced.traces import Trace, answer_times


class PracticeLog:
    """Counts hits and false commands by the rules of `train --self-paced`. Times are seconds on the timeline.

    target_seconds: for how long each target stays.
    targets: the run's, in order.
    """

    def __init__(self, commands: Sequence[str], sfreq: float, target_seconds: float) -> None:
        self.targets: list[LiveTrial] = []
        self.decisions: list[Decision] = []
        self._classes = (IDLE, *commands)
        self._sfreq = sfreq
        self._target_seconds = target_seconds
        self._pauses: list[tuple[float, float]] = []
        self._answered: list[LiveTrial] = []
        self._n_false = 0

    def pause(self, first_slot: int, stop_slot: float) -> None:
        """Leave a stretch out of the score. Giving the same `first_slot` again changes its end."""
        start = first_slot / self._sfreq
        self._pauses = [*(pause for pause in self._pauses if pause[0] != start), (start, stop_slot / self._sfreq)]

    def _is_present(self, decision: Decision) -> bool:
        is_paused = any(decision.end > start and decision.onset < stop for start, stop in self._pauses)
        return not is_paused and decision.code not in (Fault.LOST, Fault.STOPPED)

    def _cue(self, target: LiveTrial) -> Cue:
        onset = target.slot / self._sfreq
        return Cue(onset, onset + self._target_seconds, UNKNOWN if target.spoilt_by else target.label)

    def add(self, decision: Decision) -> str:
        """Take in the next decision, and return in words what its command was; "" if there is nothing to tell."""
        self.decisions.append(decision)
        if decision.command is None or not self._is_present(decision):
            return ""
        command = decision.command.command
        for target in reversed(self.targets):
            earliest, latest = answer_times(self._cue(target))
            if earliest <= decision.end < latest:
                if target.spoilt_by or target in self._answered:  # only a target's first command counts
                    return ""
                self._answered.append(target)
                return f"Hit: {command}" if command == target.label else f"Wrong command: {command}"
        self._n_false += 1
        return f"False command {self._n_false}: {command}"

    def _trace_and_commands(self) -> tuple[Trace, np.ndarray]:
        """Return the run as a trace, and (1, windows): the index of the class that was fired, or 0."""
        decisions = self.decisions
        trace = Trace(
            name="",
            times=np.array([decision.end for decision in decisions]),
            probabilities=np.array([decision.probabilities for decision in decisions]),
            present=np.array([self._is_present(decision) for decision in decisions]),
            cues=[self._cue(target) for target in self.targets],
            classes=self._classes,
        )
        fired = [self._classes.index(each.command.command) if each.command else 0 for each in decisions]
        return trace, (np.array(fired) * trace.present)[None]

    def note_responses(self) -> None:
        """Give each target that can be scored by now its `response`."""
        if len(self.decisions) < 2 or not self.targets:
            return
        trace, fired = self._trace_and_commands()
        first_commands = trace.responses(fired).first_commands[:, 0]
        command_at = {cue.onset: first for (cue, _), first in zip(trace.scored_cues, first_commands, strict=True)}
        onsets = [cue.onset for cue in trace.cues]
        target_of_window = np.maximum(np.searchsorted(onsets, trace.times) - 1, 0)
        for number, (target, onset) in enumerate(zip(self.targets, onsets, strict=True)):
            if onset in command_at or target.spoilt_by:
                is_idle = trace.idle & (target_of_window == number)
                command = self._classes[command_at[onset]] if command_at.get(onset) else ""
                target.response = Response(command, int(np.sum(fired[0, is_idle] > 0)), is_idle.sum() * trace.step)

    @staticmethod
    def score(runs: Sequence["PracticeLog"], budget: float) -> dict[str, Any] | None:
        """Return these runs' event scores, as in `commands` of `metrics.json`; None if nothing was decoded."""
        decoded = [run._trace_and_commands() for run in runs if len(run.decisions) > 1]
        if not decoded:
            return None
        return score_events([trace for trace, _ in decoded], [fired for _, fired in decoded], budget)
