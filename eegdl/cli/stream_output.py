"""Prints the decisions of `eegdl stream`."""

import json
import shutil
from collections.abc import Iterable
from typing import TYPE_CHECKING

from eegdl.cli.printing import printable, to_stderr, to_stdout

if TYPE_CHECKING:
    from eegdl.data.signal import Signal
    from eegdl.online.decision import Decision

_CELLS_TO_THRESHOLD = 8
_BAR_LENGTH = 1.5  # in thresholds
_CLEAR_LINE = "\r\x1b[K"


def _remark(decision: "Decision", signal: "Signal") -> str:
    """Return the window's fault, or else what was filled in and skipped; "" if all is well."""
    if decision.fault:
        return decision.fault
    remarks = []
    filling = decision.filling(signal.channels)
    if filling:
        remarks.append(filling)
    if decision.skipped:
        remarks.append(f"skipped {decision.skipped} to catch up")
    return "; ".join(remarks)


def show_probabilities(decisions: Iterable["Decision"], signal: "Signal") -> None:
    """Print a line for each window."""
    from eegdl.online.answers import no_answer_among

    label_width = max(len(no_answer_among(signal.classes)), *map(len, signal.classes))
    for decision in decisions:
        by_class = zip(signal.classes, decision.probabilities, strict=True)
        probabilities = " ".join(f"{name} {probability:.4f}" for name, probability in by_class)
        line = f"{decision.onset:8.2f} s  {decision.label:{label_width}}  {probabilities}"
        remark = _remark(decision, signal)
        if remark:
            line += f"  ({remark})"
        to_stdout(line)


def _bar(share_of_threshold: float) -> str:
    """Draw evidence as in "#####...|....", where | is the threshold. NaN gives an empty bar."""
    n_filled = 0
    if share_of_threshold > 0:
        n_filled = round(min(share_of_threshold, _BAR_LENGTH) * _CELLS_TO_THRESHOLD)
    cells = ("#" * n_filled).ljust(round(_BAR_LENGTH * _CELLS_TO_THRESHOLD), ".")
    return f"{cells[:_CELLS_TO_THRESHOLD]}|{cells[_CELLS_TO_THRESHOLD:]}"


def _line_of_bars(decision: "Decision", signal: "Signal") -> str:
    """Return a bar for each command's evidence, cut so that the terminal does not wrap the line."""
    by_command = zip(signal.classes[1:], decision.evidence, strict=True)
    bars = "  ".join(f"{name} {_bar(evidence / decision.threshold)}" for name, evidence in by_command)
    remark = decision.fault or decision.filling(signal.channels)
    line = f"{decision.end:8.2f} s  {bars}  {remark}"
    return printable(line)[: shutil.get_terminal_size().columns - 1]


def show_commands_with_bars(decisions: Iterable["Decision"], signal: "Signal") -> None:
    """Print a line for each command, and keep redrawing the evidence on one line under them, for a terminal."""
    for decision in decisions:
        command = decision.command
        text = _CLEAR_LINE
        if command:
            text += printable(f"{command.time:8.2f} s  {command.command}  ({command.confidence:.2f})\n")
        text += _line_of_bars(decision, signal)
        print(text, end="", flush=True)
    print()


def show_commands_as_json(decisions: Iterable["Decision"], signal: "Signal") -> None:
    """Print a line of JSON for each command, and nothing else, for a pipe.

    Standard error gets each change of the electrodes that are filled in, and each kind of fault once.
    """
    reported_faults = set[int]()
    reported_filling = ""
    for decision in decisions:
        command = decision.command
        filling = decision.filling(signal.channels)
        if not decision.fault and filling != reported_filling:
            reported_filling = filling
            to_stderr(f"From {decision.end:.2f} s: {filling or 'all electrodes work again'}.")
        if command:
            print(json.dumps(command._asdict()), flush=True)
        elif decision.fault and decision.code not in reported_faults:
            reported_faults.add(decision.code)
            to_stderr(f"No commands at {decision.end:.2f} s, nor whenever this recurs: {decision.fault}.")
