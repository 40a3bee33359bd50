"""Runs a stateful export from Python. Every check, the alignment and the command rule are the file's own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegdl.cleaning.states import State
from eegdl.data.checks.stops import StopCheck
from eegdl.data.trials import Trials
from eegdl.deploy.stateful.interface import Interface
from eegdl.errors import EegdlError
from eegdl.online import state as states
from eegdl.online.answers import Answers
from eegdl.online.commands import fired, is_consecutive
from eegdl.online.decision import Decision
from eegdl.online.faults import Fault
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import at_their_own_rate, conformed
from eegdl.online.predictor import Predictor
from eegdl.online.steps import Plan, Steps, Window, undecided

_LONGEST_GAP = 1e6  # seconds
_STATE_OF_ALL = {Fault.LOST: State.NAN, Fault.JOLT: State.JOLT, Fault.SCALE: State.JOLT}  # gives a trial its reason


def interface_from_json(content: dict[str, Any]) -> Interface:
    converted: dict[str, Any] = {
        "channels": tuple(content["channels"]),
        "rows": tuple(content["rows"]),
        "plan": Plan(*content["plan"]),
    }
    return Interface(**content | converted)


def as_the_input_is(info: ModelInfo, interface: Interface) -> ModelInfo:
    """Return the description of a model with the channels that its export takes, at the export's rate."""
    present = np.flatnonzero(~interface.is_missing).tolist()
    channels = tuple(interface.channels[interface.rows[row]] for row in present)
    signal = replace(info.signal, channels=channels, sfreq=interface.sfreq, n_samples=interface.window_samples)
    commands = info.commands
    if commands and interface.plan.false_per_minute:
        commands = replace(commands, false_per_minute=interface.plan.false_per_minute)
    return replace(
        info,
        signal=replace(signal, level=info.level),
        align="online" if interface.plan.adapts else "none",
        commands=commands,
        electrodes=info.electrodes and info.electrodes.pick(present),
    )


class StatefulExport(Predictor):
    """A stateful export in an ONNX Runtime `session`. content: its description."""

    def __init__(self, session: Any, content: dict[str, Any], path: Path) -> None:
        self.path = path
        self._session = session
        self._output_names = [output.name for output in session.get_outputs()]
        stateful = content["stateful"]
        self.interface = interface_from_json(stateful["interface"])
        self.layout = {name: tuple(shape) for name, shape in stateful["layout"].items()}
        self.key = stateful["key"]
        self.info = as_the_input_is(ModelInfo.from_json(content, path), self.interface)
        self.step = self.interface.step_seconds if self.interface.step_samples else None

    @property
    def channels(self) -> tuple[str, ...]:
        return self.interface.channels

    def run(self, eeg: np.ndarray, state: np.ndarray) -> dict[str, np.ndarray]:
        """Take one step, and return the outputs by name."""
        outputs = self._session.run(None, {"eeg": eeg, "state": state})
        return dict(zip(self._output_names, outputs, strict=True))

    def steps(self, plan: Plan) -> Steps:
        own = self.interface.plan
        if plan.adapts != own.adapts:
            raise EegdlError(f"{self.path} holds its alignment, {self.info.align}. For another, give the run folder.")
        if own.commands and not plan.commands:
            raise EegdlError(f"{self.path} holds the command rule: give --commands. For trials, give the run folder.")
        return _StepsInTheGraph(self, plan.false_per_minute)

    def answer(self, trials: Trials, align: str | None = None, fill_missing: bool = False) -> Answers:
        if align not in (None, self.info.align):
            raise EegdlError(f"{self.path} holds its alignment, {self.info.align}. For another, give the run folder.")
        trials = at_their_own_rate(self.info, trials, fill_missing)
        conformed(self.info, trials)  # only for its errors
        marked = trials.marked_bad()
        probabilities = np.zeros((len(trials), len(self.info.signal.classes)))
        channel_states = np.zeros(trials.shape[:2], np.int8)
        for session in trials.origin.sessions():
            steps = self.steps(Plan(self.interface.plan.adapts))
            for index in session.tolist():
                window = Window(trials.data[index], trials.sfreq, marked[index], end=0.0)
                (decision,) = steps.decide([window], trials.novelty)
                probabilities[index] = decision.probabilities
                channel_states[index] = _STATE_OF_ALL.get(decision.code, decision.states)
        return Answers(probabilities, channel_states)


class _StepsInTheGraph(Steps):
    """Calls the file once for each window, as any application does."""

    def __init__(self, export: StatefulExport, false_per_minute: float | None) -> None:
        self._export = export
        self._info = export.info
        self._is_present = ~export.interface.is_missing
        self._rows = np.array(export.interface.rows)[self._is_present]
        self._places = states.places(export.layout)
        self._state = np.zeros(states.size_of(export.layout), np.float32)
        self._stops = StopCheck(self._info.level, self._info.fill_share)
        self._last_end = -np.inf
        calibration = self._info.commands
        self._own_threshold = calibration.threshold() if calibration else 0.0
        self.threshold = calibration.threshold(false_per_minute) if calibration else 0.0

    def _input(self, window: Window, novelty: float) -> np.ndarray:
        """Return a window as the file takes it. At another rate, a stop must be found before resampling blurs it."""
        interface = self._export.interface
        eeg = np.full((len(interface.channels), interface.window_samples), np.nan, np.float32)
        if window.clock_fault:
            return eeg
        volts = np.where(window.marked[:, None], np.nan, window.volts) if self._info.fills else window.volts
        is_resampled = window.sfreq != interface.sfreq and not (interface.plan.cut_trials and self._info.is_padded)
        if is_resampled and self._stops.has_stopped(volts, window.sfreq, novelty=novelty):
            return np.zeros_like(eeg)
        eeg[self._rows] = self._info.signal.at_its_rate(volts, window.sfreq)
        return eeg

    def _remembered(self, name: str) -> np.ndarray:
        return np.asarray(self._state[self._places[name]][self._is_present])

    def _channel_states(self, window: Window) -> np.ndarray:
        """Return the latest window's states. To the file, a channel that is marked was NaN."""
        found = self._remembered("checks.states")
        marked_states = np.where(np.isfinite(window.volts).all(1), State.MARKED, State.MISSING)
        return np.where(window.marked & (found == State.NAN), marked_states, found)

    def _decide(self, window: Window, novelty: float) -> Decision:
        calibration = self._info.commands
        elapsed = window.end - self._last_end
        self._last_end = window.end
        follows_a_gap = calibration is not None and not is_consecutive(elapsed, calibration)
        state = self.state()
        state[states.NOVELTY] = novelty
        if follows_a_gap:
            state[states.GAP] = min(elapsed - self._export.interface.step_seconds, _LONGEST_GAP)
        outputs = self._export.run(self._input(window, novelty), state)
        self._state = outputs["next_state"]

        fault = Fault.CLOCK if window.clock_fault else Fault(int(outputs["fault"]))
        is_spoilt = self._remembered("checks.is_spoilt") > 0
        decision = undecided(self._info, window, fault, self._channel_states(window), is_spoilt)
        if not fault:
            decision = replace(decision, probabilities=outputs["probabilities"])
        if calibration is None:
            return decision
        evidence = np.where(bool(fault) or follows_a_gap, np.nan, outputs["evidence"].astype(float))
        command = fired(window.end, evidence, self._info.signal.classes) if outputs["command"] >= 0 else None
        return replace(decision, command=command, evidence=evidence, threshold=self.threshold)

    def decide(self, windows: Sequence[Window], novelty: float) -> Iterator[Decision]:
        return (self._decide(window, novelty) for window in windows)

    def state(self) -> np.ndarray:
        state = self._state.copy()
        state[states.SHIFT] = self.threshold - self._own_threshold
        state[states.NOVELTY] = 0
        return state

    def resume(self, state: object) -> None:
        self._state = states.checked_state(state, len(self._state), self._export.key)
        self.threshold = self._own_threshold + float(self._state[states.SHIFT])
        self._last_end = -np.inf
