"""Measure how much memory a function needs, on any device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class _ByteCounter(TorchFunctionMode):
    """Add up the bytes of the tensors that torch's functions return while it is active."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        outputs = result if isinstance(result, tuple | list) else [result]
        for output in outputs:
            if isinstance(output, Tensor) and output._base is None:  # a view takes no memory
                self.total += output.numel() * output.element_size()
        return result


@torch.no_grad()
def bytes_made_by(function: Callable[[Tensor], object], x: Tensor) -> int:
    """Return the size of all tensors that `function(x)` makes. It bounds their peak, as if none were freed."""
    with _ByteCounter() as counter:
        function(x)
    return counter.total
