"""Which stretches are tested, and the scores of the models that were trained on the others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eegdl.data.finding import natural_key
from eegdl.data.recording import UNKNOWN, Recording
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError
from eegdl.online.commands import Calibration
from eegdl.tasks.self_paced.events import Trace, rates, score_events
from eegdl.tasks.self_paced.fitting import trace_of
from eegdl.tasks.self_paced.stretches import Stretch, in_parts

_FACTORS = 2 ** np.arange(1.5, -2.6, -0.1)  # of each model's own threshold, for the curve
_TIMELINE_SECONDS = 300


class Fold(NamedTuple):
    train: list[Stretch]
    test: list[Stretch]


def _grouped(stretches: Sequence[Stretch], key: Callable[[Recording], str]) -> list[list[Stretch]]:
    names = sorted({str(key(stretch.recording)) for stretch in stretches}, key=natural_key)
    return [[stretch for stretch in stretches if str(key(stretch.recording)) == name] for name in names]


def _fold(groups: Sequence[list[Stretch]], held: Sequence[int]) -> Fold:
    return Fold(
        *([own for k, group in enumerate(groups) if (k in held) == side for own in group] for side in (False, True))
    )


def _commands(stretches: Sequence[Stretch]) -> set[str]:
    return {cue.name for own in stretches for cue in own.cues if own.start <= cue.onset < own.stop} - {UNKNOWN}


def last_quarter(stretches: Sequence[Stretch]) -> Fold:
    """Of the subjects, sessions or files, or else of each file's time."""
    for key in ("subject", "session", "name"):
        groups = _grouped(stretches, lambda recording, key=key: getattr(recording, key))  # type: ignore[misc]
        fold = _fold(groups, range(len(groups) - max(1, round(len(groups) / 4)), len(groups)))
        if _commands(fold.train) == _commands(fold.test):
            return fold
    edges = [own.start + 0.75 * (own.stop - own.start) for own in stretches]
    pairs = [(own.part(own.start, edge), own.part(edge, own.stop)) for own, edge in zip(stretches, edges, strict=True)]
    return Fold(*(list(side) for side in zip(*pairs, strict=True)))


def make_folds(stretches: Sequence[Stretch], protocol: str, count: int | None) -> Iterator[Fold]:
    """As for trials, except that `kfold` takes consecutive stretches of time."""
    if protocol == "calibration":
        raise EegdlError("--protocol calibration counts trials, which a self-paced model has none of. Use runs.")
    subjects = _grouped(stretches, lambda recording: recording.subject)
    for own in [list(stretches)] if protocol == "subjects" else subjects:
        keys = {"subjects": lambda r: r.subject, "sessions": lambda r: r.session, "runs": lambda r: r.name}
        groups = in_parts(own, count or 5, each=False) if protocol == "kfold" else _grouped(own, keys[protocol])
        if len(groups) < 2:
            raise EegdlError(f"--protocol {protocol} needs at least two {protocol}. Otherwise use --protocol kfold.")
        folds = min(count or len(groups), len(groups))
        if protocol == "sessions":
            yield from (_fold(groups[: k + 1], [k]) for k in range(max(1, len(groups) - folds), len(groups)))
        else:
            yield from (_fold(groups, range(k, len(groups), folds)) for k in range(folds))


@dataclass(frozen=True, eq=False)
class Tested:
    """A stretch under a model that never saw it."""

    stretch: Stretch
    trace: Trace
    calibration: Calibration

    def commands(self, factors: Any = (1.0,)) -> np.ndarray:
        return self.trace.commands(self.calibration, self.calibration.threshold() * np.asarray(factors))

    def timeline(self) -> dict[str, Any]:
        trace, fired = self.trace, self.commands()[0]
        shown = trace.times < trace.times[0] + _TIMELINE_SECONDS
        evidence = trace.evidence(self.calibration)[shown] / self.calibration.threshold()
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


def put_to_test(model: Model, stretches: Sequence[Stretch]) -> list[Tested]:
    assert model.info.commands
    tested = [Tested(own, trace_of(model, own, model.info.signal.classes), model.info.commands) for own in stretches]
    return [own for own in tested if own.trace.present.sum() > 1]


def event_scores(tested: Sequence[Tested]) -> dict[str, Any]:
    if not tested:
        raise EegdlError("The test recordings are too short for a window.")
    commands, budget = [own.commands() for own in tested], tested[0].calibration.false_per_minute

    def of(index: Sequence[int]) -> dict[str, Any]:
        return score_events([tested[k].trace for k in index], [commands[k] for k in index], budget)

    subjects = [str(own.stretch.recording.subject) for own in tested]
    each = {name: of([k for k, own in enumerate(subjects) if own == name]) for name in dict.fromkeys(subjects)}
    curve = rates([own.trace for own in tested], [own.commands(_FACTORS) for own in tested])
    return of(range(len(tested))) | {
        "per_subject": each,
        "curve": {key: values.round(4).tolist() for key, values in curve.items()},
        "timeline": tested[0].timeline(),
    }
