"""Turn features into logits, in the last layers that the networks share."""

import torch
from torch import Tensor, nn

from eegdl.functional.interpolation import windows

_INITIAL_SPREAD = 0.1  # of a logit, for features of unit variance
_ENERGY_FLOOR = 1e-4  # keeps the logarithm finite


class VoterLinear(nn.Module):
    """Apply one linear classifier for each voter: (trials, voters, features) to (trials, voters, classes)."""

    def __init__(self, voters: int, n_features: int, n_classes: int, dropout: float) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.fits = 1  # the number of fits whose voters stand side by side in this layer
        self.weight = nn.Parameter(torch.randn(voters, n_features, n_classes) * _INITIAL_SPREAD / n_features**0.5)
        self.bias = nn.Parameter(torch.zeros(voters, n_classes))

    def _drop_out(self, x: Tensor) -> Tensor:
        """Apply dropout. Fits that run side by side share one mask, so that each draws what it would alone."""
        if self.fits == 1:
            dropped: Tensor = self.dropout(x)
            return dropped
        if not self.training:
            return x
        voters_per_fit = x.shape[1] // self.fits
        mask: Tensor = self.dropout(x.new_ones(len(x), voters_per_fit, x.shape[2]))
        return x * mask.repeat(1, self.fits, 1)

    def forward(self, x: Tensor) -> Tensor:
        by_voter = self._drop_out(x).transpose(0, 1)
        return (by_voter @ self.weight).transpose(0, 1) + self.bias


class LogEnergy(nn.Module):
    """Classify by the logarithm of each row's mean square, in each segment of the trial.

    Maps (trials, voters, rows, samples) to logits (trials, voters, classes).
    """

    grouped = True

    def __init__(
        self, n_rows: int, n_samples: int, n_classes: int, *, voters: int = 1, segments: int = 4, dropout: float = 0.5
    ) -> None:
        super().__init__()
        self.length = max(1, n_samples // segments)  # of a segment, in samples
        n_features = n_rows * (n_samples // self.length)
        self.norm = nn.BatchNorm1d(voters * n_features, affine=False)
        self.classifier = VoterLinear(voters, n_features, n_classes, dropout)

    def forward(self, x: Tensor) -> Tensor:
        n_voters = x.shape[1]
        norms = torch.linalg.vector_norm(windows(x, self.length).float(), dim=-1)
        log_energy = (norms.square() / self.length + _ENERGY_FLOOR).log()
        features = self.norm(log_energy.flatten(1)).unflatten(1, (n_voters, -1))
        logits: Tensor = self.classifier(features)
        return logits
