"""Classify trials by the coefficients of their Lagrange polynomials."""

from collections.abc import Sequence

from torch import Tensor, nn

from eegdl.layers import DeepPooling, FormulaPooling
from eegdl.models.heads import LogEnergy
from eegdl.models.scs_cnn import SCSCNN


class FormulaNet(nn.Module):
    """Turn windows into polynomial coefficients, optionally pool their magnitudes, and classify by their log energy.

    It takes the energy because the sign of an oscillation's coefficients says nothing about its power.
    Maps (trials, voters, rows, samples) to logits (trials, voters, classes).
    """

    grouped = True

    def __init__(
        self,
        n_rows: int,
        n_samples: int,
        n_classes: int,
        *,
        window: int = 7,
        pools: Sequence[int] = (),
        pooling: str = "mean",
        voters: int = 1,
        segments: int = 4,
        dropout: float = 0.5,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.formula = FormulaPooling(window)
        self.pooling = DeepPooling(pools, pooling, seed)
        blank_row = self.formula.matrix.new_zeros(n_samples)
        n_steps = self.pooling(self.formula(blank_row)).shape[-1]
        self.head = LogEnergy(n_rows * window, n_steps, n_classes, voters=voters, segments=segments, dropout=dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = self.formula(x).flatten(2, 3).abs()  # (trials, voters, rows * coefficients, windows)
        x = self.pooling(x)
        logits: Tensor = self.head(x)
        return logits


class FormulaSCSCNN(nn.Module):
    """Give an SCS-CNN each polynomial coefficient of each row as a row of its own, with one step for each window.

    Maps (trials, voters, rows, samples) to logits (trials, voters, classes).
    """

    grouped = True

    def __init__(
        self,
        n_rows: int,
        n_samples: int,
        n_classes: int,
        *,
        window: int = 2,
        width: int = 4,
        blocks: int = 1,
        voters: int = 1,
        dropout: float = 0.5,
    ) -> None:
        super().__init__()
        self.formula = FormulaPooling(window)
        n_windows = n_samples // window
        self.network = SCSCNN(
            n_rows * window, n_windows, n_classes, width=width, blocks=blocks, voters=voters, dropout=dropout
        )

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.network(self.formula(x).flatten(2, 3))
        return logits
