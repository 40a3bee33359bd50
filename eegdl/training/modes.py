"""Changes a network between training and eval mode for a while. A user's network may keep its parts in either."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


@contextmanager
def keeping_modes(network: nn.Module) -> Iterator[None]:
    """Afterwards, put each of the network's parts back into the mode that it had."""
    modes = {module: module.training for module in network.modules()}
    try:
        yield
    finally:
        for module, was_training in modes.items():
            module.training = was_training


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    with keeping_modes(network):
        network.eval()
        yield
