"""Draws the figures of a self-paced run. Each takes `commands` of `metrics.json`."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegdl.report.style import ACCENT, INK, MUTED, SECOND_ACCENT, WIDE, class_colour, new_figure, new_grid, safe_label

_ROW_SECONDS = 100
_ROW_OVERRUN = 0.1  # of a row: so much more is squeezed in, rather than given another
# Heights in the timeline, as multiples of the threshold.
_LOWEST_EVIDENCE = -1
_HIGHEST_EVIDENCE = 2.2
_COMMAND_HEIGHT = 2.45
_TOP = 2.8


def plot_trade_off(commands: dict[str, Any]) -> Figure:
    """Draw the shares of cues right and wrong against the rate of false commands, over all thresholds.

    The curves end where that rate is highest. Dots mark the chosen threshold, and a cross marks chance.
    """
    curve = {key: np.array(values) for key, values in commands["curve"].items()}
    n_points = curve["false_per_minute"].argmax() + 1
    false_rates = curve["false_per_minute"][:n_points]
    chance = commands["chance"]
    figure, axes = new_figure()
    for outcome, colour in (("right", ACCENT), ("wrong", SECOND_ACCENT)):
        if curve[outcome].any():
            axes.plot(false_rates, 100 * curve[outcome][:n_points], color=colour, label=outcome)
            axes.plot(commands["false_per_minute"], 100 * commands[outcome], "o", color=colour, clip_on=False)
    axes.plot(chance["false_per_minute"], 100 * chance["right"], "x", color=INK, label="shifted")
    axes.axvline(commands["budget"], color=MUTED, linestyle="--")
    axes.set(xlabel="False commands for each idle minute", ylabel="Cues (%)", ylim=(0, 100), xlim=(0, None))
    axes.legend(frameon=False, fontsize=8)
    return figure


def _draw_whole_timeline(axes: Any, timeline: dict[str, Any]) -> None:
    times = np.array(timeline["times"])
    colours = {name: class_colour(index) for index, name in enumerate(timeline["classes"])}
    for onset, end, name in timeline["cues"]:
        axes.axvspan(onset, end, color=colours.get(name, MUTED), alpha=0.18, linewidth=0)
    for name, evidence in zip(timeline["classes"], timeline["evidence"], strict=True):
        clipped = np.clip(evidence, _LOWEST_EVIDENCE, _HIGHEST_EVIDENCE)
        label = f" {safe_label(name)}"  # without the space, the legend would skip a name that starts with "_"
        axes.plot(times, clipped, color=colours[name], linewidth=0.9, label=label)
    for time, name, is_on_cue in timeline["commands"]:
        marker = "v" if is_on_cue else "x"
        axes.plot(time, _COMMAND_HEIGHT, marker, color=colours[name])
    axes.axhline(1, color=INK, linestyle="--", linewidth=0.8)


def plot_timeline(commands: dict[str, Any]) -> Figure:
    """Draw each class's evidence over time, with the cues and commands, in rows of up to about 100 seconds."""
    timeline = commands["timeline"]
    start = timeline["times"][0]
    seconds = np.ptp(timeline["times"])
    n_rows = max(1, math.ceil(seconds / _ROW_SECONDS - _ROW_OVERRUN))
    row_seconds = seconds / n_rows
    figure, grid = new_grid(WIDE, 0.9 + 1.1 * n_rows, n_rows, 1, sharey=True)
    for row, axes in enumerate(grid[:, 0]):
        _draw_whole_timeline(axes, timeline)
        visible = (start + row * row_seconds, start + (row + 1) * row_seconds)
        axes.set(xlim=visible, ylim=(_LOWEST_EVIDENCE, _TOP), yticks=[0, 1])
    bottom = grid[-1, 0]
    bottom.set_xlabel(f"Seconds of {safe_label(timeline['name'], 60)}")
    figure.supylabel("Evidence / threshold", fontsize=10)
    figure.legend(*bottom.get_legend_handles_labels(), frameon=False, fontsize=8, loc="outside upper right", ncols=6)
    return figure
