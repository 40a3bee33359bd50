"""A braindecode model without its head, behind the montage and scaling that it was trained on."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from eegdl import usercode
from eegdl.data.electrodes.channels import standard_name
from eegdl.data.electrodes.positions import channel_info
from eegdl.errors import EegdlError
from eegdl.models.backbones.files import with_layer_classes
from eegdl.models.backbones.signals import known_channels, montage_matrix, trained_on

_HEAD = "final_layer"
_OF_THE_MONTAGE = ("chans_id",)  # buffers that hold the saved model's channels, and no learnt value


@dataclass(frozen=True)
class Taken:
    """share: of the backbone's weights, by count. fresh: the tensors that were not in the file, or of another shape."""

    share: float
    fresh: list[str]


def _whole_patches(model_class: Any, settings: Mapping[str, Any], n_samples: int, sfreq: float) -> int:
    """Return how many of the samples the model can take."""
    if not trained_on(model_class.__name__).whole_patches:
        return n_samples
    patch = int(settings.get("patch_size") or inspect.signature(model_class).parameters["patch_size"].default)
    if n_samples < patch:
        raise EegdlError(f"{model_class.__name__} needs trials of {patch / sfreq:g} s or more. Give a longer --window.")
    return n_samples // patch * patch


class _NoHead(nn.Module):
    def forward(self, features: Tensor, *further: Any) -> Tensor:
        return features


def _remove_head(model: nn.Module) -> None:
    head = getattr(model, _HEAD, None)
    if isinstance(head, nn.ModuleList):
        setattr(model, _HEAD, nn.ModuleList(_NoHead() for _ in head))
    else:
        setattr(model, _HEAD, _NoHead())


def _renamed(model: nn.Module, saved: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A model's own loader knows its authors' names for the tensors. It is stopped before it loads any."""
    renamed: dict[str, Tensor] = {}

    def intercept(module: nn.Module, state: dict[str, Tensor], *further: Any) -> None:
        renamed.update(state)
        state.clear()

    with model.register_load_state_dict_pre_hook(intercept):
        model.load_state_dict(dict(saved), strict=False)
    return renamed


class Backbone(nn.Module):
    """Maps (trials, channels, samples) to features (trials, features).

    settings: the arguments of `model_class` that do not describe the data.
    montage: the rows that the model takes; None keeps the channels that it knows.
    lr_share: its learning rate, as a share of the head's. At 0 it is frozen.
    """

    mix: Tensor
    gain: Tensor

    def __init__(
        self,
        model_class: Any,
        settings: Mapping[str, Any],
        montage: Sequence[str] | None,
        channels: Sequence[str],
        n_samples: int,
        sfreq: float,
        lr_share: float,
    ) -> None:
        super().__init__()
        name = model_class.__name__
        self.lr_share = lr_share
        self.fresh: list[str] = []
        self.per_trial = trained_on(name).per_trial
        self.rows = list(montage or known_channels(name, channels))
        self.n_samples = _whole_patches(model_class, settings, n_samples, sfreq)
        self.register_buffer("mix", torch.from_numpy(montage_matrix(self.rows, channels)), persistent=False)
        self.register_buffer("gain", torch.ones(()))

        names = list(montage or map(standard_name, self.rows))
        shape = {"n_chans": len(names), "n_times": self.n_samples, "sfreq": sfreq, "n_outputs": 2}
        offered = shape | {"chs_info": channel_info(names)}
        self.model = usercode.call(model_class, name, offered, **with_layer_classes(dict(settings)))
        self.forward_options = {"ch_names": names} if name == "Labram" else {}
        _remove_head(self.model)

    def train(self, mode: bool = True) -> Self:
        """A frozen backbone gives each trial the same features every time: it has no dropout."""
        return super().train(mode and self.lr_share > 0)

    def slow_weights(self) -> list[nn.Parameter]:
        """Those that learn at `lr_share`. Any that the file did not give learn as fast as the head."""
        return [weight for name, weight in self.model.named_parameters() if name not in self.fresh]

    def signal(self, x: Tensor) -> Tensor:
        """What the model is given."""
        x = self.gain * self.mix @ x[..., : self.n_samples]
        if self.per_trial == "percentile":
            largest = x.abs().topk(1 + self.n_samples // 20, -1).values
            x = x / (largest[..., -1:] + 1e-8)
        return x

    def forward(self, x: Tensor) -> Tensor:
        features: Tensor = self.model(self.signal(x), **self.forward_options)
        return features.flatten(1)

    def take_weights(self, saved: Mapping[str, Tensor]) -> Taken:
        """Load the tensors that match in name and shape."""
        saved = {name: value for name, value in _renamed(self.model, saved).items() if name not in _OF_THE_MONTAGE}
        state = self.model.state_dict(keep_vars=True)
        fitting = {}
        for name in state.keys() & saved.keys():
            value = saved[name]
            if name == "temporal_embedding" and value.ndim == 3:  # LaBraM's has a row for each second of its window
                value = _first_rows(value, state[name])
            if value.shape == state[name].shape:
                fitting[name] = value
        nn.Module.load_state_dict(self.model, fitting, strict=False)

        loaded = {id(state[name]) for name in fitting}  # a shared tensor has several names, and is saved under one
        weights = dict(self.model.named_parameters())
        fresh = [name for name, weight in weights.items() if id(weight) not in loaded]
        n_fresh = sum(weights[name].numel() for name in fresh)
        n_weights = sum(weight.numel() for weight in weights.values())
        self.fresh = fresh
        return Taken(1 - n_fresh / max(1, n_weights), fresh)


def _first_rows(saved: Tensor, target: Tensor) -> Tensor:
    """As many rows (axis 1) as `own` has. Any beyond the saved ones keep their start."""
    if saved.shape[::2] != target.shape[::2]:
        return saved
    return torch.cat([saved, target.detach()[:, saved.shape[1] :].to(saved)], 1)[:, : target.shape[1]]
