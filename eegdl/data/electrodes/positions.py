"""Tells where electrodes lie from their names, and interpolates between them."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegdl.data.electrodes.channels import LISTED_CHANNELS, lacking, match_channels, standard_name
from eegdl.errors import EegdlError, listing

_CAP_PREFIXES = ("biosemi", "GSN", "EGI", "easycap-M")  # of the names of MNE's montages
_WHOLE_CAP_SHARE = 0.8  # of a cap's electrodes
_INTERPOLATION_WIDTH = 0.025  # metres
_FARTHEST_STAND_IN = 0.09  # metres, from the median wanted electrode to its nearest present one
_RING_RADIUS = 0.8  # of T7, T8, Fpz and Oz on the flat head
_ANY_SFREQ = 100.0  # MNE's `Info` needs a rate


@functools.cache
def _montage(name: str = "") -> dict[str, np.ndarray]:
    """Return each electrode's place in one of MNE's montages; by default, in the 10-05 system."""
    import mne

    if not name:
        name = "standard_1005"
        if "colin27_1005" in mne.channels.get_builtin_montages():
            name = "colin27_1005"
    with mne.use_log_level("error"):
        montage = mne.channels.make_standard_montage(name)
        info = mne.create_info(montage.ch_names, _ANY_SFREQ, "eeg").set_montage(montage)
    return {standard_name(channel["ch_name"]): channel["loc"][:3] for channel in info["chs"]}


@functools.cache
def _best_montage(names: frozenset[str]) -> dict[str, np.ndarray]:
    """Return the 10-05 system if it has most of the names, or else the smallest montage that has the most of them.

    Makers number their electrodes alike on caps of all sizes, so only a nearly whole cap is recognised.
    """
    import mne

    def n_known(montage: dict[str, np.ndarray]) -> int:
        return len(names & set(montage))

    ten_five = _montage()
    if 2 * n_known(ten_five) > len(names):
        return ten_five
    caps = [_montage(name) for name in mne.channels.get_builtin_montages() if name.startswith(_CAP_PREFIXES)]
    whole_caps = [cap for cap in caps if n_known(cap) >= _WHOLE_CAP_SHARE * len(cap)]
    return max([ten_five, *whole_caps], key=lambda montage: (n_known(montage), -len(montage)))


def positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """Return the place (x, y, z) of each row whose name is known, in metres in MNE's head frame."""
    names = [standard_name(channel) for channel in channels]
    montage = _best_montage(frozenset(names))
    return {row: montage[name] for row, name in enumerate(names) if name in montage}


def scalp_positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """Return each known electrode's place on a flat head of radius 1, to the right and to the front.

    Its distance from the middle is 0.8 * angle / 90 degrees, with the angle taken from the vertex of an ellipsoid
    through Cz, T7, T8, Fpz and Oz. So the last four lie at 0.8.
    """
    ring = np.array(list(positions(["T7", "T8", "Fpz", "Oz"]).values()))
    vertex = positions(["Cz"])[0]
    centre = np.r_[vertex[:2], ring[:, 2].mean()]
    half_axes = np.r_[np.ptp(ring, axis=0)[:2] / 2, vertex[2] - centre[2]]
    places = {}
    for row, position in positions(channels).items():
        right, front, up = (position - centre) / half_axes
        outward = np.hypot(right, front)
        radius = _RING_RADIUS * np.arctan2(outward, up) / (np.pi / 2)
        places[row] = radius * np.array([right, front]) / (outward + 1e-12)
    return places


def gaussian_weights(distances: np.ndarray, width: float) -> np.ndarray:
    """Return exp(-d^2 / (2 * width^2)) for each distance d, scaled so that the nearest gets 1."""
    return np.exp((distances.min() ** 2 - distances**2) / (2 * width**2))


def interpolation(wanted: Sequence[str], present: Sequence[str]) -> np.ndarray:
    """Return the matrix (wanted, present) that makes the wanted channels from the present ones.

    A missing electrode is a mix of its nearest. Each row has unit length, so whitened signals keep their variance.
    """
    matrix = np.zeros((len(wanted), len(present)), np.float32)
    missing = lacking(wanted, present)
    wanted_places = positions(wanted)
    present_places = positions(present)
    nearest_distances = []
    for row, name in enumerate(wanted):
        if name not in missing:
            matrix[row, match_channels([name], present)] = 1
            nearest_distances.append(0.0)
        elif row in wanted_places and present_places:
            distances = np.linalg.norm(np.array(list(present_places.values())) - wanted_places[row], axis=1)
            matrix[row, list(present_places)] = gaussian_weights(distances, _INTERPOLATION_WIDTH)
            nearest_distances.append(distances.min())
        else:
            raise EegdlError(
                f"Missing channel {listing(missing)}, and only electrodes of the 10-05 system can be interpolated. "
                f"The data has {listing(present, LISTED_CHANNELS)}."
            )
    if np.median(nearest_distances) > _FARTHEST_STAND_IN:
        raise EegdlError(
            f"Missing channel {listing(missing)}: {listing(present, LISTED_CHANNELS)} lie too far off to stand in."
        )
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def channel_info(channels: Sequence[str]) -> list[dict[str, Any]]:
    """Return the channels as in MNE's `info["chs"]`. An unknown electrode's place is NaN, as it is there."""
    import mne

    entries = mne.create_info(len(channels), _ANY_SFREQ, "eeg")["chs"]
    places = positions(channels)
    for row, entry in enumerate(entries):
        entry["ch_name"] = channels[row]
        if row in places:
            entry["loc"][:3] = places[row]
            entry["loc"][3:] = 0
    return [dict(entry) for entry in entries]
