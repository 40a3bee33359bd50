"""The lip-contour cues of lip-sync imagery (Naebi and Feng 2023, eq. 1-2)."""

from typing import TYPE_CHECKING

import numpy as np

from eegdl.errors import EegdlError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# half the mouth's width, the heights of the lower and upper lip, and the share of both that is open
_SHAPES = {"A": (0.85, 0.85, 0.6, 0.62), "M": (1.0, 0.3, 0.26, 0.03)}


def lip_contour(x: np.ndarray, width: float, lower: float, upper: float, bow: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper lip's height at `x`; the upper one peaks at `bow` to each side."""
    return lower * ((x / width) ** 2) ** 1.2 - lower, upper - upper * ((np.abs(x) - bow) / (width - bow)) ** 2


def draw_lip_cue(sound: str, progress: float = 1.0) -> "Figure":
    """Draw lips that say "A" or "M". `progress` from 0 to 1 gives the frames of their movement from rest."""
    from matplotlib.figure import Figure

    if sound.upper() not in _SHAPES or not 0 <= progress <= 1:
        raise EegdlError(f"A lip cue is 'A' or 'M' at a progress from 0 to 1, not {sound!r} at {progress}.")
    rest = np.array([0.95, 0.45, 0.35, 0.15])
    width, lower, upper, opening = rest + progress * (np.array(_SHAPES[sound.upper()]) - rest)
    x = np.linspace(-width, width, 201)
    figure = Figure(figsize=(4, 4))
    axes = figure.add_subplot(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.fill_between(x, *lip_contour(x, width, lower, upper, 0.25 * width), color="#c4515c")
    axes.fill_between(x, *lip_contour(x, width, opening * lower, opening * upper, 0.0), color="#33141a")
    axes.set_axis_off()
    return figure
