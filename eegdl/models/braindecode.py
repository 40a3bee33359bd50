"""Any braindecode classifier, by name."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from eegdl.data.positions import channel_info
from eegdl.errors import EegdlError, suggestion


def _classifiers() -> Mapping[str, Any]:
    try:
        from braindecode.models.util import models_dict
    except (OSError, ImportError) as error:
        raise EegdlError(
            f"braindecode did not import ({error}). This usually means that torch and torchaudio come from different "
            "builds, as with a CPU-only torch. Install both from one source: "
            "pip install --force-reinstall torch torchaudio"
        ) from error
    return dict(models_dict)


def braindecode_model(
    name: str, channels: Sequence[str], n_samples: int, n_classes: int, sfreq: float, options: Mapping[str, Any]
) -> nn.Module:
    """Build a network that maps (trials, channels, samples) to logits (trials, classes)."""
    n_channels = len(channels)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        classes = {known.lower(): model for known, model in _classifiers().items()}
        if name.lower() not in classes:
            raise EegdlError(f"braindecode has no model '{name}'. {suggestion(name, classes)}")
        shapes: dict[str, Any] = {"n_chans": n_channels, "n_times": n_samples, "n_outputs": n_classes, "sfreq": sfreq}
        shapes |= {"chs_info": channel_info(channels)}
        try:
            model: nn.Module = classes[name.lower()](**(shapes | dict(options)))
            with torch.no_grad():
                shape = model.eval()(torch.ones(2, n_channels, n_samples)).shape
        except Exception as error:
            raise EegdlError(
                f"braindecode's {name} cannot be built for {n_channels} channels and {n_samples} samples at "
                f"{sfreq:g} Hz: {error}. Its own arguments go under network.options."
            ) from error
    if shape != (2, n_classes):
        raise EegdlError(f"braindecode's {name} is no trial classifier: it returns shape {tuple(shape)}.")
    if name.lower() == "eegnet":  # a third faster on a CPU; ATCNet, for one, gets slower
        model = model.to(memory_format=torch.channels_last)
    return model.train()
