"""Where electrodes lie, by their names."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegdl.data.electrodes.channels import lacking, match_channels, standard_name
from eegdl.errors import EegdlError, listing

_CAPS = ("biosemi", "GSN", "EGI", "easycap-M")
_WHOLE_CAP = 0.8
_SPREAD = 0.025  # metres
_FARTHEST = 0.09  # metres


@functools.cache
def _places(name: str = "") -> dict[str, np.ndarray]:
    """Of one of MNE's montages; by default, of the 10-05 system."""
    import mne

    name = name or ("colin27_1005" if "colin27_1005" in mne.channels.get_builtin_montages() else "standard_1005")
    with mne.use_log_level("error"):
        known = mne.channels.make_standard_montage(name)
        info = mne.create_info(known.ch_names, 100.0, "eeg").set_montage(known)
    return {standard_name(channel["ch_name"]): channel["loc"][:3] for channel in info["chs"]}


@functools.cache
def _montage(names: frozenset[str]) -> dict[str, np.ndarray]:
    """Makers number their electrodes alike on caps of all sizes, so only a nearly whole cap is recognised."""
    import mne

    if 2 * len(names & set(_places())) > len(names):
        return _places()
    caps = [_places(name) for name in mne.channels.get_builtin_montages() if name.startswith(_CAPS)]
    whole = [cap for cap in caps if len(names & set(cap)) >= _WHOLE_CAP * len(cap)]
    return max([_places(), *whole], key=lambda cap: (len(names & set(cap)), -len(cap)))


def positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """The place of each row whose name is known, in metres in MNE's head frame."""
    names = [standard_name(channel) for channel in channels]
    places = _montage(frozenset(names))
    return {row: places[name] for row, name in enumerate(names) if name in places}


def scalp_positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """Each known electrode's place on a flat head of radius 1, to the right and to the front.

    Its distance from the middle grows with its angle from the vertex, so that T7, T8, Fpz and Oz lie at 0.8.
    """
    ring = np.array(list(positions(["T7", "T8", "Fpz", "Oz"]).values()))
    vertex = positions(["Cz"])[0]
    centre = np.r_[vertex[:2], ring[:, 2].mean()]
    half_axes = np.r_[np.ptp(ring, axis=0)[:2] / 2, vertex[2] - centre[2]]
    places = {}
    for row, position in positions(channels).items():
        right, front, up = (position - centre) / half_axes
        outward = np.hypot(right, front)
        radius = 0.8 * np.arctan2(outward, up) / (np.pi / 2)
        places[row] = radius * np.array([right, front]) / (outward + 1e-12)
    return places


def interpolation(wanted: Sequence[str], present: Sequence[str]) -> np.ndarray:
    """(wanted, present), for whitened signals: a missing electrode is a mix of its nearest, with their variance."""
    matrix = np.zeros((len(wanted), len(present)), np.float32)
    missing = lacking(wanted, present)
    targets = positions(wanted)
    sources = positions(present)
    nearest = []
    for row, name in enumerate(wanted):
        if name not in missing:
            matrix[row, match_channels([name], present)] = 1
            nearest.append(0.0)
        elif row in targets and sources:
            distances = np.linalg.norm(np.array(list(sources.values())) - targets[row], axis=1)
            matrix[row, list(sources)] = np.exp((distances.min() ** 2 - distances**2) / (2 * _SPREAD**2))
            nearest.append(distances.min())
        else:
            raise EegdlError(
                f"Missing channel {listing(missing)}, and only electrodes of the 10-05 system can be interpolated. "
                f"The data has {listing(present, 70)}."
            )
    if np.median(nearest) > _FARTHEST:
        raise EegdlError(f"Missing channel {listing(missing)}: {listing(present, 70)} lie too far off to stand in.")
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def channel_info(channels: Sequence[str]) -> list[dict[str, Any]]:
    """As MNE's `info["chs"]`. An unknown electrode's place is NaN, as it is there."""
    import mne

    described = mne.create_info(len(channels), 100.0, "eeg")["chs"]
    places = positions(channels)
    for row, entry in enumerate(described):
        entry["ch_name"] = channels[row]
        if row in places:
            entry["loc"][:] = np.r_[places[row], np.zeros(9)]
    return [dict(entry) for entry in described]
