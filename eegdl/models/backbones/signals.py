"""Describe the signal that each pretrained model was trained on, and build its montage from the recorded channels.

The facts are as braindecode's source and docs state them, but for two that are from the authors' repositories:

- EEGPT's scale: github.com/BINE022/EEGPT, datasets/pretrain/prepare_pretrain_dataset.py.
- LUNA's rate and band: github.com/pulp-bio/BioFoundation, docs/model/LUNA.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from eegdl.data.electrodes.channels import standard_name
from eegdl.data.electrodes.positions import interpolation, positions
from eegdl.errors import EegdlError, listing
from eegdl.models.braindecode import import_braindecode

WIDE_BAND = (0.3, 75.0)  # for models of raw EEG whose band is not stated


@dataclass(frozen=True)
class TrainedOn:
    """The signal that a model was trained on. None stands for what is not stated."""

    rate: float | None = None  # in Hz
    band: tuple[float, float] | None = None  # in Hz
    scale_uv: float | None = None  # the microvolts that become 1
    per_trial: Literal["percentile"] | None = None  # a scaling of each trial's channels, in place of `scale_uv`
    takes_any_channels: bool = False  # no weight belongs to one montage
    whole_patches: bool = False  # the window must be a multiple of a patch
    slots_argument: str | None = None  # the argument that counts its channel embeddings, if they go by position


_LIKE_CBRAMOD = TrainedOn(rate=200, band=(0.3, 75), scale_uv=100, takes_any_channels=True, whole_patches=True)
_SIGNAL_JEPA = TrainedOn(rate=128, band=(0.5, 40), scale_uv=1)
_TRAINED_ON = {
    "CBraMod": _LIKE_CBRAMOD,
    "CodeBrain": _LIKE_CBRAMOD,
    "EEGDINO": TrainedOn(
        rate=200, band=(0.3, 75), scale_uv=100, whole_patches=True, slots_argument="n_channel_embeddings"
    ),
    "Labram": TrainedOn(rate=200, band=(0.1, 75), scale_uv=100, takes_any_channels=True, whole_patches=True),
    "BIOT": TrainedOn(rate=200, band=WIDE_BAND, per_trial="percentile"),
    "EEGPT": TrainedOn(rate=256, band=WIDE_BAND, scale_uv=1000, takes_any_channels=True),
    "BENDR": TrainedOn(rate=256, band=WIDE_BAND),
    "ZUNA": TrainedOn(rate=256, band=WIDE_BAND),
    "LUNA": TrainedOn(rate=256, band=(0.1, 75), takes_any_channels=True, whole_patches=True),
    "SignalJEPA": _SIGNAL_JEPA,
    "SignalJEPA_Contextual": _SIGNAL_JEPA,
    "SignalJEPA_PostLocal": _SIGNAL_JEPA,
    "SignalJEPA_PreLocal": _SIGNAL_JEPA,
}
_FEWEST_BIOT_PAIRS = 16  # some of its checkpoints lack the last two
_NO_ELECTRODE = "SCALE"  # BENDR's last row is a statistic of the recording, and stays at zero


def trained_on(model: str) -> TrainedOn:
    """Return what is known of the signal that the braindecode class with this name was trained on."""
    return _TRAINED_ON.get(model, TrainedOn())


def _saved_channel_names(model: str, saved: Mapping[str, Any]) -> list[str]:
    """Return the channels that the weights belong to, as far as the content of config.json tells."""
    channels = saved.get("chs_info") or []
    if "interpolation_method" in saved:  # then chs_info is its input, and not what the weights belong to
        wrappers = import_braindecode("models.util").interpolated_models_dict
        channels = getattr(wrappers.get(f"Interpolated{model}"), "_TARGET_CHS_INFO", channels)
    try:
        return [str(channel["ch_name"]) for channel in channels]
    except (KeyError, TypeError) as error:
        raise EegdlError("The pretrained model's chs_info is not a list of channels with a ch_name each.") from error


def fixed_montage(model: str, saved: Mapping[str, Any], weights: Mapping[str, Any]) -> list[str] | None:
    """Return the rows that the weights belong to, or None if the user's own channels can stand.

    saved: the content of config.json.
    """
    names_its_rows = saved.get("chs_info") and "interpolation_method" not in saved
    if model == "BIOT" and not names_its_rows:
        tokens = weights.get("encoder.channel_tokens.weight")
        pairs: list[str] = import_braindecode("models.biot").BIOT_CHANNEL_ORDER
        if tokens is not None and len(tokens) in (_FEWEST_BIOT_PAIRS, len(pairs)):
            return pairs[: len(tokens)]
    if model == "BENDR":
        rows: list[str] = import_braindecode("models.bendr").BENDR_CHANNEL_ORDER
        if saved.get("chs_info") or saved.get("n_chans") == len(rows):
            return list(rows)
    projects_channels = any(name.startswith("chan_proj.") for name in weights)
    if trained_on(model).takes_any_channels and not projects_channels:
        return None
    return _saved_channel_names(model, saved) or None


def known_channels(model: str, channels: Sequence[str]) -> list[str]:
    """Return those of `channels` that the model can place. LaBraM and EEGPT have an embedding for each name."""
    if model == "Labram":
        vocabulary = import_braindecode("models.labram").LABRAM_CHANNEL_ORDER
    elif model == "EEGPT":
        vocabulary = import_braindecode("models.eegpt").CHANNEL_DICT
    else:
        return list(channels)
    upper_case_names = {name.upper() for name in vocabulary}
    known = [name for name in channels if standard_name(name).upper() in upper_case_names]
    if not known:
        raise EegdlError(f"{model} knows electrodes by their 10-05 names, and none of {listing(channels)}.")
    return known


def _signed_electrodes(row: str, channels: Sequence[str]) -> dict[str, float]:
    """Return the electrodes that add up to a row, with their signs. "C3-P3" is a bipolar pair."""
    if row == _NO_ELECTRODE:
        return {}
    for name in channels:
        if name.casefold() == row.casefold():
            return {name: 1.0}
    first, _, second = row.partition("-")
    if second and positions([first]) and positions([second]):
        return {first: 1.0, second: -1.0}
    return {row: 1.0}


def electrodes_of(rows: Sequence[str], channels: Sequence[str]) -> list[str]:
    """Return each electrode that the rows need, once, in the order of first use."""
    electrodes: dict[str, float] = {}
    for row in rows:
        electrodes |= _signed_electrodes(row, channels)
    return list(electrodes)


def montage_matrix(rows: Sequence[str], channels: Sequence[str]) -> np.ndarray:
    """Return the matrix (rows, channels) that turns the recorded channels into the rows.

    An electrode that was not recorded is a weighted mean of its nearest.
    """
    electrodes = electrodes_of(rows, channels)
    to_electrodes = interpolation(electrodes, channels)
    to_electrodes /= to_electrodes.sum(1, keepdims=True)
    to_rows = []
    for row in rows:
        signs = _signed_electrodes(row, channels)
        to_rows.append([signs.get(name, 0.0) for name in electrodes])
    return np.asarray(np.array(to_rows) @ to_electrodes, np.float32)
