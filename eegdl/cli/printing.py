"""What commands print."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eegdl.evaluation.verdict import beats_chance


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


def _luck(metrics: dict[str, Any]) -> str:
    if not metrics["lopsided"]:
        return f"{metrics['chance']:.1%}, and luck reaches {metrics['chance_threshold']:.1%}"
    return (
        f"{metrics['chance']:.1%}, as the classes are lopsided; balanced, {metrics['balanced_chance']:.1%}, and luck "
        f"reaches {metrics['balanced_chance_threshold']:.1%}"
    )


def score_lines(metrics: dict[str, Any]) -> list[str]:
    if metrics["accuracy"] is None:
        return ["Accuracy  not known: no trial could be held out"]
    (low, high), beats = metrics["interval"], beats_chance(metrics)
    balanced = f", balanced {metrics['balanced_accuracy']:.1%}" if metrics["lopsided"] else ""
    doubt = "" if beats else ", no better than chance"
    doubt += "" if metrics.get("vouched", True) else ", cannot be vouched for"
    lines = [
        f"Accuracy  {metrics['accuracy']:.1%}{balanced}{doubt} (95% interval {low:.1%} to {high:.1%}), "
        f"kappa {metrics['kappa']:.2f}",
        f"Tested on {metrics['tested_on']}: {metrics['n_trials']} trials, alignment {metrics['align']}",
        f"Chance    {_luck(metrics)}: " + ("the score is better" if beats else "the score may be luck"),
    ]
    if "untuned" in metrics:
        lines.insert(1, f"Untuned   {metrics['untuned']['accuracy']:.1%} on the same trials")
    if (selected := metrics.get("selected")) and selected["channels"]:
        lines.append(f"Channels  {', '.join(selected['channels'])}")
    return lines


def comparison_lines(metrics: dict[str, Any]) -> list[str]:
    width = max(map(len, metrics["models"]))
    lines = [
        f"{name:{width}}  {m['accuracy']:6.1%} ({m['interval'][0]:.1%} to {m['interval'][1]:.1%}), "
        f"kappa {m['kappa']:.2f}"
        + (f", balanced {m['balanced_accuracy']:.1%}" if m["lopsided"] else "")
        + ("" if beats_chance(m) else ", no better than chance")
        for name, m in metrics["models"].items()
    ]
    for test in metrics["comparisons"]:
        pair = " against ".join(test["models"])
        lines.append(
            f"{pair}: {100 * test['difference']:+.1f} points, p = {test['p_holm']:.3f} over {test['n']} {test['unit']}"
        )
    return lines


def ending(metrics: dict[str, Any], folder: Path, next_command: str) -> None:
    scores = score_lines(metrics)
    if "models" in metrics:
        scores = [*comparison_lines(metrics), scores[1], scores[2].rpartition(":")[0]]
    files = {"Model": "model.eegdl", "Settings": "best.yaml", "Report": "report.html"}
    places = [f"{label:9} {folder / name}" for label, name in files.items() if (folder / name).exists()]
    say("\n".join(["", *scores, *places, f"Next      {next_command}"]))


class FoldCounter:
    """Counts folds in place on a terminal, and elsewhere in a line now and then."""

    def __init__(self) -> None:
        self.shown = 0.0

    def __call__(self, done: int, total: int) -> None:
        if not self.shown and done:
            aside(f"Resuming: {done} of {total} folds are done already.")
        if sys.stderr.isatty():
            print(f"\rFolds done: {done} of {total}", end="\n" if done == total else "", file=sys.stderr, flush=True)
            self.shown = time.monotonic()
        elif done == total or time.monotonic() - self.shown > 15:
            aside(f"Folds done: {done} of {total}")
            self.shown = time.monotonic()
