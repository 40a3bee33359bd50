"""Decides on one session's windows: checks each, follows the alignment, decodes, and applies the command rule."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegdl.arrays import Array, Remembering
from eegdl.online import state as states
from eegdl.online.commands import CommandRule
from eegdl.online.decision import Decision
from eegdl.online.faults import Fault, describe_fault
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import CheckedWindow, Recorded
from eegdl.online.session import Session, Stages
from eegdl.online.window_checks import WindowChecks


class Plan(NamedTuple):
    """How a session is decoded.

    adapts: the alignment follows it, on one window in `update_every`.
    commands: the artefact guard and the command rule apply.
    false_per_minute: another budget than the model's own.
    cut_trials: it gets cued trials, which are checked as `predict` checks them.
    """

    adapts: bool
    commands: bool = False
    update_every: int = 1
    false_per_minute: float | None = None
    cut_trials: bool = False


class Window(NamedTuple):
    """What is to be decided on.

    volts: (the model's channels, samples), at the source's rate `sfreq`, with NaN for channels that it lacks.
    marked: (channels,), those that are bad or lacking.
    end: in seconds of signal.
    clock_fault: what is wrong with its time stamps, or "".
    """

    volts: np.ndarray
    sfreq: float
    marked: np.ndarray
    end: float
    clock_fault: str = ""


class Steps(ABC):
    """Decides on the windows of one session, in their order. Its decisions have no label yet."""

    threshold: float

    @abstractmethod
    def decide(self, windows: Sequence[Window], novelty: float) -> Iterator[Decision]:
        """Yield a decision for each window. novelty: the share of each one's samples that are new."""

    @abstractmethod
    def state(self) -> np.ndarray:
        """Return all that the session remembers, as `eegdl.online.state` lays it out."""

    @abstractmethod
    def resume(self, state: object) -> None:
        """Go on from a `state`, as after a gap."""


class Rules(Remembering):
    """All the rules that follow one session. NumPy runs them, or they are traced into a stateful export."""

    REMEMBERS = ("checks", "session", "rule")

    def __init__(self, stages: Stages, plan: Plan) -> None:
        info = stages.info
        self.checks = WindowChecks(info, plan.commands, plan.cut_trials)
        self.session = Session(stages, plan.adapts, update_every=plan.update_every)
        self.rule = None
        if plan.commands and info.commands and len(info.commands.thresholds):  # it has none while they are being set
            self.rule = CommandRule(info.commands, info.signal.classes, plan.false_per_minute)
        self.at_start = self.memory()
        self.key = states.key_of(info, states.layout_of(self.at_start))


def undecided(info: ModelInfo, window: Window, fault: Fault, channel_states: Array, is_spoilt: Array) -> Decision:
    """Return the decision on a window with equal probabilities, and with the words for its fault, if it has one."""
    signal = info.signal
    message = describe_fault(fault, signal.channels, channel_states, is_spoilt)
    return Decision(
        onset=window.end - window.volts.shape[1] / window.sfreq,
        end=window.end,
        probabilities=np.full(len(signal.classes), 1 / len(signal.classes)),
        code=fault,
        fault=window.clock_fault if fault is Fault.CLOCK else message,
        states=np.asarray(channel_states, np.int8),
    )


class StepsInPython(Steps):
    """Runs the rules in NumPy, round a model or a plain export, which decodes several windows at once."""

    def __init__(self, stages: Stages, plan: Plan) -> None:
        self._info = stages.info
        self._rules = Rules(stages, plan)
        rule = self._rules.rule
        self.threshold = rule.threshold if rule else 0.0
        self._own_threshold = rule.calibration.threshold() if rule else 0.0

    def _check(self, window: Window, novelty: float) -> tuple[CheckedWindow, Decision]:
        checks = self._rules.checks
        checked = CheckedWindow(window.volts, np.zeros(len(window.volts), np.int8), Fault.CLOCK)
        if not window.clock_fault:
            checked = checks.check(Recorded(window.volts, window.sfreq, novelty), window.marked)
        return checked, undecided(self._info, window, Fault(int(checked.fault)), checked.states, checks.is_spoilt)

    def _with_command(self, decision: Decision) -> Decision:
        rule = self._rules.rule
        if rule is None:
            return decision
        rule.threshold = self.threshold
        command = rule.update(decision.end, None if decision.code else decision.probabilities)
        return replace(decision, command=command, evidence=rule.evidence, threshold=rule.threshold)

    def decide(self, windows: Sequence[Window], novelty: float) -> Iterator[Decision]:
        results = [self._check(window, novelty) for window in windows]
        sound = [checked for checked, decision in results if not decision.code]
        decoded: Iterator[np.ndarray] = iter(())
        if sound:
            eeg = np.stack([checked.eeg for checked in sound])
            decoded = iter(self._rules.session.decode(eeg, novelty, [bool(checked.restarts) for checked in sound]))
        for _, decision in results:
            yield self._with_command(decision if decision.code else replace(decision, probabilities=next(decoded)))

    def state(self) -> np.ndarray:
        first = [self.threshold - self._own_threshold, 0.0, 0.0, float(self._rules.key)]
        return np.asarray(states.packed(first, self._rules.memory()), np.float32)

    def resume(self, state: object) -> None:
        rules = self._rules
        vector = states.checked_state(state, states.size_of(states.layout_of(rules.at_start)), rules.key).astype(float)
        rules.recall(states.unpacked(vector, rules.at_start) if vector[states.KEY] else rules.at_start)
        self.threshold = self._own_threshold + float(vector[states.SHIFT])
        if rules.rule:
            rules.rule.last_time = -np.inf
