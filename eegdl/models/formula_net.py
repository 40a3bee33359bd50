"""Networks that learn from Lagrange coefficients."""

from collections.abc import Sequence

from torch import Tensor, nn

from eegdl.layers import DeepPooling, FormulaPooling
from eegdl.models.heads import LogEnergy
from eegdl.models.scs_cnn import SCSCNN


class FormulaNet(nn.Module):
    """Windows to polynomial coefficients, optional pooling of their size, then their log energy.

    Energy, because the sign of an oscillation's coefficients says nothing about its power.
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
        steps = self.pooling(self.formula(self.formula.matrix.new_zeros(n_samples))).shape[-1]
        self.head = LogEnergy(n_rows * window, steps, n_classes, voters=voters, segments=segments, dropout=dropout)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.head(self.pooling(self.formula(x).flatten(2, 3).abs()))
        return logits


class FormulaSCSCNN(nn.Module):
    """Each row's polynomial coefficients, window by window, as rows of an SCS-CNN. Shapes as `FormulaNet`'s."""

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
        shape = (n_rows * window, n_samples // window, n_classes)
        self.network = SCSCNN(*shape, width=width, blocks=blocks, voters=voters, dropout=dropout)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.network(self.formula(x).flatten(2, 3))
        return logits
