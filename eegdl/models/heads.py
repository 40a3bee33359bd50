"""The last layers that the networks share."""

import torch
from torch import Tensor, nn

from eegdl.functional.interpolation import windows


class VoterLinear(nn.Module):
    """One linear classifier for each voter: (trials, voters, features) to (trials, voters, classes)."""

    def __init__(self, voters: int, n_features: int, n_classes: int, dropout: float) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.fits = 1  # fits that run side by side each draw what they would alone
        self.weight = nn.Parameter(torch.randn(voters, n_features, n_classes) * 0.1 / n_features**0.5)
        self.bias = nn.Parameter(torch.zeros(voters, n_classes))

    def forward(self, x: Tensor) -> Tensor:
        if self.fits > 1 and self.training:
            x = x * self.dropout(x.new_ones(len(x), x.shape[1] // self.fits, x.shape[2])).repeat(1, self.fits, 1)
        return ((x if self.fits > 1 else self.dropout(x)).transpose(0, 1) @ self.weight).transpose(0, 1) + self.bias


class LogEnergy(nn.Module):
    """Classify by log energy in parts of the trial: (trials, voters, rows, samples) to (trials, voters, classes)."""

    grouped = True

    def __init__(
        self, n_rows: int, n_samples: int, n_classes: int, *, voters: int = 1, segments: int = 4, dropout: float = 0.5
    ) -> None:
        super().__init__()
        self.length = max(1, n_samples // segments)
        features = n_rows * (n_samples // self.length)
        self.norm = nn.BatchNorm1d(voters * features, affine=False)
        self.classifier = VoterLinear(voters, features, n_classes, dropout)

    def forward(self, x: Tensor) -> Tensor:
        energy = (torch.linalg.vector_norm(windows(x, self.length).float(), dim=-1).square() / self.length + 1e-4).log()
        logits: Tensor = self.classifier(self.norm(energy.flatten(1)).unflatten(1, (x.shape[1], -1)))
        return logits
