"""Traces one step of a session round a model's own graph: from a window and a state to an answer and the next state."""

from typing import Any

import numpy as np
import onnx

import eegdl.deploy.tracing.algorithms
import eegdl.deploy.tracing.functions  # noqa: F401
from eegdl.arrays import Array, is_whole
from eegdl.cleaning.states import State
from eegdl.deploy.stateful.interface import Interface
from eegdl.deploy.tracing.graph import Graph
from eegdl.deploy.tracing.traced import Traced, in_graph
from eegdl.online import state as states
from eegdl.online.commands import LARGEST_THRESHOLD, CommandRule
from eegdl.online.faults import Fault
from eegdl.online.info import ModelInfo
from eegdl.online.monitor import Recorded
from eegdl.online.steps import Rules

_INNER = "model/"
_LONG_AGO = 1e6  # seconds


class _InnerStages:
    """The stages of the model's own graph, with the inputs `eeg` and `alignment`, and `covariances` as an output."""

    def __init__(self, graph: Graph, info: ModelInfo) -> None:
        self.graph = graph
        self.info = info

    def filter(self, eeg: Any) -> None:
        self.graph.name_as(eeg.name, f"{_INNER}eeg")

    def covariances(self, filtered: None) -> Array:
        return Traced(self.graph, f"{_INNER}covariances", np.zeros((1, *self.info.reference.mean.shape), np.float32))

    def vote(self, filtered: None, whiteners: Array) -> Any:
        alignment = in_graph(self.graph, whiteners).reshape(self.info.reference.mean.shape)
        self.graph.name_as(alignment.name, f"{_INNER}alignment")
        return Traced(self.graph, f"{_INNER}probabilities", np.zeros((1, len(self.info.signal.classes)), np.float32))


def _is_finite(values: Array) -> Array:
    return np.all(np.abs(values) < np.inf)


def _of_the_model(eeg: Array, interface: Interface) -> Array:
    """Return the model's channels, with NaN for those that the input lacks."""
    rows = eeg[np.maximum(interface.rows, 0)]
    return np.where(interface.is_missing[:, None], np.nan, rows) if interface.is_missing.any() else rows


def _of_the_input(flags: Array, interface: Interface) -> Array:
    """Return a flag for each channel of the input, from one for each of the model's."""
    return np.equal.outer(np.arange(len(interface.channels)), interface.rows) @ flags > 0


def _decode(rules: Rules, eeg: Array, novelty: Array, interface: Interface) -> tuple[Array, Array]:
    """Return a window's probabilities and its fault. What float32 cannot hold counts as a jolt, and leaves no trace."""
    at_first = rules.checks.memory()
    recorded = Recorded(_of_the_model(eeg, interface), interface.sfreq, novelty)
    checked = rules.checks.check(recorded, interface.is_missing)
    before = rules.session.memory()
    probabilities = rules.session.step(checked.eeg, novelty, checked.restarts)

    are_checks_finite = _is_finite(states.packed([], rules.checks.memory()))
    is_finite = are_checks_finite & _is_finite(states.packed([probabilities], rules.session.memory()))
    fault = np.where((checked.fault == Fault.NONE) & ~is_finite, Fault.JOLT, checked.fault)
    rules.checks.recall_if(~are_checks_finite, at_first)
    rules.session.recall_if(fault != Fault.NONE, before)
    return np.where(fault == Fault.NONE, probabilities, 1 / len(probabilities)), fault


def _commands(rule: CommandRule, elapsed: Array, probabilities: Array, fault: Array) -> dict[str, Traced]:
    evidence, _, fires = rule.step(elapsed, probabilities, fault == Fault.NONE)
    evidence = np.where(np.abs(evidence) < np.inf, evidence, 0)  # of a damaged state, which the next step drops
    command: Array = np.where(fires, 1 + evidence.argmax(), -1)
    return {"evidence": evidence, "threshold": rule.threshold, "command": command.cast(np.int32)}


def _step(rules: Rules, eeg: Array, state: Array, interface: Interface) -> dict[str, Traced]:
    """Return the outputs by name. A state that is not this model's, or not finite, begins a new session."""
    first = state[: states.KEY]
    first = np.where(np.abs(first) > 0, np.clip(first, -LARGEST_THRESHOLD, LARGEST_THRESHOLD), 0)  # NaN counts as 0
    shift, gap, novelty = first[states.SHIFT], first[states.GAP], first[states.NOVELTY]
    goes_on = (state[states.KEY] == rules.key) & is_whole(state[states.N_FIRST :])
    at_start = states.packed([np.zeros(states.N_FIRST)], rules.at_start)
    rules.recall(states.unpacked(np.where(goes_on, state, at_start), rules.at_start))

    probabilities, fault = _decode(
        rules, eeg, np.where(novelty > 0, np.minimum(novelty, 1), interface.novelty), interface
    )
    is_filled = (rules.checks.states != State.SOUND) & (fault == Fault.NONE)
    outputs = {"fault": fault.cast(np.int32), "filled": _of_the_input(is_filled, interface)}
    if rules.rule is not None:
        step = interface.step_seconds
        elapsed = np.where(goes_on, step + np.where(gap > 0, np.maximum(gap, step), 0), _LONG_AGO)
        rules.rule.threshold = rules.rule.threshold + shift
        outputs |= _commands(rules.rule, elapsed, probabilities, fault)
    next_state = states.packed([shift, 0.0, novelty, float(rules.key)], rules.memory())
    return {"probabilities": probabilities, "next_state": next_state, **outputs}


def traced_step(inner: onnx.ModelProto, info: ModelInfo, interface: Interface) -> tuple[onnx.ModelProto, Rules]:
    """Return the whole decoder round the model's own graph, and the rules that were traced."""
    graph = Graph(inner, _INNER)
    rules = Rules(_InnerStages(graph, info), interface.plan)
    inputs = {
        "eeg": np.zeros((len(interface.channels), interface.window_samples), np.float32),
        "state": np.zeros(states.size_of(states.layout_of(rules.at_start)), np.float32),
    }
    eeg, state = (Traced(graph, name, example) for name, example in inputs.items())
    outputs = _step(rules, eeg, state, interface)
    for name, value in outputs.items():
        graph.name_as(value.name, name)
    return graph.model(inputs, {name: value.example for name, value in outputs.items()}), rules
