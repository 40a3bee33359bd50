"""Finds the commands that a model gives on stretches that it has not seen, and gathers their scores for a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eegdl.data.recording import UNKNOWN
from eegdl.errors import EegdlError
from eegdl.online.commands import Calibration, Command, confidence
from eegdl.tasks.self_paced.events import rates, score_events
from eegdl.tasks.self_paced.stretches import Stretch
from eegdl.tasks.self_paced.traces import Trace

_CURVE_FACTORS = 2 ** np.arange(1.5, -2.6, -0.1)  # multiples of each model's own threshold
_TIMELINE_SECONDS = 300


@dataclass(frozen=True, eq=False)
class DecodedStretch:
    """A stretch of one file, decoded by a model that never saw it.

    calibration: that model's.
    position: among the stretches that the model was tested on.
    remark: on the electrodes that were filled in.
    """

    file: str
    subject: str
    trace: Trace
    calibration: Calibration
    position: int = 0
    remark: str = ""

    def named_as(self, stretch: Stretch) -> "DecodedStretch":
        """Return this with the names of `stretch`, since a stored fold has the names that the files had then."""
        recording = stretch.recording
        if (self.file, self.subject) == (recording.name, str(recording.subject)):
            return self
        trace = replace(self.trace, name=stretch.name)
        return replace(self, file=recording.name, subject=str(recording.subject), trace=trace)

    @cached_property
    def evidence(self) -> np.ndarray:
        return self.trace.evidence(self.calibration)

    def fired_at(self, factors: np.ndarray) -> np.ndarray:
        """Return (factors, windows): the class that is fired under each multiple of the threshold, or 0."""
        return self.trace.commands(self.evidence, self.calibration, self.calibration.threshold() * factors)

    @cached_property
    def fired(self) -> np.ndarray:
        """(1, windows): the class that is fired under the model's own threshold, or 0."""
        return self.fired_at(np.ones(1))

    def commands(self) -> list[Command]:
        trace = self.trace
        fired = self.fired[0]
        return [
            Command(trace.times[k], trace.classes[fired[k]], confidence(self.evidence[k]))
            for k in np.flatnonzero(fired)
        ]

    def timeline(self) -> dict[str, Any]:
        """Return the first minutes as JSON for the report, with the evidence in multiples of the threshold."""
        trace = self.trace
        fired = self.fired[0]
        is_shown = trace.times < trace.times[0] + _TIMELINE_SECONDS
        evidence = self.evidence[is_shown] / self.calibration.threshold()
        commands = []
        for window in np.flatnonzero((fired > 0) & is_shown):
            is_on_cue = not trace.idle[window]
            commands.append([trace.times[window], trace.classes[fired[window]], is_on_cue])
        return {
            "name": trace.name,
            "classes": trace.classes[1:],
            "times": trace.times[is_shown].round(2).tolist(),
            "evidence": np.nan_to_num(evidence).round(2).T.tolist(),
            "cues": [list(cue) for cue, windows in trace.scored_cues if is_shown[windows.start]],
            "commands": commands,
        }

    def to_json(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "subject": self.subject,
            "position": self.position,
            "remark": self.remark,
            "trace": self.trace.to_json(),
            "calibration": self.calibration.to_json(),
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "DecodedStretch":
        return cls(
            file=content["file"],
            subject=content["subject"],
            trace=Trace.from_json(content["trace"]),
            calibration=Calibration.from_json(content["calibration"]),
            position=content["position"],
            remark=content.get("remark", ""),
        )


def subjects_by_cue(stretches: Sequence[Stretch]) -> dict[tuple[str, float], str]:
    """Return the subject of each cue of a command, by the cue's file and onset."""
    subjects = {}
    for stretch in stretches:
        for cue in stretch.cues_inside:
            if cue.name != UNKNOWN:
                subjects[stretch.recording.name, cue.onset] = str(stretch.recording.subject)
    return subjects


def cue_results(decoded: Sequence[DecodedStretch], stretches: Sequence[Stretch]) -> np.ndarray:
    """Return for each cue of `stretches` 1 if it got its command, -1 if it got another, and 0 if none."""
    results = {}
    for stretch in decoded:
        responses = stretch.trace.responses(stretch.fired)
        for k, (cue, _) in enumerate(stretch.trace.scored_cues):
            if responses.first_commands[k, 0]:
                results[stretch.file, cue.onset] = 1 if responses.is_right[k, 0] else -1
    return np.array([results.get(key, 0) for key in subjects_by_cue(stretches)], int)


def _scores(decoded: Sequence[DecodedStretch]) -> dict[str, Any]:
    budget = decoded[0].calibration.false_per_minute
    return score_events([stretch.trace for stretch in decoded], [stretch.fired for stretch in decoded], budget)


def _per_subject(decoded: Sequence[DecodedStretch]) -> dict[str, dict[str, Any]]:
    scores = {}
    for subject in dict.fromkeys(stretch.subject for stretch in decoded):
        scores[subject] = _scores([stretch for stretch in decoded if stretch.subject == subject])
    return scores


def _curve(decoded: Sequence[DecodedStretch]) -> dict[str, list[float]]:
    """Return the rates of right, wrong and false commands as the threshold falls."""
    curve = rates([stretch.trace for stretch in decoded], [stretch.fired_at(_CURVE_FACTORS) for stretch in decoded])
    return {
        "right": curve.right.round(4).tolist(),
        "wrong": curve.wrong.round(4).tolist(),
        "false_per_minute": curve.false_per_minute.round(4).tolist(),
    }


def fold_scores(decoded: Sequence[DecodedStretch]) -> dict[str, Any]:
    """Return the scores of one fold, which may have no window. Those that need cues or idle time are None without."""
    scores = _scores(decoded) if decoded else {"n_cues": 0, "idle_minutes": 0.0}
    n_cues = scores["n_cues"]
    idle_minutes = float(scores["idle_minutes"])
    return {
        "n_cues": n_cues,
        "right": scores["right"] if n_cues else None,
        "wrong": scores["wrong"] if n_cues else None,
        "missed": scores["missed"] if n_cues else None,
        "idle_minutes": idle_minutes,
        "false_per_minute": scores["false_per_minute"] if idle_minutes else None,
    }


def event_scores(decoded: Sequence[DecodedStretch]) -> dict[str, Any]:
    """Return the content of `commands` in `metrics.json`."""
    if not decoded:
        raise EegdlError("The test recordings are too short for a window.")
    return _scores(decoded) | {
        "per_subject": _per_subject(decoded),
        "curve": _curve(decoded),
        "timeline": decoded[0].timeline(),
    }
