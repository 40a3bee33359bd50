"""Figures of a self-paced run. Each takes `commands` of `metrics.json`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegdl.report.style import ACCENT, CLASS_COLOURS, INK, MUTED, new_figure, plain

_ROW_SECONDS = 100


def plot_trade_off(commands: dict[str, Any]) -> Figure:
    curve = {key: np.array(values) for key, values in commands["curve"].items()}
    false = curve["false_per_minute"][: curve["false_per_minute"].argmax() + 1]
    figure, ((axes,),) = new_figure(4.8, 3.2)
    for key, colour in (("right", ACCENT), ("wrong", CLASS_COLOURS[1])):
        if curve[key].any():
            axes.plot(false, 100 * curve[key][: len(false)], color=colour, label=key)
            axes.plot(commands["false_per_minute"], 100 * commands[key], "o", color=colour, clip_on=False)
    axes.plot(
        commands["chance"]["false_per_minute"], 100 * commands["chance"]["right"], "x", color=INK, label="shifted"
    )
    axes.axvline(commands["budget"], color=MUTED, linestyle="--")
    axes.set(xlabel="False commands for each idle minute", ylabel="Cues (%)", ylim=(0, 100), xlim=(0, None))
    axes.legend(frameon=False, fontsize=8)
    return figure


def plot_timeline(commands: dict[str, Any]) -> Figure:
    timeline = commands["timeline"]
    times = np.array(timeline["times"])
    names = timeline["classes"]
    colours = {name: CLASS_COLOURS[k % len(CLASS_COLOURS)] for k, name in enumerate(names)}
    rows = max(1, int(np.ceil(np.ptp(times) / _ROW_SECONDS - 0.1)))
    figure, grid = new_figure(9.6, 0.9 + 1.1 * rows, rows, sharey=True)
    for row, axes in enumerate(grid[:, 0]):
        for onset, end, name in timeline["cues"]:
            axes.axvspan(onset, end, color=colours.get(name, MUTED), alpha=0.18, linewidth=0)
        for name, evidence in zip(names, timeline["evidence"], strict=True):
            axes.plot(times, np.clip(evidence, -1, 2.2), color=colours[name], linewidth=0.9, label=f" {plain(name)}")
        for time, name, on_cue in timeline["commands"]:
            axes.plot(time, 2.45, "v" if on_cue else "x", color=colours[name])
        axes.axhline(1, color=INK, linestyle="--", linewidth=0.8)
        span = np.ptp(times) / rows
        axes.set(xlim=(times[0] + row * span, times[0] + (row + 1) * span), ylim=(-1, 2.8), yticks=[0, 1])
    axes.set_xlabel(f"Seconds of {plain(timeline['name'], 60)}")
    figure.supylabel("Evidence / threshold", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, fontsize=8, loc="outside upper right", ncols=6)
    return figure
