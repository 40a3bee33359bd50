"""Run a braindecode model without its head, behind the montage and scaling that it was trained on."""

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
from eegdl.functional.precision import at_least_float32, without_autocast
from eegdl.models.backbones.files import with_layer_classes
from eegdl.models.backbones.signals import known_channels, montage_matrix, trained_on

_HEAD = "final_layer"
_MONTAGE_BUFFERS = ("chans_id",)  # they hold the saved model's channels, and no learnt value
_SAMPLES_PER_OUTLIER = 20  # one sample in so many lies above the 95th percentile
_TINY = 1e-8


@dataclass(frozen=True)
class LoadedWeights:
    """How much of a backbone was loaded from a file."""

    share: float  # of the backbone's weights, by count
    missing: list[str]  # the names of the weights that were not in the file, or of another shape


def _count_usable_samples(model_class: Any, settings: Mapping[str, Any], n_samples: int, sfreq: float) -> int:
    """Return how many of the samples the model can take: all, or those that fill whole patches."""
    if not trained_on(model_class.__name__).whole_patches:
        return n_samples
    patch = int(settings.get("patch_size") or inspect.signature(model_class).parameters["patch_size"].default)
    if n_samples < patch:
        raise EegdlError(f"{model_class.__name__} needs trials of {patch / sfreq:g} s or more. Give a longer --window.")
    return n_samples // patch * patch


def _check_channel_slots(model_class: Any, settings: Mapping[str, Any], n_rows: int) -> None:
    """Raise if the model embeds each row by its position, and has fewer positions than there are rows."""
    argument = trained_on(model_class.__name__).slots_argument
    if not argument:
        return
    n_slots = settings.get(argument) or inspect.signature(model_class).parameters[argument].default
    if n_rows > n_slots:
        raise EegdlError(
            f"{model_class.__name__} takes up to {n_slots} channels, not {n_rows}. Choose them with --channels, or "
            "name them in the voter's pretrained.montage."
        )


class _NoHead(nn.Module):
    """Pass the features on, whatever else the model gives its head."""

    def forward(self, features: Tensor, *ignored: Any) -> Tensor:
        return features


def _remove_head(model: nn.Module) -> None:
    head = getattr(model, _HEAD, None)
    if isinstance(head, nn.ModuleList):
        setattr(model, _HEAD, nn.ModuleList(_NoHead() for _ in head))
    else:
        setattr(model, _HEAD, _NoHead())


def _with_current_names(model: nn.Module, saved: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the saved tensors under the names that the model has for them.

    A model's own loader knows its authors' names for the tensors. It is stopped before it loads any.
    """
    renamed: dict[str, Tensor] = {}

    def intercept(module: nn.Module, state: dict[str, Tensor], *ignored: Any) -> None:
        renamed.update(state)
        state.clear()

    with model.register_load_state_dict_pre_hook(intercept):
        model.load_state_dict(dict(saved), strict=False)
    return renamed


def _fit_rows(saved: Tensor, current: Tensor) -> Tensor:
    """Return `saved` with as many rows (axis 1) as `current` has. Further ones keep their initial values."""
    other_axes_agree = saved.shape[::2] == current.shape[::2]
    if not other_axes_agree:
        return saved
    further_rows = current.detach()[:, saved.shape[1] :].to(saved)
    return torch.cat([saved, further_rows], 1)[:, : current.shape[1]]


def _matching_tensors(saved: Mapping[str, Tensor], state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the saved tensors that match one of the model's `state` in name and shape."""
    matching = {}
    for name, tensor in saved.items():
        if name in _MONTAGE_BUFFERS or name not in state:
            continue
        if name == "temporal_embedding" and tensor.ndim == 3:  # LaBraM's has a row for each second of its window
            tensor = _fit_rows(tensor, state[name])
        if tensor.shape == state[name].shape:
            matching[name] = tensor
    return matching


class Backbone(nn.Module):
    """A pretrained model that maps (trials, channels, samples) to features (trials, features).

    settings: the arguments of `model_class` that do not describe the data.
    montage: the rows that the model takes; None keeps the channels that it knows.
    lr_share: its learning rate, as a share of the head's. At 0 it is frozen.
    """

    mix: Tensor  # (rows, channels), from the recorded channels to the model's montage
    gain: Tensor  # from the trials' scale to the one that the model was trained on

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
        self.missing_weights: list[str] = []  # the names of those that `take_weights` did not find
        self.per_trial = trained_on(name).per_trial
        self.rows = list(montage or known_channels(name, channels))
        _check_channel_slots(model_class, settings, len(self.rows))
        self.n_samples = _count_usable_samples(model_class, settings, n_samples, sfreq)
        self.register_buffer("mix", torch.from_numpy(montage_matrix(self.rows, channels)), persistent=False)
        self.register_buffer("gain", torch.ones(()))

        row_names = list(montage or map(standard_name, self.rows))
        offered = {
            "n_chans": len(row_names),
            "n_times": self.n_samples,
            "sfreq": sfreq,
            "n_outputs": 2,  # for the head, which is removed
            "chs_info": channel_info(row_names),
        }
        self.model = usercode.call(model_class, name, offered, **with_layer_classes(dict(settings)))
        self.forward_options: dict[str, list[str]] = {}
        if name == "Labram":
            self.forward_options["ch_names"] = row_names
        _remove_head(self.model)

    def train(self, mode: bool = True) -> Self:
        """Set the mode. A frozen backbone never trains, so it has no dropout and always gives the same features."""
        return super().train(mode and self.lr_share > 0)

    def slow_weights(self) -> list[nn.Parameter]:
        """Return the weights that learn at `lr_share`. Any that the file did not give learn as fast as the head."""
        return [weight for name, weight in self.model.named_parameters() if name not in self.missing_weights]

    def signal(self, x: Tensor) -> Tensor:
        """Return what the model is given: (trials, rows, samples), in its montage and on its scale.

        It is float32 under mixed precision too: many models start with an FFT, and on CUDA that takes 16 bits only for
        lengths that are a power of two.
        """
        with without_autocast(x.device):
            x = self.gain * self.mix @ at_least_float32(x[..., : self.n_samples])
        if self.per_trial == "percentile":
            n_above = self.n_samples // _SAMPLES_PER_OUTLIER
            percentile = x.abs().topk(n_above + 1, -1).values[..., -1:]
            x = x / (percentile + _TINY)
        return x

    def forward(self, x: Tensor) -> Tensor:
        features: Tensor = self.model(self.signal(x), **self.forward_options)
        return features.flatten(1)

    def take_weights(self, saved: Mapping[str, Tensor]) -> LoadedWeights:
        """Load the tensors that match in name and shape."""
        saved = _with_current_names(self.model, saved)
        state = self.model.state_dict(keep_vars=True)
        matching = _matching_tensors(saved, state)
        nn.Module.load_state_dict(self.model, matching, strict=False)

        # A shared tensor has several names, and is saved under one.
        loaded_ids = {id(state[name]) for name in matching}
        weights = dict(self.model.named_parameters())
        self.missing_weights = [name for name, weight in weights.items() if id(weight) not in loaded_ids]
        n_missing = sum(weights[name].numel() for name in self.missing_weights)
        n_weights = sum(weight.numel() for weight in weights.values())
        return LoadedWeights(share=1 - n_missing / max(1, n_weights), missing=self.missing_weights)
