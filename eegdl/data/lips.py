"""Computes the lip contours that cue lip-sync imagery (Naebi and Feng 2023, eq. 1-2).

With w as half the mouth's width, h1 and h2 as the heights of the lower and upper lip, and b as the place of the upper
lip's two peaks:

    lower(x) = h1 * (|x / w|^2.4 - 1)
    upper(x) = h2 * (1 - ((|x| - b) / (w - b))^2)
"""

from typing import NamedTuple

import numpy as np

from eegdl.errors import EegdlError

_LOWER_EXPONENT = 2.4
_PEAK_SHARE = 0.25  # b over w, on the outer edge


class _Mouth(NamedTuple):
    """The shape of a mouth. opening: the share of both heights that lies between the lips."""

    half_width: float
    lower_height: float
    upper_height: float
    opening: float


_AT_REST = _Mouth(0.95, 0.45, 0.35, 0.15)
_SOUNDS = {"A": _Mouth(0.85, 0.85, 0.6, 0.62), "M": _Mouth(1.0, 0.3, 0.26, 0.03)}


class Contour(NamedTuple):
    """The heights of a lower and an upper edge at each `x`, all within -1 to 1."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _contour(half_width: float, lower_height: float, upper_height: float, peak: float, n_points: int) -> Contour:
    x = np.linspace(-half_width, half_width, n_points)
    lower = lower_height * (np.abs(x / half_width) ** _LOWER_EXPONENT - 1)
    upper = upper_height * (1 - ((np.abs(x) - peak) / (half_width - peak)) ** 2)
    return Contour(x, lower, upper)


def lip_contours(sound: str, progress: float = 1.0, n_points: int = 201) -> tuple[Contour, Contour]:
    """Return the outer and the inner edge of lips that say A or M. progress: from 0, at rest, to 1."""
    if sound.upper() not in _SOUNDS or not 0 <= progress <= 1:
        raise EegdlError(f"A lip cue is 'A' or 'M' at a progress from 0 to 1, not {sound!r} at {progress}.")
    blend = (1 - progress) * np.array(_AT_REST) + progress * np.array(_SOUNDS[sound.upper()])
    mouth = _Mouth(*blend)
    peak = _PEAK_SHARE * mouth.half_width
    outer = _contour(mouth.half_width, mouth.lower_height, mouth.upper_height, peak, n_points)
    inner_lower_height = mouth.opening * mouth.lower_height
    inner_upper_height = mouth.opening * mouth.upper_height
    inner = _contour(mouth.half_width, inner_lower_height, inner_upper_height, 0.0, n_points)
    return outer, inner
