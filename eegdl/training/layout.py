"""Give contiguous inputs to the layers whose gradients go wrong without them on Apple's GPUs (pytorch 175189)."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.functional.convolution import supports_channels_last

_SENSITIVE_LAYERS = (nn.modules.batchnorm._BatchNorm, nn.LSTM)


def _contiguous(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.contiguous()
    return value


def _make_inputs_contiguous(layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    arguments = tuple(_contiguous(value) for value in arguments)
    keywords = {name: _contiguous(value) for name, value in keywords.items()}
    return arguments, keywords


@contextmanager
def contiguous_inputs(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Make the inputs of batch norms and LSTMs contiguous, for a while. The CPU and CUDA do not need that.

    It works by hooks, which also reach braindecode's networks and a user's.
    """
    with ExitStack() as hooks:
        if not supports_channels_last(device):
            for layer in network.modules():
                if isinstance(layer, _SENSITIVE_LAYERS):
                    hooks.enter_context(layer.register_forward_pre_hook(_make_inputs_contiguous, with_kwargs=True))
        yield
