"""Draws values at electrodes as a map on the scalp, seen from above with the nose up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.patches import Circle

from eegdl.data.electrodes.positions import scalp_positions
from eegdl.report.style import INK

_FEWEST_CHANNELS = 8
_PIXELS = 60  # along each side
_ELECTRODE_REACH = 0.2  # head radii; the map fades out between this distance from an electrode and twice as far


@dataclass(frozen=True, eq=False)
class Scalp:
    """The electrodes whose places are known.

    rows: their indices among the channels. places: (electrodes, 2), on a head of radius 1.
    spread: (pixels, electrodes), which turns their values into an image of the square from -1 to 1.
    """

    rows: list[int]
    places: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, channels: Sequence[str]) -> "Scalp | None":
        """Return None if there are too few for a map: under 8, or under half of the channels."""
        from scipy.interpolate import RBFInterpolator

        known = scalp_positions(channels)
        if len(known) < max(_FEWEST_CHANNELS, len(channels) / 2):
            return None
        places = np.array(list(known.values()))
        ticks = np.linspace(-1, 1, _PIXELS)
        pixels = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
        spread = RBFInterpolator(places, np.eye(len(places)), kernel="linear", smoothing=1e-3)(pixels)
        nearest_distance = np.linalg.norm(pixels[:, None] - places, axis=-1).min(1, keepdims=True)
        fading = np.clip(2 - nearest_distance / _ELECTRODE_REACH, 0, 1)  # nothing is known far from the electrodes
        return cls(list(known), places, spread * fading)

    def draw(self, axes: Any, values: np.ndarray, limit: float, is_signed: bool = True) -> Any:
        """Draw a value for each channel, and return the image. Its colours end at `limit`."""
        head = axes.add_patch(Circle((0, 0), 1, fill=False, color=INK))
        image = axes.imshow(
            (self.spread @ values[self.rows]).reshape(_PIXELS, _PIXELS),
            origin="lower",
            extent=(-1, 1, -1, 1),
            cmap="RdBu_r" if is_signed else "Purples",
            vmin=-limit if is_signed else 0,
            vmax=limit,
            interpolation="bilinear",
        )
        image.set_clip_path(head)
        axes.plot([-0.12, 0, 0.12], [0.99, 1.12, 0.99], color=INK, linewidth=1)  # the nose
        axes.plot(*self.places.T, ".", color=INK, markersize=2)
        axes.set(xlim=(-1.15, 1.15), ylim=(-1.1, 1.15), xticks=[], yticks=[])
        axes.set_axis_off()
        return image
