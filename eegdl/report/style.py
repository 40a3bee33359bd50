"""Gives all figures the same colours, sizes and treatment of text."""

import textwrap
from typing import Any

from matplotlib.figure import Figure

INK = "#1d2733"
ACCENT = "#1f6f8b"
SECOND_ACCENT = "#d1603d"
MUTED = "#8a94a0"
CLASS_COLOURS = (ACCENT, SECOND_ACCENT, "#5a8f3c", "#8e5ea2", "#b8912a", "#555555")

# In inches. The page sets narrow figures in pairs, and gives a wide one a whole row.
NARROW = 4.8
WIDE = 9.6
USUAL_HEIGHT = 3.2
_LINE_LENGTH = 30  # letters


def class_colour(index: int) -> str:
    return CLASS_COLOURS[index % len(CLASS_COLOURS)]


def new_grid(width: float, height: float, n_rows: int, n_columns: int, **sharing: Any) -> tuple[Figure, Any]:
    """Return a figure that pyplot does not know of, and its axes as an array (n_rows, n_columns).

    sharing: Matplotlib's `sharex` and `sharey`.
    """
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def new_figure(width: float = NARROW, height: float = USUAL_HEIGHT) -> tuple[Figure, Any]:
    """Return a figure that pyplot does not know of, and its only axes."""
    figure, grid = new_grid(width, height, 1, 1)
    return figure, grid[0, 0]


def safe_label(name: object, max_length: int = 24) -> str:
    """Shorten a name of the user's, and escape `$`, at which Matplotlib would start a formula.

    A control character becomes a space, as no SVG file may hold one.
    """
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > max_length:
        text = text[: max_length - 1] + "…"
    return text.replace("$", r"\$")


def name_label(name: object) -> str:
    """Return a model's name on up to three lines, as variants of one model differ only at the end of theirs."""
    lines = textwrap.wrap(str(name), _LINE_LENGTH, break_on_hyphens=False, max_lines=3, placeholder="…")
    return "\n".join(safe_label(line, _LINE_LENGTH) for line in lines)
