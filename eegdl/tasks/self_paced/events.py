"""Scores commands as events, against the cues.

Throughout, `commands` holds an array (rows, windows) for each trace: the index of the class that is fired, or 0. A row
is one threshold, or one shift in time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.recording import UNKNOWN
from eegdl.errors import listing
from eegdl.metrics.scores import wilson_interval
from eegdl.tasks.self_paced.traces import Responses, Trace

_N_SHIFTS = 200
_CHANCE_QUANTILE = 0.95

# What is good enough for control.
_LEAST_RIGHT = 0.5  # as a share of the cues
_LEAST_RIGHT_OF_A_COMMAND = 0.25  # as a share of its own cues
_RIGHT_FOR_EACH_WRONG = 2
_MOST_OVER_BUDGET = 2.0  # as a factor


class Rates(NamedTuple):
    """For each row of commands: the shares of cues that are right and wrong, and the false commands an idle minute."""

    right: np.ndarray
    wrong: np.ndarray
    false_per_minute: np.ndarray


def idle_minutes(traces: Sequence[Trace]) -> float:
    return sum(trace.idle.sum() * trace.step for trace in traces) / 60


def _all_responses(traces: Sequence[Trace], commands: Sequence[np.ndarray], only: str | None) -> Responses:
    by_trace = [trace.responses(fired, only) for trace, fired in zip(traces, commands, strict=True)]
    return Responses(
        first_commands=np.concatenate([responses.first_commands for responses in by_trace]),
        is_right=np.concatenate([responses.is_right for responses in by_trace]),
        delays=np.concatenate([responses.delays for responses in by_trace]),
        n_false=np.sum([responses.n_false for responses in by_trace], 0),
    )


def rates(traces: Sequence[Trace], commands: Sequence[np.ndarray], only: str | None = None) -> Rates:
    """Return the rates of all commands, or of the one that `only` names."""
    responses = _all_responses(traces, commands, only)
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


def _chance(shifted: Rates) -> dict[str, float]:
    """Return the mean rates of commands that are shifted in time.

    The key `luck` holds the chance threshold: the 95% quantile, over the shifts, of the share of cues that are right.
    """
    return {
        "right": float(shifted.right.mean()),
        "wrong": float(shifted.wrong.mean()),
        "false_per_minute": float(shifted.false_per_minute.mean()),
        "luck": float(np.quantile(shifted.right, _CHANCE_QUANTILE)),
    }


def _commands_under(least_right: float, per_command: dict[str, dict[str, Any]]) -> str:
    """List the commands that answer less than this share of their cues, with their counts; empty if there is none."""
    counts = [
        f"{name} ({round(own['right'] * own['n_cues'])} of {own['n_cues']} cues)"
        for name, own in per_command.items()
        if own["n_cues"] and own["right"] < least_right
    ]
    return " or ".join(counts)


def _verdict(scores: dict[str, Any], budget: float) -> tuple[bool, str]:
    """Return whether the scores are good enough for control, and a sentence that says so or why not."""
    if not scores["n_cues"]:
        return False, "Not known whether this is good enough for control: the test recordings have no cues."
    if scores["right"] <= scores["chance"]["luck"]:
        return False, "Not good enough for control: the commands do no better than chance."
    per_command = scores["per_command"]
    faults = []
    if scores["right"] < _LEAST_RIGHT:
        faults.append("fewer than half of the cues get their command")
    if scores["right"] <= _RIGHT_FOR_EACH_WRONG * scores["wrong"]:
        faults.append("a third or more of the commands on cue are wrong")
    if scores["false_per_minute"] > _MOST_OVER_BUDGET * budget:
        faults.append("false commands run at over twice the budget")
    failing = _commands_under(_LEAST_RIGHT_OF_A_COMMAND, per_command)
    if failing and len(per_command) > 1:
        faults.append(f"it hardly ever gives the command {failing} when that is cued")
    if faults:
        return False, f"Not good enough for control, though better than chance: {', and '.join(faults)}."

    sentences = ["Good enough to try for control."]
    weak = _commands_under(_LEAST_RIGHT, per_command)
    if weak:
        sentences.append(f"But it gives the command {weak} less than half the time.")
    untested = [name for name, own in per_command.items() if not own["n_cues"]]
    if untested:
        sentences.append(f"The command {listing(untested)} had no cue in the test, and may never fire.")
    return True, " ".join(sentences)


def _scores_of(
    traces: Sequence[Trace], commands: Sequence[np.ndarray], shifted: Sequence[np.ndarray], only: str | None = None
) -> dict[str, Any]:
    """Return the scores of all commands together, or of the one that `only` names."""
    responses = _all_responses(traces, commands, only)
    observed = rates(traces, commands, only)
    n_cues = len(responses.is_right)
    right = float(observed.right[0])
    delays = responses.delays[responses.is_right]
    median_delay = None
    if len(delays):
        median_delay = float(np.median(delays))
    return {
        "right": right,
        "wrong": float(observed.wrong[0]),
        "false_per_minute": float(observed.false_per_minute[0]),
        "missed": float(np.sum(responses.first_commands == 0) / max(1, n_cues)),
        "interval": wilson_interval(right, max(1, n_cues)),
        "n_cues": n_cues,
        "n_false": int(responses.n_false.sum()),
        "median_delay": median_delay,
        "chance": _chance(rates(traces, shifted, only)),
    }


def score_events(traces: Sequence[Trace], commands: Sequence[np.ndarray], budget: float) -> dict[str, Any]:
    """Return the event scores as JSON. Chance is what the same commands score when shifted in time.

    commands: (1, windows) for each trace. budget: the false commands that are allowed for each idle minute.
    """
    rng = np.random.default_rng(0)
    shifted = [_shifted_in_time(fired, rng) for fired in commands]
    command_names = [name for name in _class_names(traces)[1:] if name != UNKNOWN]
    scores = _scores_of(traces, commands, shifted) | {
        "idle_minutes": idle_minutes(traces),
        "budget": budget,
        "bits_per_minute": _bits_per_minute(traces, commands),
        "per_command": {name: _scores_of(traces, commands, shifted, name) for name in command_names},
    }
    is_usable, verdict = _verdict(scores, budget)
    return scores | {"usable": is_usable, "verdict": verdict}
