"""Draws several models' scores by subject."""

import numpy as np
from matplotlib.figure import Figure

from eegdl.data.opening.file_search import natural_key
from eegdl.metrics.scores import interval_of_the_mean
from eegdl.report.style import MUTED, WIDE, class_colour, new_figure, safe_label

_MARKERS = "osD^vPX"  # one more than there are colours, so that no two of the first 42 models look alike
_MOST_LABELS = 50
_MOST_HORIZONTAL_CHARACTERS = 80  # of all subjects' names together
_LONGEST_NAME = 60


def plot_subjects(shares: dict[str, dict[str, float]], chance: float | None, score: str) -> Figure:
    """Draw a mark for each model and subject, and then each model's mean. shares: by model, and then by subject."""
    subjects = sorted({subject for own in shares.values() for subject in own}, key=natural_key)
    place_of_the_mean = len(subjects) + max(0.5, 0.03 * len(subjects))
    figure, axes = new_figure(WIDE, 3.4 + 0.1 * len(shares))
    for number, (name, own) in enumerate(shares.items()):
        offset = 0.7 * ((number + 0.5) / len(shares) - 0.5)
        style = {"color": class_colour(number), "marker": _MARKERS[number % len(_MARKERS)], "markersize": 5}
        places = [subjects.index(subject) + offset for subject in own]
        percents = 100 * np.array(list(own.values()))
        # Without the space, the legend would skip a name that starts with "_".
        axes.plot(places, percents, linestyle="", clip_on=False, label=f" {safe_label(name, _LONGEST_NAME)}", **style)
        place = place_of_the_mean + offset * max(1, 0.05 * len(subjects))
        low, high = 100 * np.array(interval_of_the_mean(list(own.values())) or [np.nan, np.nan])
        axes.vlines(place, low, high, color=style["color"], alpha=0.5, linewidth=2)
        axes.plot(place, percents.mean(), **style)
    for place in range(1, len(subjects), 2):
        axes.axvspan(place - 0.5, place + 0.5, color=MUTED, alpha=0.1, linewidth=0)
    if chance:
        axes.axhline(100 * chance, color=MUTED, linestyle="--")

    labelled = range(0, len(subjects), -(-len(subjects) // _MOST_LABELS))
    labels = [safe_label(subjects[place], 14) for place in labelled]
    is_crowded = sum(map(len, labels)) > _MOST_HORIZONTAL_CHARACTERS
    axes.set_xticks([*labelled, place_of_the_mean], [*labels, "Mean"], rotation=90 if is_crowded else 0)
    axes.set(xlabel="Subject", ylabel=f"{score} (%)", ylim=(None, 100))
    figure.legend(frameon=False, fontsize=8, loc="outside lower center", ncols=min(3, len(shares)))
    return figure
