"""Where electrodes lie, by their names."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegdl.data.channels import standard_name


@functools.cache
def _places() -> dict[str, np.ndarray]:
    import mne

    name = "colin27_1005" if "colin27_1005" in mne.channels.get_builtin_montages() else "standard_1005"  # its old name
    with mne.use_log_level("error"):
        known = mne.channels.make_standard_montage(name)
        info = mne.create_info(known.ch_names, 100.0, "eeg").set_montage(known)
    return {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}


def positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """The place of each row that the 10-05 system knows, in metres in MNE's head frame."""
    places = _places()
    return {row: places[name] for row, channel in enumerate(channels) if (name := standard_name(channel)) in places}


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
