"""Draws the figures of the signal: scalp patterns, electrodes and changes in power.

Each takes a part of `findings.json`.
"""

import math
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegdl.report.scalp import Scalp
from eegdl.report.style import (
    ACCENT,
    INK,
    MUTED,
    NARROW,
    USUAL_HEIGHT,
    WIDE,
    class_colour,
    new_figure,
    new_grid,
    safe_label,
)

_MOST_BARS = 12
_MOST_PATTERNS = 8
_MOST_CLASSES = 6  # for which an ERSP is drawn, or Cronbach's alpha is given
_MOST_FILE_LINES = 100
_MOST_CHANNEL_LABELS = 64
_UNSATURATED_SHARE = 0.98  # of the ERSP's values, which its colour scale covers


def _draw_strongest_weights(axes: Any, channels: list[str], weights: np.ndarray) -> None:
    """Draw a bar for each of the weights of the largest magnitude, in the channels' order from the top."""
    strongest = np.argsort(-np.abs(weights))[:_MOST_BARS]
    rows = np.sort(strongest)[::-1]
    axes.barh([safe_label(channels[row], 14) for row in rows], weights[rows], color=ACCENT)


def plot_patterns(patterns: dict[str, Any]) -> Figure:
    """Draw each class's spatial pattern on the scalp.

    It takes bars where there are under 8 channels, or their places are not known.

    Parameters
    ----------
    patterns : dict
        The `patterns` of `findings.json`: `channels`, and in `classes` each one's weights from -1 to 1.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.signal_plots import plot_patterns
    >>> patterns = {"channels": ["C3", "Cz", "C4"], "classes": {"left": [0.1, 0.3, 1], "right": [1, 0.2, 0]}}
    >>> plot_patterns(patterns).savefig("figure.png")
    """
    channels = patterns["channels"]
    classes = dict(islice(patterns["classes"].items(), _MOST_PATTERNS))
    scalp = Scalp.of(channels)
    n_rows = math.ceil(len(classes) / 2)
    figure, grid = new_grid(NARROW, max(USUAL_HEIGHT, 2.2 * n_rows), n_rows, 2)
    for axes in grid.flat[len(classes) :]:
        axes.set_axis_off()
    for axes, name in zip(grid.flat, classes, strict=False):
        weights = np.array(classes[name])
        if scalp:
            scalp.draw(axes, weights, limit=1)
        else:
            _draw_strongest_weights(axes, channels, weights)
        peak_channel = channels[np.abs(weights).argmax()]
        axes.set_title(f"{safe_label(name, 14)}: peak at {safe_label(peak_channel, 10)}", fontsize=10)
    return figure


def _mark_failures(axes: Any, quality: dict[str, Any], n_trials: int) -> None:
    """Put a dot on each failed electrode, and a triangle over each column with a trial that was not used."""
    trials_per_column = n_trials / len(quality["unused"])

    def centres(columns: np.ndarray) -> np.ndarray:
        return (columns + 0.5) * trials_per_column - 0.5

    rows, columns = np.nonzero(quality["failed"])
    axes.plot(centres(columns), rows, "o", color="white", markeredgecolor=INK, markersize=3, markeredgewidth=0.5)
    unused = centres(np.flatnonzero(quality["unused"]))
    above_axes = np.full(len(unused), 1.02)
    axes.plot(unused, above_axes, "v", color=INK, markersize=4, clip_on=False, transform=axes.get_xaxis_transform())


def plot_electrodes(quality: dict[str, Any]) -> Figure:
    """Draw each electrode's power from trial to trial, with marks where it has failed.

    Parameters
    ----------
    quality : dict
        The `signal_quality` of `findings.json`, with `decibels` and `failed` as (n_channels, n_columns).

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.signal_plots import plot_electrodes
    >>> quality = {"channels": ["C3", "C4"], "counts": [{"n_trials": 2}], "file_starts": [], "unused": [0, 0]}
    >>> quality |= {"decibels": [[0, 20], [0, 1]], "failed": [[0, 1], [0, 0]]}
    >>> plot_electrodes(quality).savefig("figure.png")
    """
    channels = quality["channels"]
    set_sizes = [counts["n_trials"] for counts in quality["counts"]]  # the training trials, then any test trials
    n_trials = sum(set_sizes)
    figure, axes = new_figure(WIDE, min(9.0, 1.5 + 0.16 * len(channels)))
    extent = (-0.5, n_trials - 0.5, len(channels) - 0.5, -0.5)
    image = axes.imshow(
        quality["decibels"], aspect="auto", extent=extent, cmap="RdBu_r", vmin=-20, vmax=20, interpolation="nearest"
    )
    _mark_failures(axes, quality, n_trials)
    for start in quality["file_starts"][:_MOST_FILE_LINES]:
        axes.axvline(start - 0.5, color=MUTED, linewidth=0.6)
    if len(set_sizes) > 1:
        axes.axvline(set_sizes[0] - 0.5, color=INK, linewidth=1.5)
        axes.set_xlabel("Trials in order; the test trials follow the black line")
    else:
        axes.set_xlabel("Trials in order")
    labelled_rows = range(0, len(channels), math.ceil(len(channels) / _MOST_CHANNEL_LABELS))
    font_size = 8 if len(channels) < 40 else 6.5
    axes.set_yticks(labelled_rows, [safe_label(channels[row], 10) for row in labelled_rows], fontsize=font_size)
    figure.colorbar(image, ax=axes, label="dB over its median", aspect=30)
    return figure


def _draw_erd_of_channel(axes: Any, changes: dict[str, Any], row: int) -> None:
    start, stop = changes["window"]
    alphas = []
    for index, (name, of_class) in enumerate(changes["classes"].items()):
        erd = of_class["erd"][row]
        label = f" {safe_label(name, 12)}"  # without the space, the legend would skip a name that starts with "_"
        axes.plot(np.linspace(start, stop, len(erd)), erd, color=class_colour(index), label=label)
        alpha = of_class["alpha"][row]
        alphas.append("-" if alpha is None else f"{alpha:.2f}")
    axes.axhline(0, color=MUTED, linewidth=0.8)
    channel = safe_label(changes["channels"][row])
    axes.set_title(f"{channel} (alpha {', '.join(alphas[:_MOST_CLASSES])})", fontsize=10)
    axes.set_xlabel("Seconds after the cue")


def plot_erd(changes: dict[str, Any]) -> Figure:
    """Draw each class's change of power in 8-30 Hz over time: its ERD, or event-related desynchronisation.

    Parameters
    ----------
    changes : dict
        The `changes` of `findings.json`. Each class has `erd` (n_channels, n_times) in %, and Cronbach's `alpha`.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.signal_plots import plot_erd
    >>> right = {"erd": [[0, -20, -30, -10]], "alpha": [0.8]}
    >>> plot_erd({"channels": ["C3"], "window": [0, 3], "classes": {"right": right}}).savefig("figure.png")
    """
    figure, grid = new_grid(WIDE, 3.3, 1, len(changes["channels"]), sharey=True)
    for row, axes in enumerate(grid[0]):
        _draw_erd_of_channel(axes, changes, row)
    leftmost = grid[0, 0]
    figure.legend(*leftmost.get_legend_handles_labels(), frameon=False, fontsize=9, loc="outside lower center", ncols=6)
    leftmost.set_ylabel("8-30 Hz power change (%)")
    return figure


def plot_ersp(changes: dict[str, Any]) -> Figure:
    """Draw each class's change of power by time and frequency: its ERSP, or event-related spectral perturbation.

    Parameters
    ----------
    changes : dict
        The `changes` of `findings.json`. Each class has `ersp` (n_channels, n_frequencies, n_times) in dB.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.signal_plots import plot_ersp
    >>> changes = {"channels": ["C3"], "window": [0, 3], "frequencies": [10, 20]}
    >>> plot_ersp(changes | {"classes": {"right": {"ersp": [[[0, -3], [0, -1]]]}}}).savefig("figure.png")
    """
    classes = dict(islice(changes["classes"].items(), _MOST_CLASSES))
    channels = changes["channels"]
    figure, grid = new_grid(WIDE, 0.8 + 1.4 * len(classes), len(classes), len(channels), sharex=True, sharey=True)
    magnitudes = np.abs([of_class["ersp"] for of_class in classes.values()])
    limit = max(1.0, float(np.quantile(magnitudes, _UNSATURATED_SHARE)))  # dB
    extent = (*changes["window"], changes["frequencies"][0], changes["frequencies"][-1])
    for row, (name, of_class) in zip(grid, classes.items(), strict=True):
        for axes, ersp in zip(row, of_class["ersp"], strict=True):
            image = axes.imshow(
                ersp,
                origin="lower",
                aspect="auto",
                extent=extent,
                cmap="RdBu_r",
                vmin=-limit,
                vmax=limit,
                interpolation="bilinear",
            )
        row[0].set_ylabel(f"{safe_label(name, 14)}\nHz")
    for top, bottom, channel in zip(grid[0], grid[-1], channels, strict=True):
        top.set_title(safe_label(channel))
        bottom.set_xlabel("Seconds after the cue")
    figure.colorbar(image, ax=grid, label="dB", aspect=30)
    return figure
