"""Puts counts, lists, names and settings into words. What comes from a user leaves here as Markdown text."""

from collections.abc import Iterable, Mapping
from pathlib import PureWindowsPath
from typing import Any

from eegdl import usercode
from eegdl.escaping import markdown_text


def joined(items: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def ranged(counts: Iterable[int], noun: str) -> str:
    """Return "3 folds", or "2 to 3 folds" if the counts differ."""
    least, *more = sorted(set(counts))
    return f"{least:,} to {counted(more[-1], noun)}" if more else counted(least, noun)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def in_hertz(bands: Iterable[tuple[float, float]]) -> str:
    return joined(f"{low:g}–{high:g}" for low, high in bands) + " Hz"


def names(texts: Iterable[str]) -> str:
    return joined(markdown_text(text) for text in texts)


def file_name(path: str) -> str:
    """Return a file's name without its folders, which are of no use to a paper's reader."""
    return markdown_text(PureWindowsPath(path).name)  # it knows both kinds of slash


def code_name(name: str) -> str:
    """Return what a setting names, such as `adamw`, `file.py:Net` or `package.module:Net`."""
    return file_name(usercode.without_mark(name))


def in_brackets(options: Mapping[str, Any]) -> str:
    """Return " (width 8, blocks 1)", or nothing if no option is set."""
    texts = []
    for key, value in options.items():
        if value not in (None, []):
            shown = "/".join(map(str, value)) if isinstance(value, list) else value
            texts.append(markdown_text(f"{key} {shown}"))
    return f" ({', '.join(texts)})" if texts else ""
