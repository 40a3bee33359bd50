"""Puts each step of `eegdl stream` into a line of JSON, for `--json` and `--serve`."""

import errno
import json
import math
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from eegdl.online.decision import Decision
    from eegdl.online.info import ModelInfo

_TIME_DECIMALS = 4  # as a command's time has
_DECIMALS = 6
_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # the second is Windows'


def _number(value: float) -> float | None:
    """Return None for NaN and infinity, which JSON lacks."""
    return round(float(value), _DECIMALS) if math.isfinite(value) else None


def _by_class(classes: Sequence[str], values: Iterable[float]) -> dict[str, float | None]:
    return {name: _number(value) for name, value in zip(classes, values, strict=True)}


def as_json_line(decision: "Decision", info: "ModelInfo") -> str:
    """Return strict JSON in ASCII, without a line break. All lines of one model have the same keys."""
    from eegdl.cleaning.states import failed_names

    classes = info.signal.classes
    line: dict[str, Any] = {
        "time": round(float(decision.end), _TIME_DECIMALS),
        "probabilities": _by_class(classes, decision.probabilities),
        "fault": decision.fault or None,
        "fault_code": int(decision.code),
        "filled": () if decision.code else failed_names(info.signal.channels, decision.states),
    }
    if info.commands:
        command = decision.command
        line["evidence"] = _by_class(classes[1:], decision.evidence)
        line["threshold"] = _number(decision.threshold)
        line["command"] = command.command if command else None
        line["confidence"] = _number(command.confidence) if command else None
    else:
        line["label"] = decision.label if decision.label in classes else None
    return json.dumps(line, allow_nan=False)


def write_json_lines(decisions: Iterable["Decision"], info: "ModelInfo", output: TextIO) -> None:
    """Write a line for each decision as it comes, until they end or the reader closes the pipe."""
    for decision in decisions:
        try:
            print(as_json_line(decision, info), file=output, flush=True)
        except OSError as error:
            if error.errno not in _CLOSED_PIPE:
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())  # or Python would try again as it exits
            return
