"""Figures of scores and of training. Each takes a part of `metrics.json` or `findings.json`."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegdl.report.style import ACCENT, CLASS_COLOURS, INK, MUTED, new_figure, plain


def plot_confusion(metrics: dict[str, Any]) -> Figure:
    counts, names = np.array(metrics["confusion"]), [plain(name, 14) for name in metrics["classes"]]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    figure, ((axes,),) = new_figure(4.8, 3.2)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        axes.text(column, row, count, ha="center", va="center", color="white" if shares[row, column] > 0.55 else INK)
    axes.set_xticks(range(len(names)), names, rotation=30 if sum(map(len, names)) > 22 else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True")
    return figure


def plot_scores(scores: dict[str, dict[str, Any]], chance: float | None = None) -> Figure:
    """scores: a name (of a subject, fold, model or run) to its `accuracy` and `interval`."""
    accuracy = 100 * np.array([entry["accuracy"] for entry in scores.values()])
    low, high = 100 * np.array([entry["interval"] for entry in scores.values()]).T
    figure, ((axes,),) = new_figure(4.8, max(2.2, 0.8 + 0.22 * len(scores)))
    axes.hlines(range(len(scores)), low, high, color=ACCENT, alpha=0.5, linewidth=3)
    axes.plot(accuracy, range(len(scores)), "o", color=ACCENT, clip_on=False)
    if chance:
        axes.axvline(100 * chance, color=MUTED, linestyle="--")
    axes.set_yticks(range(len(scores)), [plain(name) for name in scores])
    axes.set(xlim=(0, 100), ylim=(len(scores) - 0.5, -0.5), xlabel="Accuracy (%), with its 95% interval")
    return figure


def plot_calibration(curves: dict[str, list[dict[str, Any]]]) -> Figure:
    """curves: a model's name to its `calibration`."""
    figure, ((axes,),) = new_figure(4.8, 3.2)
    for colour, (name, curve) in zip(cycle(CLASS_COLOURS), curves.items(), strict=False):
        places, (low, high) = range(len(curve)), 100 * np.array([point["interval"] for point in curve]).T
        people = 100 * np.array([list(point["per_subject"].values()) for point in curve])
        if len(curves) == 1 and people.shape[1] > 1:
            axes.plot(places, people, color=MUTED, linewidth=0.6, alpha=0.6)
        axes.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(places, [100 * point["accuracy"] for point in curve], "o-", color=colour, label=plain(name))
    axes.axhline(100 * curve[-1]["chance"], color=MUTED, linestyle="--")
    axes.set_xticks(places, [point["per_class"] for point in curve])
    axes.set(xlabel="Training trials of each class", ylabel="Accuracy (%)")
    if len(curves) > 1:
        axes.legend(frameon=False, fontsize=8)
    return figure


def plot_timing(timing: dict[str, Any]) -> Figure:
    figure, ((axes,),) = new_figure(4.8, 3.2)
    axes.axvspan(*timing["window"], color=ACCENT, alpha=0.12, linewidth=0)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.axhline(100 * timing["chance"], color=MUTED, linestyle="--")
    axes.plot(timing["times"], 100 * np.array(timing["accuracy"]), ".-", color=ACCENT, clip_on=False)
    axes.set(xlabel="Seconds after the cue", ylabel="Balanced accuracy (%)", ylim=(0, 100))
    return figure


def plot_learning(history: list[dict[str, float]]) -> Figure:
    figure, ((left, right),) = new_figure(4.8, 3.2, 1, 2)
    epochs = [row["epoch"] for row in history]
    left.plot(epochs, [row["loss"] for row in history], ".-", color=ACCENT, label="training")
    right.plot(epochs, [100 * row["accuracy"] for row in history], ".-", color=ACCENT)
    if "val_loss" in history[0]:
        left.plot(epochs, [row["val_loss"] for row in history], ".-", color=CLASS_COLOURS[1], label="validation")
        right.plot(epochs, [100 * row["val_accuracy"] for row in history], ".-", color=CLASS_COLOURS[1])
        left.legend(frameon=False, fontsize=8)
    left.set(xlabel="Epoch", ylabel="Loss")
    right.set(xlabel="Epoch", ylabel="Accuracy (%)")
    return figure


def plot_bands(bands: dict[str, Any]) -> Figure:
    figure, ((axes,),) = new_figure(4.8, 3.2)
    for shift, (key, colour) in zip((-0.15, 0.15), (("start", MUTED), ("learned", ACCENT)), strict=True):
        low, high = np.array(bands[key]).T
        axes.hlines(np.arange(len(low)) + shift, low, high, color=colour, linewidth=6, label=key)
    axes.set(xlabel="Hz", yticks=[])
    axes.legend(frameon=False, loc="lower right")
    return figure


def plot_information(information: dict[str, Any]) -> Figure:
    values = np.array(information["values"])  # (betas, gammas, bands)
    bands, gammas = information["bands"], information["gammas"]
    rows = [f"{low:g}-{high:g} Hz" for low, high in bands]
    figure, ((axes,),) = new_figure(4.8, 3.2)
    image = axes.imshow(values.reshape(-1, len(bands)).T, cmap="Blues", aspect="auto", vmin=0)
    if len(information["betas"]) > 1:
        ticks = np.arange(len(values)) * len(gammas) + (len(gammas) - 1) / 2
        axes.set_xticks(ticks, [f"β {beta:g}" for beta in information["betas"]])
        axes.vlines(ticks[1:] - len(gammas) / 2, -0.5, len(bands) - 0.5, color="white", linewidth=3)
        axes.set_xlabel(f"Within each β, gamma from {gammas[0]:g} to {gammas[-1]:g}")
    else:
        axes.set_xticks(range(len(gammas)), [f"{gamma:g}" for gamma in gammas])
        axes.set_xlabel(f"Gamma, at β {information['betas'][0]:g}")
    axes.set_yticks(range(0, len(rows), -(-len(rows) // 12)), rows[:: -(-len(rows) // 12)])
    figure.colorbar(image, label="nats")
    return figure


def plot_quality(quality: dict[str, Any]) -> Figure:
    figure, ((axes,),) = new_figure(4.8, 3.2)
    axes.hist(quality["values"], bins=30, color=ACCENT)
    axes.axvline(quality["threshold"], color=INK, linestyle="--")
    axes.set(xlabel="Quality", ylabel="Pool trials")
    return figure


def plot_tuning(tuning: dict[str, Any]) -> Figure:
    figure, ((axes,),) = new_figure(4.8, 3.2)
    done = np.array([(row["trial"], row["value"]) for row in tuning["history"] if row["state"] == "complete"])
    pruned = np.array([(row["trial"], row["value"]) for row in tuning["history"] if row["state"] == "pruned"])
    if len(pruned):
        axes.plot(*pruned.T, "x", color=MUTED, label="pruned early")
    axes.plot(*done.T, "o", color=ACCENT, label="complete")
    axes.step(done[:, 0], np.maximum.accumulate(done[:, 1]), where="post", color=CLASS_COLOURS[1], label="best so far")
    axes.set(xlabel="Trial", ylabel=f"{plain(tuning.get('value', '1 - Brier score'))}, inner folds")
    axes.legend(frameon=False, fontsize=8)
    return figure


def plot_importances(importances: dict[str, float]) -> Figure:
    figure, ((axes,),) = new_figure(4.8, 3.2)
    names = [plain(key.removeprefix("voters."), 30) for key in importances]
    axes.barh(names[::-1], list(importances.values())[::-1], color=ACCENT)
    axes.set_xlabel("Importance")
    return figure
