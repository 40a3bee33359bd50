"""Copies a model's ensemble into the form that exporters can follow."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from eegdl.config.voters import BUILT_IN
from eegdl.decoder.model import Model, as_tensor, build_ensemble
from eegdl.layers import FilterBank
from eegdl.online.alignment import whitener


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


class FixedEnsemble(nn.Module):
    """A copy of a model's ensemble on the CPU, with its filters and parametrizations fixed and its alignment stored."""

    alignment: Tensor

    @torch.no_grad()
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.ensemble = build_ensemble(model.config, model.info.signal)
        state = model.ensemble.state_dict()
        self.ensemble.load_state_dict({name: tensor.to("cpu", copy=True) for name, tensor in state.items()})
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


def has_one_path(model: Model) -> bool:
    """Tell whether the model's code surely takes the same path for any input, as eegdl's own networks do."""
    return all(network.module in BUILT_IN for network in model.config.networks.values())
