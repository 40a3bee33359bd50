"""Drawing the cues of lip-sync imagery."""

from typing import TYPE_CHECKING

from eegdl.data.lips import lip_contours

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_lip_cue(sound: str, progress: float = 1.0) -> "Figure":
    """Draw lips that say "A" or "M". `progress` from 0 to 1 gives the frames of their movement from rest."""
    from matplotlib.figure import Figure

    outer, inner = lip_contours(sound, progress)
    figure = Figure(figsize=(4, 4))
    axes = figure.add_subplot(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.fill_between(*outer, color="#c4515c")
    axes.fill_between(*inner, color="#33141a")
    axes.set_axis_off()
    return figure
