"""Soft voting."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SoftVote(nn.Module):
    """Average probabilities (trials, voters, classes) over the voters, equally or by `weights`."""

    weights: Tensor | None

    def __init__(self, weights: Sequence[float] | None = None) -> None:
        super().__init__()
        self.register_buffer("weights", None if weights is None else torch.tensor(weights) / sum(weights))

    def forward(self, probabilities: Tensor) -> Tensor:
        if self.weights is None:
            return probabilities.mean(1)
        return (probabilities * self.weights[:, None]).sum(1)
