"""The signal that each pretrained model was trained on, as braindecode's source and docs state it."""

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
    """None stands for what is not stated.

    scale_uv: the microvolts that become 1. per_trial: a scaling of each trial's channels, in place of that.
    takes_any_channels: no weight belongs to one montage. whole_patches: the window must be a multiple of a patch.
    """

    rate: float | None = None
    band: tuple[float, float] | None = None
    scale_uv: float | None = None
    per_trial: Literal["percentile"] | None = None
    takes_any_channels: bool = False
    whole_patches: bool = False


_LIKE_CBRAMOD = TrainedOn(200, (0.3, 75), scale_uv=100, takes_any_channels=True, whole_patches=True)
_SIGNAL_JEPA = TrainedOn(128, (0.5, 40), scale_uv=1)
_KNOWN = {
    "CBraMod": _LIKE_CBRAMOD,
    "CodeBrain": _LIKE_CBRAMOD,
    "EEGDINO": TrainedOn(200, (0.3, 75), scale_uv=100, whole_patches=True),
    "Labram": TrainedOn(200, (0.1, 75), scale_uv=100, takes_any_channels=True, whole_patches=True),
    "BIOT": TrainedOn(200, WIDE_BAND, per_trial="percentile"),
    "EEGPT": TrainedOn(256, WIDE_BAND, takes_any_channels=True),
    "BENDR": TrainedOn(256, WIDE_BAND),
    "ZUNA": TrainedOn(256, WIDE_BAND),
    "LUNA": TrainedOn(band=WIDE_BAND, takes_any_channels=True, whole_patches=True),
    "SignalJEPA": _SIGNAL_JEPA,
    "SignalJEPA_Contextual": _SIGNAL_JEPA,
    "SignalJEPA_PostLocal": _SIGNAL_JEPA,
    "SignalJEPA_PreLocal": _SIGNAL_JEPA,
}
_FEWEST_BIOT_PAIRS = 16  # some of its checkpoints lack the last two
_NO_ELECTRODE = "SCALE"  # BENDR's last row is a statistic of the recording, and stays at zero


def trained_on(model: str) -> TrainedOn:
    """model: the name of braindecode's class."""
    return _KNOWN.get(model, TrainedOn())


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
    channels = saved.get("chs_info") or []
    if "interpolation_method" in saved:  # then chs_info is its input, and not what the weights belong to
        wrappers = import_braindecode("models.util").interpolated_models_dict
        channels = getattr(wrappers.get(f"Interpolated{model}"), "_TARGET_CHS_INFO", channels)
    try:
        return [str(channel["ch_name"]) for channel in channels] or None
    except (KeyError, TypeError) as error:
        raise EegdlError("The pretrained model's chs_info is not a list of channels with a ch_name each.") from error


def known_channels(model: str, channels: Sequence[str]) -> list[str]:
    """Return those of `channels` that the model can place. LaBraM and EEGPT have an embedding for each name."""
    if model == "Labram":
        vocabulary = import_braindecode("models.labram").LABRAM_CHANNEL_ORDER
    elif model == "EEGPT":
        vocabulary = import_braindecode("models.eegpt").CHANNEL_DICT
    else:
        return list(channels)
    names = {name.upper() for name in vocabulary}
    known = [name for name in channels if standard_name(name).upper() in names]
    if not known:
        raise EegdlError(f"{model} knows electrodes by their 10-05 names, and none of {listing(channels)}.")
    return known


def _terms(row: str, channels: Sequence[str]) -> dict[str, float]:
    """The electrodes that add up to a row, with their signs. "C3-P3" is a bipolar pair."""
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
    return list(dict.fromkeys(name for row in rows for name in _terms(row, channels)))


def montage_matrix(rows: Sequence[str], channels: Sequence[str]) -> np.ndarray:
    """(rows, channels). An electrode that was not recorded is a weighted mean of its nearest."""
    electrodes = electrodes_of(rows, channels)
    mix = interpolation(electrodes, channels)
    mix /= mix.sum(1, keepdims=True)
    signs = [[_terms(row, channels).get(name, 0.0) for name in electrodes] for row in rows]
    return np.asarray(np.array(signs) @ mix, np.float32)
