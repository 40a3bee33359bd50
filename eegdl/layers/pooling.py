"""Lagrange formula pooling and deep pooling."""

import random
from collections.abc import Sequence

from torch import Tensor, nn

from eegdl.errors import EegdlError, suggestion
from eegdl.functional.interpolation import POOLINGS, lagrange_matrix, windows


class FormulaPooling(nn.Module):
    """Turn each window into its interpolating polynomial: (..., samples) to (..., coefficients, windows)."""

    matrix: Tensor

    def __init__(self, window: int = 7, basis: str = "chebyshev") -> None:
        super().__init__()
        self.window = window
        self.register_buffer("matrix", lagrange_matrix(window, basis).float(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] < self.window:
            raise EegdlError(f"A formula window of {self.window} samples is longer than the trial's {x.shape[-1]}.")
        return (windows(x, self.window) @ self.matrix.t()).transpose(-1, -2)


class DeepPooling(nn.Module):
    """Pool the last axis by each of `sizes` in turn.

    function: max, min, mean, farthest (from the mean), mean-without-max, or random: one drawn for each layer.
    """

    def __init__(self, sizes: Sequence[int], function: str = "max", seed: int = 0) -> None:
        super().__init__()
        if function not in (names := [*POOLINGS, "random"]):
            raise EegdlError(f"Unknown pooling function '{function}'. {suggestion(function, names)}")
        if any(size < 2 for size in sizes):
            raise EegdlError(f"Pooling windows must hold at least 2 values, found {list(sizes)}.")
        draw = random.Random(seed)
        self.sizes = tuple(sizes)
        self.functions = [
            names[int(draw.random() * len(POOLINGS))] if function == "random" else function for _ in sizes
        ]

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-1]
        for depth, (size, function) in enumerate(zip(self.sizes, self.functions, strict=True)):
            if x.shape[-1] < size:
                raise EegdlError(
                    f"Pooling by {list(self.sizes)} is deeper than the trial: its {length} values allow "
                    f"{depth} of these layers. Use fewer or smaller ones, or a longer window."
                )
            x = POOLINGS[function](windows(x, size))
        return x
