"""Which parts of the motor cortex an imagined movement quiets, by the name of its class."""

import re
from collections.abc import Sequence

import numpy as np

from eegdl.data.electrodes.positions import positions
from eegdl.data.labels.movements import MOVEMENT, REST
from eegdl.errors import EegdlError, listing

# The left hand's area, the right hand's and the feet's: each lies two fifths of the way from C to CP.
_AREAS = (("C4", "CP4"), ("C3", "CP3"), ("Cz", "CPz"))
_BACKWARD = 0.4
_RADIUS = 0.03
_REACH = 0.055  # metres: an area is seen from no farther
_DROPS = {"left": (1, 0, 0), "right": (0, 1, 0), "hands": (0.6, 0.6, 0), "feet": (0, 0, 1), "rest": (0, 0, 0)}
_SHORT = {"l": "left", "lh": "left", "r": "right", "rh": "right", "both": "hands"}
KNOWN = "left, right, hands, feet and rest"


def meaning(name: str) -> str | None:
    """One of `_DROPS`, or `tongue`, whose own area lies too low to be told from a hand's."""
    for tag in (tag.strip().casefold() for tag in name.split("/")):
        words = re.sub(r"^(imagine[d]?|imagery|mi)[ _-]|[ _-](imagine[d]?|imagery|mi)$", "", tag)
        if words in (*REST, "resting", "relaxed", "neutral", "baseline"):
            return "rest"
        if words in _SHORT or words == "tongue":
            return _SHORT.get(words, words)
        if MOVEMENT.fullmatch(words):
            side = re.match(r"left|right", words)
            return "feet" if re.search(r"foot|feet|leg", words) else side[0] if side else "hands"
    return None


def drops(classes: Sequence[str]) -> np.ndarray:
    """(classes, areas): how much each class lowers the power of each area."""
    meanings = [meaning(name) for name in classes]
    if unknown := [name for name, movement in zip(classes, meanings, strict=True) if movement is None]:
        raise EegdlError(
            f"The prior does not know the class {listing(unknown)}; it knows {KNOWN}. Rename them with --events, "
            "such as 1=left,2=right, or choose among them with --classes."
        )
    table = [_DROPS.get(str(movement), _DROPS["rest"]) for movement in meanings]
    if alike := [name for name, row in zip(classes, table, strict=True) if table.count(row) > 1]:
        raise EegdlError(f"The prior cannot tell {listing(alike)} apart. Leave one out with --classes.")
    return np.array(table, np.float32)


def area_filters(channels: Sequence[str], needed: np.ndarray) -> np.ndarray:
    """(areas, channels), of unit length: a Gaussian around each area. needed: marks the areas that must be seen."""
    places = positions(channels)
    filters = np.zeros((len(_AREAS), len(channels)), np.float32)
    if not places:
        raise EegdlError(
            f"The prior does not know where the electrodes {listing(channels, 6)} lie. They need names of the 10-05 "
            "system, such as C3, or those of a whole BioSemi or EGI cap."
        )
    for area, sites in enumerate(_AREAS):
        front, back = positions(sites).values()
        distances = np.linalg.norm(np.array(list(places.values())) - front - _BACKWARD * (back - front), axis=1)
        if needed[area] and distances.min() > _REACH:
            raise EegdlError(f"The prior needs an electrode near {sites[0]}, and there is none in {listing(channels)}.")
        filters[area, list(places)] = np.exp((distances.min() ** 2 - distances**2) / (2 * _RADIUS**2))
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)
