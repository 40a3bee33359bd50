"""Draw the cues of lip-sync imagery."""

from typing import TYPE_CHECKING

from eegdl.data.lips import lip_contours

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_lip_cue(sound: str, progress: float = 1.0) -> "Figure":
    """Draw the lips that cue lip-sync imagery.

    Parameters
    ----------
    sound : {"A", "M"}
        What they say.
    progress : float
        From 0 to 1, for the frames of their movement from rest.

    Returns
    -------
    matplotlib.figure.Figure
        A square without axes.

    Raises
    ------
    EegdlError
        For any other sound or progress.

    References
    ----------
    Naebi and Feng (2023). Performance of lip-sync instead of speech imagery, new combination signals, supplement bond
    graph classifier and deep formula detection. doi:10.20944/preprints202308.0528.v1.

    Examples
    --------
    >>> from eegdl.classical import draw_lip_cue
    >>> draw_lip_cue("A", progress=0.5).savefig("cue.png")
    """
    from matplotlib.figure import Figure

    outer, inner = lip_contours(sound, progress)
    figure = Figure(figsize=(4, 4))
    axes = figure.add_subplot(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.fill_between(*outer, color="#c4515c")
    axes.fill_between(*inner, color="#33141a")
    axes.set_axis_off()
    return figure
