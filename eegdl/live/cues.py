"""What each class's cue looks like. All stay in the middle, as an arrow to one side draws the eyes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegdl.data.electrodes.anatomy import meaning
from eegdl.data.lips import lip_contours


class Cue(NamedTuple):
    """outline: an SVG path within -50 to 50. drawing: lines for a terminal. A name without a picture has neither."""

    name: str
    outline: str = ""
    drawing: tuple[str, ...] = ()


def _lips(sound: str) -> str:
    paths = []
    for x, lower, upper in lip_contours(sound, n_points=41):
        points = zip(np.r_[x, x[::-1]], np.r_[upper, lower[::-1]], strict=True)
        paths.append("M" + "L".join(f"{50 * right:.1f} {-50 * up:.1f}" for right, up in points) + "Z")
    return "".join(paths)


def _drawing(text: str) -> tuple[str, ...]:
    return tuple(text.split("|"))


_PICTURES = {
    "left": (
        "M-40 0L-6-30V-11H40V11H-6V30Z",
        _drawing("    ##        |  ############|##############|  ############|    ##        "),
    ),
    "right": (
        "M40 0L6-30V-11H-40V11H6V30Z",
        _drawing("        ##    |############  |##############|############  |        ##    "),
    ),
    "feet": (
        "M0 40L-30 6H-11V-40H11V6H30Z",
        _drawing("   ####   |   ####   |##########|  ######  |    ##    "),
    ),
    "tongue": (
        "M0-40L-30-6H-11V40H11V-6H30Z",
        _drawing("    ##    |  ######  |##########|   ####   |   ####   "),
    ),
    "hands": (
        "M-48 0L-20-27V-10H20V-27L48 0L20 27V10H-20V27Z",
        _drawing("    ##      ##    |  ##############  |##################|  ##############  |    ##      ##    "),
    ),
    "rest": (
        "M-32 0A32 32 0 1 0 32 0A32 32 0 1 0-32 0M-21 0A21 21 0 1 0 21 0A21 21 0 1 0-21 0",
        _drawing("   ######   | ##      ## |##        ##| ##      ## |   ######   "),
    ),
    "lips-a": (
        _lips("A"),
        _drawing("   ####  ####   | ##    ##    ## |##            ##| ###        ### |    ########    "),
    ),
    "lips-m": (
        _lips("M"),
        _drawing(
            "                    |    #####  #####    |##----------------##|    ############    |                    "
        ),
    ),
}


def _picture_of(name: str, classes: Sequence[str]) -> str | None:
    """A bare A or M is a lip shape only beside the other."""
    if shape := re.fullmatch(r"lips?[ _-]?([am])", name.lower()):
        return f"lips-{shape[1]}"
    if name.lower() in ("a", "m") and {"a", "m"} <= {other.lower() for other in classes}:
        return f"lips-{name.lower()}"
    return meaning(name)


def cues_of(classes: Sequence[str]) -> dict[str, Cue]:
    """Classes that would share a picture, as the left and the right foot do, are shown by name alone."""
    pictures = [_picture_of(name, classes) for name in classes]
    return {
        name: Cue(name, *_PICTURES[picture]) if picture and pictures.count(picture) == 1 else Cue(name)
        for name, picture in zip(classes, pictures, strict=True)
    }
