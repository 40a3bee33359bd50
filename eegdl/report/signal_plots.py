"""Figures of the signal: scalp patterns and changes in power. Each takes a part of `findings.json`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from eegdl.data.electrodes.positions import scalp_positions
from eegdl.report.style import CLASS_COLOURS, INK, MUTED, new_figure, plain

_FEWEST_FOR_MAP = 8
_MOST_FILE_LINES = 100


def _scalp_map(axes: Any, places: np.ndarray, values: np.ndarray) -> None:
    from scipy.interpolate import RBFInterpolator

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 60)] * 2), -1).reshape(-1, 2)
    field = RBFInterpolator(places, values, kernel="linear", smoothing=1e-3)(grid)
    nearest = np.linalg.norm(grid[:, None] - places, axis=-1).min(1)
    field *= np.clip(2 - nearest / 0.2, 0, 1)  # nothing is known far from the electrodes
    head = axes.add_patch(Circle((0, 0), 1, fill=False, color=INK))
    image = axes.imshow(
        field.reshape(60, 60),
        origin="lower",
        extent=(-1, 1, -1, 1),
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        interpolation="bilinear",
    )
    image.set_clip_path(head)
    axes.plot([-0.12, 0, 0.12], [0.99, 1.12, 0.99], color=INK, linewidth=1)
    axes.plot(*places.T, ".", color=INK, markersize=2)
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.1, 1.15))
    axes.set_axis_off()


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
    classes = dict(list(patterns["classes"].items())[:8])
    places = scalp_positions(channels)
    rows = -(-len(classes) // 2)
    figure, grid = new_figure(4.8, max(3.2, 2.2 * rows), rows, 2)
    for axes in grid.flat[len(classes) :]:
        axes.set_axis_off()
    for axes, (name, values) in zip(grid.flat, classes.items(), strict=False):
        if len(places) >= max(_FEWEST_FOR_MAP, len(channels) / 2):
            _scalp_map(axes, np.array(list(places.values())), np.array(values)[list(places)])
        else:
            strongest = np.sort(np.argsort(-np.abs(values))[:12])
            axes.barh(
                [plain(channels[i], 14) for i in strongest][::-1],
                np.array(values)[strongest][::-1],
                color=CLASS_COLOURS[0],
            )
        axes.set_title(f"{plain(name, 14)}: peak at {plain(channels[np.abs(values).argmax()], 10)}", fontsize=10)
    return figure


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
    counts = quality["counts"]
    n_trials = sum(part["n_trials"] for part in counts)
    figure, ((axes,),) = new_figure(9.6, min(9.0, 1.5 + 0.16 * len(channels)))
    extent = (-0.5, n_trials - 0.5, len(channels) - 0.5, -0.5)
    image = axes.imshow(
        quality["decibels"], aspect="auto", extent=extent, cmap="RdBu_r", vmin=-20, vmax=20, interpolation="nearest"
    )
    width = n_trials / len(quality["unused"])
    rows, columns = np.nonzero(quality["failed"])
    axes.plot(
        (columns + 0.5) * width - 0.5, rows, "o", color="white", markeredgecolor=INK, markersize=3, markeredgewidth=0.5
    )
    unused = (np.flatnonzero(quality["unused"]) + 0.5) * width - 0.5
    axes.plot(
        unused,
        np.full(len(unused), 1.02),
        "v",
        color=INK,
        markersize=4,
        clip_on=False,
        transform=axes.get_xaxis_transform(),
    )
    for start in quality["file_starts"][:_MOST_FILE_LINES]:
        axes.axvline(start - 0.5, color=MUTED, linewidth=0.6)
    if len(counts) > 1:
        axes.axvline(counts[0]["n_trials"] - 0.5, color=INK, linewidth=1.5)
    named = range(0, len(channels), -(-len(channels) // 64))
    axes.set_yticks(named, [plain(channels[row], 10) for row in named], fontsize=8 if len(channels) < 40 else 6.5)
    axes.set_xlabel("Trials in order" + ("; the test trials follow the black line" if len(counts) > 1 else ""))
    figure.colorbar(image, ax=axes, label="dB over its median", aspect=30)
    return figure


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
    figure, (row,) = new_figure(9.6, 3.3, 1, len(changes["channels"]), sharey=True)
    for k, (axes, channel) in enumerate(zip(row, changes["channels"], strict=True)):
        for i, (name, entry) in enumerate(changes["classes"].items()):
            times = np.linspace(changes["window"][0], changes["window"][1], len(entry["erd"][k]))
            axes.plot(times, entry["erd"][k], color=CLASS_COLOURS[i % len(CLASS_COLOURS)], label=f" {plain(name, 12)}")
        alphas = [entry["alpha"][k] for entry in changes["classes"].values()][:6]
        shown = ", ".join("-" if alpha is None else f"{alpha:.2f}" for alpha in alphas)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.set_title(f"{plain(channel)} (alpha {shown})", fontsize=10)
        axes.set_xlabel("Seconds after the cue")
    figure.legend(*row[0].get_legend_handles_labels(), frameon=False, fontsize=9, loc="outside lower center", ncols=6)
    row[0].set_ylabel("8-30 Hz power change (%)")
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
    classes = dict(list(changes["classes"].items())[:6])
    channels = changes["channels"]
    figure, grid = new_figure(9.6, 0.8 + 1.4 * len(classes), len(classes), len(channels), sharex=True, sharey=True)
    limit = max(1.0, float(np.quantile(np.abs([entry["ersp"] for entry in classes.values()]), 0.98)))
    extent = (*changes["window"], changes["frequencies"][0], changes["frequencies"][-1])
    for row, (name, entry) in zip(grid, classes.items(), strict=True):
        for axes, values in zip(row, entry["ersp"], strict=True):
            image = axes.imshow(
                values,
                origin="lower",
                aspect="auto",
                extent=extent,
                cmap="RdBu_r",
                vmin=-limit,
                vmax=limit,
                interpolation="bilinear",
            )
        row[0].set_ylabel(f"{plain(name, 14)}\nHz")
    for top, bottom, channel in zip(grid[0], grid[-1], channels, strict=True):
        top.set_title(plain(channel))
        bottom.set_xlabel("Seconds after the cue")
    figure.colorbar(image, ax=grid, label="dB", aspect=30)
    return figure
