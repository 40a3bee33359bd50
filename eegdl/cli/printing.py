"""What commands print."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegdl.metrics.verdict import what_is_kept

if TYPE_CHECKING:
    from eegdl.metrics.results import Evaluation
    from eegdl.metrics.scores import Scores


def set_up_streams() -> None:
    """Let no letter fail to print, and write pipes and files in UTF-8, as `--out` does.

    Windows gives redirected output a code page such as cp1252, which lacks the Greek mu and most scripts.
    A terminal keeps its encoding, and so does a stream for which PYTHONIOENCODING names one.
    """
    is_chosen = bool(os.environ.get("PYTHONIOENCODING"))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            encoding = None if is_chosen or stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="replace")


def pass_encoding_to_workers() -> None:
    """The processes of `tune --devices` print to the same streams, but set up their own."""
    if encoding := getattr(sys.stdout, "encoding", None):
        os.environ["PYTHONIOENCODING"] = f"{encoding}:replace"


def printable(text: object) -> str:
    """Names from files must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


def say(text: str) -> None:
    print(printable(text), flush=True)


def aside(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def meanwhile(text: str) -> Iterator[None]:
    """Show `text` on a terminal during a wait in which nothing else is printed."""
    shown = sys.stderr.isatty()
    if shown:
        print(text, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if shown:
            print(" " * len(text), end="\r", file=sys.stderr, flush=True)


def command(*words: object) -> str:
    """A line to paste, quoted for this system's shell."""
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["eegdl", *map(str, words)])


def _chance(scores: "Scores") -> str:
    if not scores.lopsided:
        return f"{scores.chance:.1%}, and guessing reaches up to {scores.chance_threshold:.1%}"
    return (
        f"{scores.chance:.1%}, as the classes are imbalanced; balanced, {scores.balanced_chance:.1%}, and "
        f"guessing reaches up to {scores.balanced_chance_threshold:.1%}"
    )


def _comparison_lines(result: "Evaluation") -> Iterator[str]:
    """Each model's score, or the one model's, and the tests between them."""
    models = result.models or {"Commands" if result.commands else "Accuracy": result}
    width = max(map(len, models))
    for name, scored in models.items():
        yield f"{name:{width}}  {scored.headline()}"
    for test in result.comparisons or []:
        pair = " against ".join(test["models"])
        points = 100 * test["difference"]
        yield f"{pair}: {points:+.1f} points, p = {test['p_holm']:.3f} over {test['n']} {test['unit']}"


def _tuning_lines(result: "Evaluation") -> Iterator[str]:
    if result.untuned and (events := result.untuned.get("commands")):
        yield (
            f"Untuned   {events['right']:.1%} of the same cues right, {events['wrong']:.1%} wrong; "
            f"{events['false_per_minute']:.2f} false for each idle minute"
        )
    elif result.untuned:
        yield f"Untuned   {result.untuned['accuracy']:.1%} on the same trials"
    if result.tuning:
        if each := result.tuning.get("own_models"):
            yield f"With a model for each subject: {each['tuned']:.1%}, and untuned {each['untuned']:.1%}"
        yield f"Kept      {what_is_kept(result.tuning)}"


def _command_lines(result: "Evaluation", scores: dict[str, Any]) -> Iterator[str]:
    chance = scores["chance"]
    delay = scores["median_delay"]
    yield from _comparison_lines(result)
    yield from _tuning_lines(result)
    if result.models:
        yield f"\nFor {result.model}:"
    if delay is not None:
        yield f"Delay     {delay:.1f} s after the cue (median); {scores['bits_per_minute']:.1f} bits a minute"
    yield (
        f"Tested on {result.tested_on}: {scores['n_cues']} cues and {scores['idle_minutes']:.1f} idle minutes, with a "
        f"budget of {scores['budget']:g}"
    )
    if scores["n_cues"]:
        yield f"Chance    {chance['right']:.1%} right when shifted in time, and up to {chance['luck']:.1%}"
    yield f"Verdict   {scores['verdict']}"
    if len(scores["per_subject"]) > 1:
        for name, subject in scores["per_subject"].items():
            rates = f"{subject['right']:.0%} right at {subject['false_per_minute']:.1f} a minute"
            yield f"Subject {name}: {rates}. {subject['verdict']}"


def _score_lines(result: "Evaluation") -> Iterator[str]:
    yield from _comparison_lines(result)
    for name, evaluation in (result.models or {"": result}).items():
        if evaluation.calibration:
            points = ", ".join(f"{point['per_class']}: {point['accuracy']:.1%}" for point in evaluation.calibration)
            yield f"By trials a class{name and ', ' + name}  {points}"
    yield from _tuning_lines(result)
    if result.scores:
        verdict = ": the score is better" if result.beats_chance else ": the score may be chance"
        yield f"Tested on {result.tested_on}: {result.n_trials} trials, alignment {result.align}"
        yield f"Chance    {_chance(result.scores)}{'' if result.models else verdict}"
    if result.selected and result.selected["channels"]:
        yield f"Channels  {', '.join(result.selected['channels'])}"


def ending(result: "Evaluation", folder: Path, next_command: str) -> None:
    files = {"Model": "model.eegdl", "Settings": "best.yaml", "Report": "report.html"}
    places = [f"{label:9} {folder / name}" for label, name in files.items() if (folder / name).exists()]
    lines = _command_lines(result, result.commands) if result.commands else _score_lines(result)
    say("\n".join(["", *lines, *places, f"Next      {next_command}"]))
