"""Draws the figures of scores and of training. Each takes a part of `metrics.json` or `findings.json`."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegdl.report.style import (
    ACCENT,
    INK,
    MUTED,
    NARROW,
    SECOND_ACCENT,
    USUAL_HEIGHT,
    class_colour,
    name_label,
    new_figure,
    new_grid,
    safe_label,
)

_DARK_CELL_SHARE = 0.55  # over it, a cell of the confusion matrix needs white text
_MOST_HORIZONTAL_CHARACTERS = 22  # of all class names together; with more, the names are slanted
_MOST_BAND_LABELS = 12


def plot_confusion(metrics: dict[str, Any]) -> Figure:
    """Draw the confusion matrix, shaded by each true class's shares.

    Parameters
    ----------
    metrics : dict
        `metrics.json`, with its `classes` and the counts `confusion`, true by predicted.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_confusion
    >>> plot_confusion({"classes": ["left", "right"], "confusion": [[18, 2], [5, 15]]}).savefig("figure.png")
    """
    counts = np.array(metrics["confusion"])
    names = [safe_label(name, 14) for name in metrics["classes"]]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    figure, axes = new_figure()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > _DARK_CELL_SHARE else INK
        axes.text(column, row, count, ha="center", va="center", color=colour)
    is_crowded = sum(len(name) for name in names) > _MOST_HORIZONTAL_CHARACTERS
    axes.set_xticks(range(len(names)), names, rotation=30 if is_crowded else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True")
    return figure


def plot_scores(scores: dict[str, dict[str, Any]], chance: float | None = None) -> Figure:
    """Draw accuracies with their 95% intervals.

    Parameters
    ----------
    scores : dict
        For each name of a subject, fold, model or run, its `accuracy` and `interval`, from 0 to 1.
    chance : float, optional
        Where to draw a dashed line, from 0 to 1.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_scores
    >>> plot_scores({"01": {"accuracy": 0.8, "interval": [0.7, 0.87]}}, chance=0.5).savefig("figure.png")
    """
    accuracy = 100 * np.array([entry["accuracy"] for entry in scores.values()])
    low, high = 100 * np.array([entry["interval"] for entry in scores.values()]).T
    rows = range(len(scores))
    labels = [name_label(name) for name in scores]
    n_lines = 1 + max(label.count("\n") for label in labels)
    figure, axes = new_figure(height=max(2.2, 0.8 + 0.22 * n_lines * len(scores)))
    axes.hlines(rows, low, high, color=ACCENT, alpha=0.5, linewidth=3)
    axes.plot(accuracy, rows, "o", color=ACCENT, clip_on=False)
    if chance:
        axes.axvline(100 * chance, color=MUTED, linestyle="--")
    axes.set_yticks(rows, labels)
    axes.set(xlim=(0, 100), ylim=(len(scores) - 0.5, -0.5), xlabel="Accuracy (%), with its 95% interval")
    return figure


def plot_calibration(curves: dict[str, list[dict[str, Any]]]) -> Figure:
    """Draw the accuracy against the number of training trials.

    Parameters
    ----------
    curves : dict
        For each model's name, the `calibration` of its `metrics.json`.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_calibration
    >>> point = {"per_class": 5, "accuracy": 0.7, "interval": [0.6, 0.8], "chance": 0.5, "per_subject": {}}
    >>> plot_calibration({"default": [point, point | {"per_class": 10}]}).savefig("figure.png")
    """
    figure, axes = new_figure()
    for index, (name, curve) in enumerate(curves.items()):
        colour = class_colour(index)
        accuracy = [100 * point["accuracy"] for point in curve]
        positions = range(len(curve))
        low, high = 100 * np.array([point["interval"] for point in curve]).T
        by_subject = 100 * np.array([list(point["per_subject"].values()) for point in curve])
        if len(curves) == 1 and by_subject.shape[1] > 1:
            axes.plot(positions, by_subject, color=MUTED, linewidth=0.6, alpha=0.6)
        axes.fill_between(positions, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(positions, accuracy, "o-", color=colour, label=name_label(name))
    # The last model's curve stands for all in chance and in the numbers of trials.
    axes.axhline(100 * curve[-1]["chance"], color=MUTED, linestyle="--")
    axes.set_xticks(positions, [point["per_class"] for point in curve])
    axes.set(xlabel="Training trials of each class", ylabel="Accuracy (%)")
    if len(curves) > 1:
        axes.legend(frameon=False, fontsize=8)
    return figure


def plot_timing(timing: dict[str, Any]) -> Figure:
    """Draw how well the classes can be told apart at each time around the cue.

    Parameters
    ----------
    timing : dict
        The `timing_check` of `metrics.json`, with `times` and `window` in seconds after the cue.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_timing
    >>> timing = {"times": [-1, 0, 1, 2], "accuracy": [0.5, 0.5, 0.8, 0.7], "chance": 0.5, "window": [0.5, 2]}
    >>> plot_timing(timing).savefig("figure.png")
    """
    figure, axes = new_figure()
    axes.axvspan(*timing["window"], color=ACCENT, alpha=0.12, linewidth=0)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.axhline(100 * timing["chance"], color=MUTED, linestyle="--")
    axes.plot(timing["times"], 100 * np.array(timing["accuracy"]), ".-", color=ACCENT, clip_on=False)
    axes.set(xlabel="Seconds after the cue", ylabel="Balanced accuracy (%)", ylim=(0, 100))
    return figure


def plot_learning(history: list[dict[str, float]]) -> Figure:
    """Draw the networks' loss and accuracy in each epoch.

    Parameters
    ----------
    history : list of dict
        The `history` of `findings.json`. It may have `val_loss` and `val_accuracy`, and what a network has logged.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_learning
    >>> history = [{"epoch": 1, "loss": 0.7, "accuracy": 0.5}, {"epoch": 2, "loss": 0.5, "accuracy": 0.8}]
    >>> plot_learning(history).savefig("figure.png")
    """
    usual = ("epoch", "loss", "accuracy", "val_loss", "val_accuracy")
    logged = list(dict.fromkeys(name for row in history for name in row if name not in usual))
    n_rows = 1 + math.ceil(len(logged) / 2)
    figure, grid = new_grid(NARROW, n_rows * USUAL_HEIGHT, n_rows, 2)
    loss_axes, accuracy_axes, *further_axes = (axes for row in grid for axes in row)

    def draw(axes: Any, name: str, factor: float = 1, **style: Any) -> None:
        rows = [row for row in history if name in row]
        axes.plot([row["epoch"] for row in rows], [factor * row[name] for row in rows], ".-", **style)

    draw(loss_axes, "loss", color=ACCENT, label="training")
    draw(accuracy_axes, "accuracy", 100, color=ACCENT)
    if "val_loss" in history[0]:
        draw(loss_axes, "val_loss", color=SECOND_ACCENT, label="validation")
        draw(accuracy_axes, "val_accuracy", 100, color=SECOND_ACCENT)
        loss_axes.legend(frameon=False, fontsize=8)
    loss_axes.set(xlabel="Epoch", ylabel="Loss")
    accuracy_axes.set(xlabel="Epoch", ylabel="Accuracy (%)")
    for axes, name in zip(further_axes, logged, strict=False):
        draw(axes, name, color=ACCENT)
        axes.set_xlabel("Epoch")
        axes.set_ylabel(name, parse_math=False)
    for axes in further_axes[len(logged) :]:
        axes.set_axis_off()
    return figure


def plot_bands(bands: dict[str, Any]) -> Figure:
    """Draw the bands' edges before and after training.

    Parameters
    ----------
    bands : dict
        The `bands` of `findings.json`: `start` and `learned`, each (n_bands, 2) in Hz.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_bands
    >>> plot_bands({"start": [[8, 13], [13, 30]], "learned": [[9, 13], [15, 27]]}).savefig("figure.png")
    """
    figure, axes = new_figure()

    def draw_bars(key: str, colour: str, offset: float) -> None:
        low, high = np.array(bands[key]).T
        axes.hlines(np.arange(len(low)) + offset, low, high, color=colour, linewidth=6, label=key)

    draw_bars("start", MUTED, offset=-0.15)
    draw_bars("learned", ACCENT, offset=0.15)
    axes.set(xlabel="Hz", yticks=[])
    axes.legend(frameon=False, loc="lower right")
    return figure


def plot_information(information: dict[str, Any]) -> Figure:
    """Draw the mutual information that each regularisation of CSP reaches in each band.

    Parameters
    ----------
    information : dict
        The `information` of `findings.json`, with `values` (n_betas, n_gammas, n_bands) in nats.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_information
    >>> information = {"betas": [0], "gammas": [0, 0.1], "bands": [[8, 13]], "values": [[[0.2], [0.3]]]}
    >>> plot_information(information).savefig("figure.png")
    """
    betas = information["betas"]
    gammas = information["gammas"]
    bands = information["bands"]
    by_band = np.array(information["values"]).reshape(-1, len(bands)).T  # (n_bands, n_betas * n_gammas)
    figure, axes = new_figure()
    image = axes.imshow(by_band, cmap="Blues", aspect="auto", vmin=0)
    if len(betas) > 1:
        centres = np.arange(len(betas)) * len(gammas) + (len(gammas) - 1) / 2
        borders = centres[1:] - len(gammas) / 2
        axes.set_xticks(centres, [f"β {beta:g}" for beta in betas])
        axes.vlines(borders, -0.5, len(bands) - 0.5, color="white", linewidth=3)
        axes.set_xlabel(f"Within each β, gamma from {gammas[0]:g} to {gammas[-1]:g}")
    else:
        axes.set_xticks(range(len(gammas)), [f"{gamma:g}" for gamma in gammas])
        axes.set_xlabel(f"Gamma, at β {betas[0]:g}")
    stride = math.ceil(len(bands) / _MOST_BAND_LABELS)
    axes.set_yticks(range(0, len(bands), stride), [f"{low:g}-{high:g} Hz" for low, high in bands[::stride]])
    figure.colorbar(image, label="nats")
    return figure


def plot_quality(quality: dict[str, Any]) -> Figure:
    """Draw a histogram of the quality of the pool's trials.

    Parameters
    ----------
    quality : dict
        The `quality` of `findings.json`: each trial's in `values`, and the `threshold` over which they enter CSP.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_quality
    >>> plot_quality({"values": [0.2, 0.6, 0.7, 0.9], "threshold": 0.5}).savefig("figure.png")
    """
    figure, axes = new_figure()
    axes.hist(quality["values"], bins=30, color=ACCENT)
    axes.axvline(quality["threshold"], color=INK, linestyle="--")
    axes.set(xlabel="Quality", ylabel="Pool trials")
    return figure


def _trials_and_values(history: list[dict[str, Any]], state: str) -> np.ndarray:
    """Return a row with the number and the value of each tuning trial in that state."""
    return np.array([(row["trial"], row["value"]) for row in history if row["state"] == state])


def plot_tuning(tuning: dict[str, Any]) -> Figure:
    """Draw the value of each tuning trial, and the best so far.

    Parameters
    ----------
    tuning : dict
        The `tuning` of `metrics.json`, with its `history`.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_tuning
    >>> history = [{"trial": k, "value": value, "state": "complete"} for k, value in enumerate([0.7, 0.6, 0.8])]
    >>> plot_tuning({"history": history}).savefig("figure.png")
    """
    figure, axes = new_figure()
    complete = _trials_and_values(tuning["history"], "complete")
    pruned = _trials_and_values(tuning["history"], "pruned")
    if len(pruned):
        axes.plot(*pruned.T, "x", color=MUTED, label="pruned early")
    numbers, values = complete.T
    axes.plot(numbers, values, "o", color=ACCENT, label="complete")
    axes.step(numbers, np.maximum.accumulate(values), where="post", color=SECOND_ACCENT, label="best so far")
    value_name = tuning.get("value", "1 - Brier score")
    axes.set(xlabel="Trial", ylabel=f"{safe_label(value_name)}, inner folds")
    axes.legend(frameon=False, fontsize=8)
    return figure


def plot_importances(importances: dict[str, float]) -> Figure:
    """Draw how much each tuned setting mattered.

    Parameters
    ----------
    importances : dict
        For each dotted key, its share from 0 to 1.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown, and pyplot does not keep it.

    Examples
    --------
    >>> from eegdl.report.score_plots import plot_importances
    >>> plot_importances({"training.lr": 0.7, "csp.filters": 0.3}).savefig("figure.png")
    """
    figure, axes = new_figure()
    names = [safe_label(key.removeprefix("voters."), 30) for key in importances]
    shares = list(importances.values())
    axes.barh(names[::-1], shares[::-1], color=ACCENT)  # the first is on top
    axes.set_xlabel("Importance")
    return figure
