"""The commands that a model gives on stretches that it has not seen, and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eegdl.data.recording import UNKNOWN
from eegdl.errors import EegdlError
from eegdl.online.commands import Calibration, Command, confidence
from eegdl.tasks.self_paced.events import Trace, rates, score_events
from eegdl.tasks.self_paced.stretches import Stretch

_FACTORS = 2 ** np.arange(1.5, -2.6, -0.1)  # of each model's own threshold, for the curve
_TIMELINE_SECONDS = 300


@dataclass(frozen=True, eq=False)
class Tested:
    """A stretch of one file under a model that never saw it.

    position: among the stretches that it was tested on. remark: of the electrodes that were filled in.
    """

    file: str
    subject: str
    trace: Trace
    calibration: Calibration
    position: int = 0
    remark: str = ""

    def named_as(self, stretch: Stretch) -> "Tested":
        """A stored fold has the names that the files had then."""
        recording = stretch.recording
        if (self.file, self.subject) == (recording.name, str(recording.subject)):
            return self
        trace = replace(self.trace, name=stretch.name)
        return replace(self, file=recording.name, subject=str(recording.subject), trace=trace)

    @cached_property
    def evidence(self) -> np.ndarray:
        return self.trace.evidence(self.calibration)

    def fired_at(self, factors: np.ndarray) -> np.ndarray:
        """(factors, windows): the class that is fired under each multiple of the threshold, or 0."""
        return self.trace.commands(self.evidence, self.calibration, self.calibration.threshold() * factors)

    @cached_property
    def fired(self) -> np.ndarray:
        """(1, windows), under the model's own threshold."""
        return self.fired_at(np.ones(1))

    def commands(self) -> list[Command]:
        trace = self.trace
        fired = self.fired[0]
        return [
            Command(trace.times[k], trace.classes[fired[k]], confidence(self.evidence[k]))
            for k in np.flatnonzero(fired)
        ]

    def timeline(self) -> dict[str, Any]:
        trace = self.trace
        fired = self.fired[0]
        shown = trace.times < trace.times[0] + _TIMELINE_SECONDS
        evidence = self.evidence[shown] / self.calibration.threshold()
        return {
            "name": trace.name,
            "classes": trace.classes[1:],
            "times": trace.times[shown].round(2).tolist(),
            "evidence": np.nan_to_num(evidence).round(2).T.tolist(),
            "cues": [list(cue) for cue, span in trace.scored if shown[span.start]],
            "commands": [
                [trace.times[k], trace.classes[fired[k]], not trace.idle[k]] for k in np.flatnonzero(fired * shown)
            ],
        }

    def to_json(self) -> dict[str, Any]:
        parts = {"trace": self.trace.to_json(), "calibration": self.calibration.to_json()}
        return {"file": self.file, "subject": self.subject, "position": self.position, "remark": self.remark, **parts}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Tested":
        calibration = Calibration.from_json(content["calibration"])
        trace = Trace.from_json(content["trace"])
        return cls(
            content["file"], content["subject"], trace, calibration, content["position"], content.get("remark", "")
        )


def cue_results(tested: Sequence[Tested], stretches: Sequence[Stretch]) -> np.ndarray:
    """For each cue of `stretches`: 1 if it got its command, -1 if it got another, and 0 if none."""
    results = {}
    for part in tested:
        counts = part.trace.count(part.fired)
        for (cue, _), given, right in zip(part.trace.scored, counts["given"][:, 0], counts["right"][:, 0], strict=True):
            if given:
                results[part.file, cue.onset] = 1 if right else -1
    return np.array([results.get(key, 0) for key in cues_of(stretches)], int)


def cues_of(stretches: Sequence[Stretch]) -> dict[tuple[str, float], str]:
    """The subject of each cue of a command, by the cue's file and onset."""
    return {
        (stretch.recording.name, cue.onset): str(stretch.recording.subject)
        for stretch in stretches
        for cue in stretch.cues_inside
        if cue.name != UNKNOWN
    }


def _scores(tested: Sequence[Tested]) -> dict[str, Any]:
    budget = tested[0].calibration.false_per_minute
    return score_events([part.trace for part in tested], [part.fired for part in tested], budget)


def event_scores(tested: Sequence[Tested]) -> dict[str, Any]:
    """The content of `commands` in `metrics.json`."""
    if not tested:
        raise EegdlError("The test recordings are too short for a window.")
    subjects = dict.fromkeys(part.subject for part in tested)
    curve = rates([part.trace for part in tested], [part.fired_at(_FACTORS) for part in tested])
    return _scores(tested) | {
        "per_subject": {name: _scores([part for part in tested if part.subject == name]) for name in subjects},
        "curve": {key: values.round(4).tolist() for key, values in curve.items()},
        "timeline": tested[0].timeline(),
    }
