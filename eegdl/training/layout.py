"""Contiguous inputs for the layers whose gradients go wrong without them on Apple's GPUs (pytorch 175189)."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.functional.convolution import likes_channels_last

_SENSITIVE_LAYERS = (nn.modules.batchnorm._BatchNorm, nn.LSTM)


def _contiguous(value: Any) -> Any:
    return value.contiguous() if isinstance(value, Tensor) else value


def _make_inputs_contiguous(layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    return tuple(map(_contiguous, arguments)), {name: _contiguous(value) for name, value in keywords.items()}


@contextmanager
def contiguous_inputs(network: nn.Module, device: torch.device) -> Iterator[None]:
    """By hooks, which also reach braindecode's networks and a user's. The CPU and CUDA need none."""
    with ExitStack() as hooks:
        if not likes_channels_last(device):
            for layer in network.modules():
                if isinstance(layer, _SENSITIVE_LAYERS):
                    hooks.enter_context(layer.register_forward_pre_hook(_make_inputs_contiguous, with_kwargs=True))
        yield
