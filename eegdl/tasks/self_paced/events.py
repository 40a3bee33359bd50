"""Scoring commands as events, against the cues."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eegdl.data.recording import UNKNOWN
from eegdl.metrics.scores import wilson_interval
from eegdl.online.commands import Calibration, Evidence, Trigger
from eegdl.tasks.self_paced.stretches import Cue

_EARLIEST = 0.5  # seconds after a cue's start, from which a command is its own
_LATEST = 1.0  # seconds after its end
_SHIFTS = 200
_USABLE_HITS = 0.5
_USABLE_OVERRUN = 2.0


@dataclass(frozen=True, eq=False)
class Trace:
    """A model's probabilities over a stretch: NaN where a window was unsound. present: False in gaps."""

    name: str
    times: np.ndarray
    probabilities: np.ndarray
    present: np.ndarray
    cues: list[Cue]
    classes: tuple[str, ...]

    def _during(self, cue: Cue) -> slice:
        first, last = np.searchsorted(self.times, [cue.onset + _EARLIEST - 1e-6, cue.end + _LATEST + 1e-6])
        return slice(first, last)

    @cached_property
    def scored(self) -> list[tuple[Cue, slice]]:
        """The cues that the stretch holds, with their windows."""
        found = [(cue, self._during(cue)) for cue in self.cues if cue.name != UNKNOWN]
        middle = [(cue, span) for cue, span in found if self.times[0] <= (cue.onset + cue.end) / 2 + 1 < self.times[-1]]
        return [(cue, span) for cue, span in middle if self.present[span].any()]

    @cached_property
    def idle(self) -> np.ndarray:
        idle = self.present.copy()
        for cue in self.cues:
            idle[self._during(cue)] = False
        return idle

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.times)))

    def evidence(self, calibration: Calibration) -> np.ndarray:
        follow = Evidence(calibration)
        rows = zip(self.times.tolist(), self.probabilities, strict=True)
        return np.array([follow.update(time, None if np.isnan(row[0]) else row) for time, row in rows])

    def commands(self, evidence: np.ndarray, calibration: Calibration, thresholds: np.ndarray) -> np.ndarray:
        """(thresholds, windows): the index of the class that is fired, or 0."""
        trigger = Trigger(calibration, thresholds)
        fires = [trigger.update(*pair) for pair in zip(self.times.tolist(), evidence.max(1).tolist(), strict=True)]
        return np.array(fires).T * (evidence.argmax(1) + 1)

    def to_json(self) -> dict[str, Any]:
        arrays = {key: getattr(self, key).tolist() for key in ("times", "probabilities", "present")}
        precision = self.probabilities.dtype.name
        return {"name": self.name, **arrays, "precision": precision, "cues": self.cues, "classes": self.classes}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Trace":
        return cls(
            name=content["name"],
            times=np.array(content["times"]),
            probabilities=np.array(content["probabilities"], content["precision"]),
            present=np.array(content["present"], bool),
            cues=[Cue(*cue) for cue in content["cues"]],
            classes=tuple(content["classes"]),
        )

    def count(self, commands: np.ndarray) -> dict[str, np.ndarray]:
        """For each row of commands: the cues' first commands (0 for none), their delays, and the false commands."""
        rows = np.arange(len(commands))
        firsts = np.array([span.start + (commands[:, span] > 0).argmax(1) for _, span in self.scored], int)
        firsts = firsts.reshape(-1, len(commands))
        meant = np.array([self.classes.index(c.name) if c.name in self.classes else -1 for c, _ in self.scored], int)
        given = commands[rows, firsts]
        return {
            "given": given,
            "right": given == meant[:, None],
            "delay": self.times[firsts] - np.array([cue.onset for cue, _ in self.scored])[:, None],
            "false": (commands[:, self.idle] > 0).sum(1)[None],
        }


def idle_minutes(traces: Sequence[Trace]) -> float:
    return sum(trace.idle.sum() * trace.step for trace in traces) / 60


def _counts(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    each = [trace.count(of_trace) for trace, of_trace in zip(traces, commands, strict=True)]
    return {key: np.concatenate([of_trace[key] for of_trace in each]) for key in each[0]}


def rates(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """For each row of commands: the shares of cues that are right and wrong, and the false commands of a minute."""
    counts = _counts(traces, commands)
    cues = max(1, len(counts["right"]))
    return {
        "right": counts["right"].sum(0) / cues,
        "wrong": ((counts["given"] > 0) & ~counts["right"]).sum(0) / cues,
        "false_per_minute": counts["false"].sum(0) / max(idle_minutes(traces), 1e-9),
    }


def _bits_per_minute(traces: Sequence[Trace], commands: Sequence[np.ndarray]) -> float:
    """The mutual information of intent and command, with idle time cut into turns as long as a cue's."""
    names = list(dict.fromkeys(name for trace in traces for name in (*trace.classes, *(c.name for c in trace.cues))))
    table = np.zeros((len(names), len(names)))
    seconds = []
    for trace, fired in zip(traces, commands, strict=True):
        columns = np.array([names.index(name) for name in trace.classes])
        for (cue, span), given in zip(trace.scored, trace.count(fired)["given"][:, 0], strict=True):
            table[names.index(cue.name), columns[given]] += 1
            seconds.append((span.stop - span.start) * trace.step)
        np.add.at(table[0], columns[fired[0, trace.idle & (fired[0] > 0)]], 1)
    if not seconds:
        return 0.0
    table[0, 0] = max(0.0, 60 * idle_minutes(traces) / np.mean(seconds) - table[0].sum())
    joint = table / table.sum()
    alone = np.outer(joint.sum(1), joint.sum(0))
    met = joint > 0
    return float(np.sum(joint[met] * np.log2(joint[met] / alone[met])) * 60 / np.mean(seconds))


def _shifted(commands: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = commands.shape[1]
    return np.stack([np.roll(commands[0], shift) for shift in rng.integers(size // 20, size - size // 20, _SHIFTS)])


def _verdict(scores: dict[str, Any], budget: float) -> tuple[bool, str]:
    if not scores["n_cues"]:
        return False, "Not known whether this is good enough for control: the test recordings have no cues."
    if scores["right"] <= scores["chance"]["luck"]:
        return False, "Not good enough for control: the commands do no better than chance."
    faults = {
        "fewer than half of the cues get their command": scores["right"] < _USABLE_HITS,
        "a third or more of the commands on cue are wrong": scores["right"] <= 2 * scores["wrong"],
        "false commands run at over twice the budget": scores["false_per_minute"] > _USABLE_OVERRUN * budget,
    }
    if found := [fault for fault, is_there in faults.items() if is_there]:
        return False, f"Not good enough for control, though better than chance: {', and '.join(found)}."
    return True, "Good enough to try for control."


def score_events(traces: Sequence[Trace], commands: Sequence[np.ndarray], budget: float) -> dict[str, Any]:
    """commands: one row for each trace. Chance is what the same commands score when shifted in time."""
    counts = _counts(traces, commands)
    rng = np.random.default_rng(0)
    found = {key: float(value[0]) for key, value in rates(traces, commands).items()}
    n_cues = len(counts["right"])
    shifted = rates(traces, [_shifted(fired, rng) for fired in commands])
    delays = counts["delay"][counts["right"]]
    scores = found | {
        "missed": float(np.sum(counts["given"] == 0) / max(1, n_cues)),
        "interval": list(wilson_interval(found["right"], max(1, n_cues))),
        "n_cues": n_cues,
        "n_false": int(counts["false"].sum()),
        "idle_minutes": idle_minutes(traces),
        "budget": budget,
        "median_delay": float(np.median(delays)) if len(delays) else None,
        "bits_per_minute": _bits_per_minute(traces, commands),
        "chance": {key: float(value.mean()) for key, value in shifted.items()}
        | {"luck": float(np.quantile(shifted["right"], 0.95))},
    }
    usable, verdict = _verdict(scores, budget)
    return scores | {"usable": usable, "verdict": verdict}
