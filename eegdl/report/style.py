"""What all figures share."""

from typing import Any

from matplotlib.figure import Figure

INK, ACCENT, MUTED = "#1d2733", "#1f6f8b", "#8a94a0"
CLASS_COLOURS = ("#1f6f8b", "#d1603d", "#5a8f3c", "#8e5ea2", "#b8912a", "#555555")


def new_figure(width: float, height: float, rows: int = 1, columns: int = 1, **shared: Any) -> tuple[Figure, Any]:
    """Return a figure that pyplot does not know of, and its axes as a 2-D array."""
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def plain(text: object, most: int = 24) -> str:
    """A user's name as Matplotlib must be given it: `$` would start a formula."""
    words = str(text)
    return (words if len(words) <= most else words[: most - 1] + "…").replace("$", r"\$")
