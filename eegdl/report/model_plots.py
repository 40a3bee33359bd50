"""Draws the figures of what a model uses: its sensitivity, and its network's embeddings."""

from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from eegdl.report.scalp import Scalp
from eegdl.report.style import ACCENT, INK, MUTED, SECOND_ACCENT, WIDE, class_colour, new_grid, safe_label

if TYPE_CHECKING:
    import pandas as pd

_MOST_CLASSES = 8
_MOST_BARS = 12
_SLOPE = "Log odds per log amplitude"
_SUBJECT_COLOURS = [*colormaps["tab10"](range(10)), INK, "#f2c500"]


def _strongest(magnitudes: np.ndarray) -> np.ndarray:
    """Return the indices of the largest of (channels,), in their order."""
    return np.sort(np.argsort(-magnitudes, kind="stable")[:_MOST_BARS])


def plot_sensitivity(sensitivity: dict[str, Any]) -> Figure:
    """Draw a model's sensitivity to each band on the scalp, with a row for each class.

    Two classes mirror each other, and share one row. It takes bars where there are under 8 channels, or their places
    are not known.

    Parameters
    ----------
    sensitivity : dict
        The `sensitivity` of `findings.json`: `channels`, `bands`, and in `classes` each one's (n_bands, n_channels).

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.model_plots import plot_sensitivity
    >>> classes = {"left": [[2, -3]], "right": [[-2, 3]]}
    >>> plot_sensitivity({"channels": ["C3", "C4"], "bands": ["8-13 Hz"], "classes": classes}).savefig("figure.png")
    """
    channels = sensitivity["channels"]
    bands = sensitivity["bands"]
    rows = {safe_label(name, 14): maps for name, maps in islice(sensitivity["classes"].items(), _MOST_CLASSES)}
    if len(sensitivity["classes"]) == 2:
        first, second = (safe_label(name, 14) for name in sensitivity["classes"])
        rows = {f"{first}\nagainst\n{second}": next(iter(sensitivity["classes"].values()))}
    slopes = np.array(list(rows.values()), float)  # (rows, bands, channels)
    limit = float(np.abs(slopes).max()) or 1.0
    scalp = Scalp.of(channels)
    shown = _strongest(np.abs(slopes).max((0, 1)))

    figure, grid = new_grid(WIDE, 0.6 + 2 * len(rows), len(rows), len(bands))
    for (row, band), axes in np.ndenumerate(grid):
        values = slopes[row, band]
        if scalp:
            image = scalp.draw(axes, values, limit)
        else:
            colours = np.where(values[shown] < 0, ACCENT, SECOND_ACCENT)
            axes.barh(range(len(shown)), values[shown], color=colours)
            axes.set_yticks(range(len(shown)), [safe_label(channels[index], 10) for index in shown], fontsize=8)
            axes.set(xlim=(-1.05 * limit, 1.05 * limit), ylim=(len(shown) - 0.4, -0.6))
            axes.axvline(0, color=MUTED, linewidth=0.8)
        peak = safe_label(channels[np.abs(values).argmax()], 10)
        has_peak = values.any() and not sensitivity.get("is_grouped")
        axes.set_title(f"{bands[band]}: peak at {peak}" if has_peak else bands[band], fontsize=10)
    for axes, name in zip(grid[:, 0], rows, strict=True):
        left_of_it = {"xycoords": "axes fraction", "xytext": (-6 if scalp else -50, 0), "textcoords": "offset points"}
        axes.annotate(name, (0, 0.5), ha="right", va="center", multialignment="center", **left_of_it)
    if scalp:
        figure.colorbar(image, ax=grid, aspect=14 * len(rows), shrink=0.9).set_label(_SLOPE, fontsize=9)
    else:
        figure.supxlabel(_SLOPE, fontsize=10)
    return figure


def plot_importance(electrodes: "pd.Series", frequencies: "pd.Series", times: "pd.Series", time_label: str) -> Figure:
    """Draw the three importances of an `Explanation` side by side."""
    figure, grid = new_grid(WIDE, 2.9, 1, 3)
    by_electrode, by_frequency, by_time = grid[0]
    scalp = Scalp.of(electrodes.index.tolist())
    if scalp:
        image = scalp.draw(by_electrode, electrodes.to_numpy(), electrodes.max() or 1.0, is_signed=False)
        figure.colorbar(image, ax=by_electrode, shrink=0.8, location="left", label="Importance")
    else:
        strongest = electrodes.iloc[_strongest(electrodes.to_numpy())[::-1]]
        by_electrode.barh(range(len(strongest)), strongest, color=ACCENT)
        by_electrode.set_yticks(range(len(strongest)), [safe_label(name, 10) for name in strongest.index])
        by_electrode.set_xlabel("Importance")
    by_electrode.set_title(f"Electrodes: peak at {safe_label(electrodes.idxmax(), 10)}", fontsize=10)

    curves = ((by_frequency, frequencies, "Frequencies", "Hz"), (by_time, times, "Times", time_label))
    for axes, importances, title, label in curves:
        axes.fill_between(importances.index, importances, color=ACCENT, alpha=0.15, linewidth=0)
        axes.plot(importances.index, importances, ".-", color=ACCENT, markersize=4)
        axes.set(xlabel=label, ylabel="Importance", ylim=(0, 1.08 * importances.max() or 1))
        axes.set_title(title, fontsize=10)
    return figure


def _draw_points(axes: Any, embeddings: dict[str, Any], key: str, colours: list[Any]) -> None:
    """Colour the trials by `classes` or `subjects`. Test trials are filled."""
    names = sorted(set(embeddings[key]))
    edges = [colours[names.index(name) % len(colours)] for name in embeddings[key]]
    faces = [edge if is_test else "none" for edge, is_test in zip(edges, embeddings["is_test"], strict=True)]
    axes.scatter(*np.array(embeddings["points"]).T, s=18, edgecolors=edges, facecolors=faces, linewidths=0.9)

    def dot(name: str, colour: Any, **style: Any) -> Line2D:
        # Without the space, the legend would skip a name that starts with "_".
        return Line2D([], [], marker="o", markersize=5, linestyle="", color=colour, label=f" {name}", **style)

    dots = [dot(safe_label(name or "unnamed", 14), colours[index % len(colours)]) for index, name in enumerate(names)]
    if key == "classes":
        dots += [dot("test", MUTED), dot("training", MUTED, markerfacecolor="none")]
    axes.legend(handles=dots, frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0)


def plot_embeddings(embeddings: dict[str, Any]) -> Figure:
    """Draw a network's features of some trials in two dimensions, once by class and once by subject.

    Parameters
    ----------
    embeddings : dict
        The `embeddings` of `findings.json`. For each trial it has `points`, `classes`, `subjects` and `is_test`, and
        for the two principal components their shares of the `variance`.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.model_plots import plot_embeddings
    >>> trials = {"points": [[0, 1], [1, 0]], "classes": ["left", "right"], "subjects": ["1", "2"], "is_test": [0, 1]}
    >>> plot_embeddings(trials | {"variance": [0.6, 0.2]}).savefig("figure.png")
    """
    figure, grid = new_grid(WIDE, 3.5, 1, 2, sharex=True, sharey=True)
    by_class, by_subject = grid[0]
    _draw_points(by_class, embeddings, "classes", [class_colour(index) for index in range(_MOST_CLASSES)])
    _draw_points(by_subject, embeddings, "subjects", _SUBJECT_COLOURS)
    first_share, second_share = embeddings["variance"]
    for axes, title in ((by_class, "By class"), (by_subject, "By subject")):
        axes.set(xticks=[], yticks=[], xlabel=f"Component 1 ({first_share:.0%} of the variance)")
        axes.set_title(title, fontsize=10)
    by_class.set_ylabel(f"Component 2 ({second_share:.0%})")
    return figure
