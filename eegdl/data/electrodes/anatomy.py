"""Tells which parts of the motor cortex an imagined movement quiets, by the name of its class."""

import re
from collections.abc import Sequence

import numpy as np

from eegdl.data.electrodes.positions import gaussian_weights, positions
from eegdl.data.labels.movements import MOVEMENT, REST
from eegdl.errors import EegdlError, listing

# The left hand's area, the right hand's and the feet's: each lies two fifths of the way from C to CP.
_AREAS = (("C4", "CP4"), ("C3", "CP3"), ("Cz", "CPz"))
_SHARE_TOWARD_CP = 0.4
_AREA_RADIUS = 0.03  # metres
_REACH = 0.055  # metres: an area is seen from no farther
# How much each movement lowers the power of each of `_AREAS`.
_DROPS = {"left": (1, 0, 0), "right": (0, 1, 0), "hands": (0.6, 0.6, 0), "feet": (0, 0, 1), "rest": (0, 0, 0)}
_ABBREVIATIONS = {"l": "left", "lh": "left", "r": "right", "rh": "right", "both": "hands"}
_REST_WORDS = (*REST, "resting", "relaxed", "neutral", "baseline")
_IMAGERY_AFFIX = re.compile(r"^(imagine[d]?|imagery|mi)[ _-]|[ _-](imagine[d]?|imagery|mi)$")
KNOWN = "left, right, hands, feet and rest"


def _meaning_of_tag(tag: str) -> str | None:
    words = _IMAGERY_AFFIX.sub("", tag.strip().casefold())
    if words in _REST_WORDS:
        return "rest"
    if words in _ABBREVIATIONS:
        return _ABBREVIATIONS[words]
    if words == "tongue":
        return "tongue"
    if not MOVEMENT.fullmatch(words):
        return None
    if re.search(r"foot|feet|leg", words):
        return "feet"
    for side in ("left", "right"):
        if words.startswith(side):
            return side
    return "hands"


def meaning(name: str) -> str | None:
    """Return the movement that a class's name means, or None. Of tags with `/` between them, the first known counts.

    It is a key of `_DROPS`, or `tongue`, whose own area lies too low to be told from a hand's.
    """
    for tag in name.split("/"):
        movement = _meaning_of_tag(tag)
        if movement is not None:
            return movement
    return None


def drops(classes: Sequence[str]) -> np.ndarray:
    """Return (classes, areas): how much each class lowers the power of each area. The tongue counts as rest."""
    movements = [meaning(name) for name in classes]
    unknown = [name for name, movement in zip(classes, movements, strict=True) if movement is None]
    if unknown:
        raise EegdlError(
            f"The prior does not know the class {listing(unknown)}; it knows {KNOWN}. Rename them with --events, "
            "such as 1=left,2=right, or choose among them with --classes."
        )
    table = [_DROPS.get(str(movement), _DROPS["rest"]) for movement in movements]
    alike = [name for name, row in zip(classes, table, strict=True) if table.count(row) > 1]
    if alike:
        raise EegdlError(f"The prior cannot tell {listing(alike)} apart. Leave one out with --classes.")
    return np.array(table, np.float32)


def area_filters(channels: Sequence[str], needed: np.ndarray) -> np.ndarray:
    """Return spatial filters (areas, channels) of unit length: a Gaussian around each area.

    needed: marks the areas that must have an electrode near them.
    """
    places = positions(channels)
    if not places:
        raise EegdlError(
            f"The prior does not know where the electrodes {listing(channels, 6)} lie. They need names of the 10-05 "
            "system, such as C3, or those of a whole BioSemi or EGI cap."
        )
    electrodes = np.array(list(places.values()))
    filters = np.zeros((len(_AREAS), len(channels)), np.float32)
    for area, sites in enumerate(_AREAS):
        front, back = positions(sites).values()
        distances = np.linalg.norm(electrodes - front - _SHARE_TOWARD_CP * (back - front), axis=1)
        if needed[area] and distances.min() > _REACH:
            raise EegdlError(f"The prior needs an electrode near {sites[0]}, and there is none in {listing(channels)}.")
        filters[area, list(places)] = gaussian_weights(distances, _AREA_RADIUS)
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)
