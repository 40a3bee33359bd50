"""Copies a model's ensemble into the form that exporters can follow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode

from eegdl.decoder.model import Model, as_tensor, build_ensemble, load_unsaved_state, unsaved_state, users_networks
from eegdl.layers import FilterBank
from eegdl.online.alignment import whitener
from eegdl.voters.network import NetworkVoter
from eegdl.voters.probing import probe_batch


class _Frozen(nn.Module):
    """A fixed linear filter bank as one matrix for each band: braindecode's own needs an FFT."""

    matrices: Tensor

    def __init__(self, bank: Any, n_samples: int) -> None:
        super().__init__()
        impulses = torch.eye(n_samples)[:, None].expand(-1, bank.n_chans, -1)  # one trial for each sample
        responses = bank(impulses)[:, :, 0]  # (impulses, bands, samples), of the first channel
        self.register_buffer("matrices", responses.transpose(0, 1).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        """Filter (trials, channels, samples) into (trials, bands, channels, samples)."""
        return x[:, None] @ self.matrices


class _KeepingWeights(TorchFunctionMode):
    """Passes over writing into weights, as in `weight.data = ...`: networks bound them so, and exporters crash."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        data: Any = Tensor.data
        if func == data.__get__:  # an exporter loses sight of it, and no gradient needs to be kept out here
            return args[0]
        name = getattr(func, "__name__", "")
        is_in_place = name.endswith("_") and not name.endswith("__")
        if (func == data.__set__ or is_in_place) and args and isinstance(args[0], nn.Parameter):
            return args[0]
        return func(*args, **(kwargs or {}))


class _WithFixedWeights(nn.Module):
    """A user's networks, whose `forward` has set their weights once, and does so no more."""

    def __init__(self, voter: NetworkVoter) -> None:
        super().__init__()
        self.trunk = voter.trunk
        spec = voter.trunk_spec
        self.trunk(probe_batch((2, voter.settings.copies, len(spec.channels), spec.n_samples)))
        for layer in self.trunk.modules():
            for key, hook in list(layer._forward_pre_hooks.items()):
                if isinstance(hook, WeightNorm | SpectralNorm):  # each computes a weight anew in every call
                    hook.remove(layer)
                    del layer._forward_pre_hooks[key]

    def forward(self, x: Tensor) -> Tensor:
        with _KeepingWeights():
            logits: Tensor = self.trunk(x)
        return logits


class FixedEnsemble(nn.Module):
    """A copy of a model's ensemble on the CPU, with its filters and parametrizations fixed and its alignment stored."""

    alignment: Tensor

    @torch.no_grad()
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.ensemble = build_ensemble(model.config, model.info.signal)
        state = model.ensemble.state_dict()
        self.ensemble.load_state_dict({name: tensor.to("cpu", copy=True) for name, tensor in state.items()})
        load_unsaved_state(self.ensemble, unsaved_state(model.ensemble))
        for voter in users_networks(self.ensemble).values():
            voter.trunk = _WithFixedWeights(voter)
        self.register_buffer("alignment", as_tensor(whitener(model.info.reference.mean)))
        for module in list(self.ensemble.modules()):
            for name in list(getattr(module, "parametrizations", ())):
                parametrize.remove_parametrizations(module, name)
            for name, child in module.named_children():
                if type(child).__name__ == "FilterBankLayer":
                    setattr(module, name, _Frozen(child, self.ensemble.preprocessor.spec.n_samples))
            if isinstance(module, FilterBank):
                module.freeze()
        self.requires_grad_(False).eval()

    def forward(self, eeg: Tensor, alignment: Tensor | None = None) -> Tensor:
        if alignment is None:
            alignment = self.alignment
        probabilities: Tensor = self.ensemble(eeg, alignment)
        return probabilities
