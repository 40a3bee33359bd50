"""The single-channel-based serial CNN of An, Lam and Ling (2023), table 2."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl.errors import EegdlError
from eegdl.models.heads import VoterLinear

_STEM = (10, 4)  # kernel, pool
_BLOCKS = ((8, 3), (5, 2), (3, 2), (2, 2))


def _conv(inputs: int, outputs: int, kernel: int, voters: int) -> nn.Conv2d:
    return nn.Conv2d(
        voters * inputs, voters * outputs, (1, kernel), padding=(0, kernel // 2), groups=voters, bias=False
    )


def _pool(x: Tensor, size: int, length: int) -> Tensor:
    """Max-pool to `length` steps; this also drops the extra step that an even kernel leaves."""
    return F.max_pool2d(x, (1, size))[..., :length]


class _Block(nn.Module):
    """X1 convolution, pool and X2 1x1 convolution, beside the strided 1x1 shortcut X3."""

    def __init__(self, width: int, kernel: int, pool: int, voters: int) -> None:
        super().__init__()
        self.pool = pool
        self.conv, self.conv_norm = _conv(width, width, kernel, voters), nn.BatchNorm2d(voters * width)
        self.widen, self.shortcut = _conv(width, 2 * width, 1, voters), _conv(width, 2 * width, 1, voters)
        self.norm = nn.BatchNorm2d(voters * 2 * width)

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-1] // self.pool
        main = F.relu(self.conv_norm(_pool(self.conv(x), self.pool, length)), inplace=True)
        skipped = self.shortcut(x[..., : length * self.pool : self.pool])
        return F.relu(self.norm(self.widen(main) + skipped), inplace=True)


class SCSCNN(nn.Module):
    """Every row passes the same residual 1-D network; rows meet only in the classifier.

    Maps (trials, voters, rows, samples) to logits (trials, voters, classes). The voters share no weights and run
    as one grouped network. `width=32, blocks=4` is the paper's size.
    """

    def __init__(
        self,
        n_rows: int,
        n_samples: int,
        n_classes: int,
        *,
        width: int = 4,
        blocks: int = 2,
        voters: int = 1,
        dropout: float = 0.5,
    ) -> None:
        super().__init__()
        stride = _STEM[1]
        for _, pool in _BLOCKS[:blocks]:
            stride *= pool
        if n_samples < stride:
            raise EegdlError(
                f"An SCS-CNN of {blocks} blocks pools by {stride}, deeper than the trial's {n_samples} samples. "
                "Lower network.blocks or use a longer window."
            )
        self.stem, self.stem_norm = _conv(1, width, _STEM[0], voters), nn.BatchNorm2d(voters * width)
        self.blocks = nn.Sequential(*(_Block(width << i, *shape, voters) for i, shape in enumerate(_BLOCKS[:blocks])))
        top = width << (blocks + 1)
        self.top, self.top_norm = _conv(top // 2, top, 2, voters), nn.BatchNorm2d(voters * top)
        self.steps = n_samples // stride
        self.average = max(min(3, self.steps), self.steps // 3)
        self.classifier = VoterLinear(voters, top * n_rows * (self.steps // self.average), n_classes, dropout)

    def forward(self, x: Tensor) -> Tensor:
        voters, samples = x.shape[1], x.shape[-1]
        if not torch.compiler.is_exporting():
            x = x.to(memory_format=torch.channels_last)
        x = F.relu(self.stem_norm(_pool(self.stem(x), _STEM[1], samples // _STEM[1])), inplace=True)
        x = F.relu(self.top_norm(self.top(self.blocks(x))[..., : self.steps]), inplace=True)
        x = F.avg_pool2d(x, (1, self.average))
        logits: Tensor = self.classifier(x.unflatten(1, (voters, -1)).flatten(2))
        return logits
