"""Scores commands as events, against the cues.

Throughout, `commands` holds an array (rows, windows) for each trace: the index of the class that is fired, or 0. A row
is one threshold, or one shift in time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegdl.metrics.scores import wilson_interval
from eegdl.tasks.self_paced.traces import Responses, Trace

_N_SHIFTS = 200
_CHANCE_QUANTILE = 0.95

# What is good enough for control.
_LEAST_RIGHT = 0.5  # as a share of the cues
_RIGHT_FOR_EACH_WRONG = 2
_MOST_OVER_BUDGET = 2.0  # as a factor


class Rates(NamedTuple):
    """For each row of commands: the shares of cues that are right and wrong, and the false commands an idle minute."""

    right: np.ndarray
    wrong: np.ndarray
    false_per_minute: np.ndarray


def idle_minutes(traces: Sequence[Trace]) -> float:
    return sum(trace.idle.sum() * trace.step for trace in traces) / 60


def _all_responses(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> Responses:
    by_trace = [trace.responses(fired) for trace, fired in zip(traces, commands, strict=True)]
    return Responses(
        first_commands=np.concatenate([responses.first_commands for responses in by_trace]),
        is_right=np.concatenate([responses.is_right for responses in by_trace]),
        delays=np.concatenate([responses.delays for responses in by_trace]),
        n_false=np.sum([responses.n_false for responses in by_trace], 0),
    )


def rates(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> Rates:
    responses = _all_responses(traces, commands)
    n_cues = max(1, len(responses.is_right))
    is_wrong = (responses.first_commands > 0) & ~responses.is_right
    return Rates(
        right=responses.is_right.sum(0) / n_cues,
        wrong=is_wrong.sum(0) / n_cues,
        false_per_minute=responses.n_false / max(idle_minutes(traces), 1e-9),
    )


def _mutual_information(table: np.ndarray) -> float:
    """Return Σ_ij p_ij log2(p_ij / (p_i p_j)) in bits, for the shares p of a table's cells, rows and columns."""
    joint = table / table.sum()
    if_independent = np.outer(joint.sum(1), joint.sum(0))
    occurs = joint > 0
    return float(np.sum(joint[occurs] * np.log2(joint[occurs] / if_independent[occurs])))


def _class_names(traces: Sequence[Trace]) -> list[str]:
    """Return every class of a model or a cue, with idle first."""
    names: list[str] = []
    for trace in traces:
        names += trace.classes
        names += [cue.name for cue in trace.cues]
    return list(dict.fromkeys(names))


def _bits_per_minute(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> float:
    """Return the mutual information of intent and command in a turn, times the turns of a minute.

    Each cue is a turn, and idle time is cut into turns as long as a cue's. Only the first row of commands counts.
    """
    names = _class_names(traces)
    table = np.zeros((len(names), len(names)))  # of turns, by intent and command
    cue_seconds = []
    for trace, fired in zip(traces, commands, strict=True):
        column_of_class = np.array([names.index(name) for name in trace.classes])
        first_commands = trace.responses(fired).first_commands[:, 0]
        for (cue, windows), command in zip(trace.scored_cues, first_commands, strict=True):
            table[names.index(cue.name), column_of_class[command]] += 1
            cue_seconds.append((windows.stop - windows.start) * trace.step)
        false_commands = fired[0, trace.idle & (fired[0] > 0)]
        np.add.at(table[0], column_of_class[false_commands], 1)
    if not cue_seconds:
        return 0.0
    turn_seconds = np.mean(cue_seconds)
    n_idle_turns = 60 * idle_minutes(traces) / turn_seconds
    table[0, 0] = max(0.0, n_idle_turns - table[0].sum())  # those without a false command
    return float(_mutual_information(table) * 60 / turn_seconds)


def _shifted_in_time(fired: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn (1, windows) into (shifts, windows), each rotated at random by at least a twentieth of its length."""
    n_windows = fired.shape[1]
    least_shift = n_windows // 20
    shifts = rng.integers(least_shift, n_windows - least_shift, _N_SHIFTS)
    return np.stack([np.roll(fired[0], shift) for shift in shifts])


def _chance(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> dict[str, float]:
    """Return the mean rates of the commands when they are shifted in time.

    The key `luck` holds the chance threshold: the 95% quantile, over the shifts, of the share of cues that are right.
    """
    rng = np.random.default_rng(0)
    shifted = rates(traces, [_shifted_in_time(fired, rng) for fired in commands])
    return {
        "right": float(shifted.right.mean()),
        "wrong": float(shifted.wrong.mean()),
        "false_per_minute": float(shifted.false_per_minute.mean()),
        "luck": float(np.quantile(shifted.right, _CHANCE_QUANTILE)),
    }


def _verdict(scores: dict[str, Any], budget: float) -> tuple[bool, str]:
    """Return whether the scores are good enough for control, and a sentence that says so or why not."""
    if not scores["n_cues"]:
        return False, "Not known whether this is good enough for control: the test recordings have no cues."
    if scores["right"] <= scores["chance"]["luck"]:
        return False, "Not good enough for control: the commands do no better than chance."
    faults = []
    if scores["right"] < _LEAST_RIGHT:
        faults.append("fewer than half of the cues get their command")
    if scores["right"] <= _RIGHT_FOR_EACH_WRONG * scores["wrong"]:
        faults.append("a third or more of the commands on cue are wrong")
    if scores["false_per_minute"] > _MOST_OVER_BUDGET * budget:
        faults.append("false commands run at over twice the budget")
    if faults:
        return False, f"Not good enough for control, though better than chance: {', and '.join(faults)}."
    return True, "Good enough to try for control."


def score_events(traces: Sequence[Trace], commands: Sequence[np.ndarray], budget: float) -> dict[str, Any]:
    """Return the event scores as JSON. Chance is what the same commands score when shifted in time.

    commands: (1, windows) for each trace. budget: the false commands that are allowed for each idle minute.
    """
    responses = _all_responses(traces, commands)
    observed = rates(traces, commands)
    n_cues = len(responses.is_right)
    right = float(observed.right[0])
    delays = responses.delays[responses.is_right]
    median_delay = None
    if len(delays):
        median_delay = float(np.median(delays))
    scores: dict[str, Any] = {
        "right": right,
        "wrong": float(observed.wrong[0]),
        "false_per_minute": float(observed.false_per_minute[0]),
        "missed": float(np.sum(responses.first_commands == 0) / max(1, n_cues)),
        "interval": wilson_interval(right, max(1, n_cues)),
        "n_cues": n_cues,
        "n_false": int(responses.n_false.sum()),
        "idle_minutes": idle_minutes(traces),
        "budget": budget,
        "median_delay": median_delay,
        "bits_per_minute": _bits_per_minute(traces, commands),
        "chance": _chance(traces, commands),
    }
    is_usable, verdict = _verdict(scores, budget)
    return scores | {"usable": is_usable, "verdict": verdict}
