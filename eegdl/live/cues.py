"""Gives each class's cue its picture. All stay in the middle, as an arrow to one side draws the eyes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegdl.data.electrodes.anatomy import meaning
from eegdl.data.lips import lip_contours


class Cue(NamedTuple):
    """What is shown for a class. A name without a picture has neither an outline nor a drawing.

    outline: an SVG path within -50 to 50. drawing: lines for a terminal.
    """

    name: str
    outline: str = ""
    drawing: tuple[str, ...] = ()


class _Picture(NamedTuple):
    outline: str
    drawing: tuple[str, ...]


def _lips_outline(sound: str) -> str:
    """Return the SVG path of lips that say A or M: their outer edge, and then their inner one."""
    paths = []
    for x, lower, upper in lip_contours(sound, n_points=41):
        # Along the upper lip, and back along the lower one. In SVG, y points down.
        svg_x = 50 * np.r_[x, x[::-1]]
        svg_y = -50 * np.r_[upper, lower[::-1]]
        points = [f"{right:.1f} {down:.1f}" for right, down in zip(svg_x, svg_y, strict=True)]
        paths.append("M" + "L".join(points) + "Z")
    return "".join(paths)


_PICTURES = {
    "left": _Picture(
        "M-40 0L-6-30V-11H40V11H-6V30Z",
        (
            "    ##        ",
            "  ############",
            "##############",
            "  ############",
            "    ##        ",
        ),
    ),
    "right": _Picture(
        "M40 0L6-30V-11H-40V11H6V30Z",
        (
            "        ##    ",
            "############  ",
            "##############",
            "############  ",
            "        ##    ",
        ),
    ),
    "feet": _Picture(
        "M0 40L-30 6H-11V-40H11V6H30Z",
        (
            "   ####   ",
            "   ####   ",
            "##########",
            "  ######  ",
            "    ##    ",
        ),
    ),
    "tongue": _Picture(
        "M0-40L-30-6H-11V40H11V-6H30Z",
        (
            "    ##    ",
            "  ######  ",
            "##########",
            "   ####   ",
            "   ####   ",
        ),
    ),
    "hands": _Picture(
        "M-48 0L-20-27V-10H20V-27L48 0L20 27V10H-20V27Z",
        (
            "    ##      ##    ",
            "  ##############  ",
            "##################",
            "  ##############  ",
            "    ##      ##    ",
        ),
    ),
    "rest": _Picture(
        "M-32 0A32 32 0 1 0 32 0A32 32 0 1 0-32 0M-21 0A21 21 0 1 0 21 0A21 21 0 1 0-21 0",
        (
            "   ######   ",
            " ##      ## ",
            "##        ##",
            " ##      ## ",
            "   ######   ",
        ),
    ),
    "lips-a": _Picture(
        _lips_outline("A"),
        (
            "   ####  ####   ",
            " ##    ##    ## ",
            "##            ##",
            " ###        ### ",
            "    ########    ",
        ),
    ),
    "lips-m": _Picture(
        _lips_outline("M"),
        (
            "                    ",
            "    #####  #####    ",
            "##----------------##",
            "    ############    ",
            "                    ",
        ),
    ),
}


def _picture_key(name: str, classes: Sequence[str]) -> str | None:
    """Return a class's key in `_PICTURES`, if it has one. A bare A or M is a lip shape only beside the other."""
    lowered = name.lower()
    lip_shape = re.fullmatch(r"lips?[ _-]?([am])", lowered)
    if lip_shape:
        return f"lips-{lip_shape[1]}"
    has_both_sounds = {"a", "m"} <= {other.lower() for other in classes}
    if lowered in ("a", "m") and has_both_sounds:
        return f"lips-{lowered}"
    return meaning(name)


def cues_of(classes: Sequence[str]) -> dict[str, Cue]:
    """Return each class's cue. Classes that would share a picture, as the two feet do, are shown by name alone."""
    keys = [_picture_key(name, classes) for name in classes]
    cues = {}
    for name, key in zip(classes, keys, strict=True):
        if key and keys.count(key) == 1:
            picture = _PICTURES[key]
            cues[name] = Cue(name, picture.outline, picture.drawing)
        else:
            cues[name] = Cue(name)
    return cues
