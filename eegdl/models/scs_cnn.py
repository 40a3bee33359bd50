"""The single-channel-based serial CNN of An, Lam and Ling (2023), table 2."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl.errors import EegdlError
from eegdl.functional.convolution import likes_channels_last, two_taps
from eegdl.functional.filters import is_exporting
from eegdl.models.heads import VoterLinear

_STEM = (10, 4)  # kernel, pool
_BLOCKS = ((8, 3), (5, 2), (3, 2), (2, 2))
_WIDE = 256  # a voter's channels, from which a CPU's matrix products beat its convolution


def _conv(inputs: int, outputs: int, kernel: int, voters: int, padded: bool = True) -> nn.Conv2d:
    padding = 0, kernel // 2 * padded
    return nn.Conv2d(voters * inputs, voters * outputs, (1, kernel), 1, padding, groups=voters, bias=False)


class _Block(nn.Module):
    """X1 convolution, pool and X2 1x1 convolution, beside the strided 1x1 shortcut X3. Leaves ceil(steps / pool)."""

    def __init__(self, width: int, kernel: int, pool: int, voters: int, steps: int) -> None:
        super().__init__()
        self.conv = _conv(width, width, kernel, voters)
        self.conv_norm = nn.BatchNorm2d(voters * width)
        # An even kernel adds a step, which must not open a window of its own.
        self.pool = nn.MaxPool2d((1, pool), ceil_mode=steps % pool != 0)
        self.widen = _conv(width, 2 * width, 1, voters)
        self.shortcut = _conv(width, 2 * width, 1, voters)
        # The shortcut strides apart from its convolution: with few channels laid out last, oneDNN's gradient of a
        # strided 1x1 convolution writes out of bounds.
        self.stride = nn.MaxPool2d(1, (1, pool))
        self.norm = nn.BatchNorm2d(voters * 2 * width)

    def forward(self, x: Tensor) -> Tensor:
        main = F.relu(self.conv_norm(self.pool(self.conv(x))), inplace=True)
        return F.relu(self.norm(self.widen(main).add_(self.shortcut(self.stride(x)))), inplace=True)


class SCSCNN(nn.Module):
    """The single-channel-based serial CNN.

    Every row passes the same residual network over time, and the rows meet only in the classifier. Several voters share
    no weights, and run as one grouped network.

    Parameters
    ----------
    n_rows : int
        The spatially filtered signals of a trial.
    n_samples : int
        Of a trial.
    n_classes : int
        Two or more.
    width : int
        The channels of the first convolution. Each block doubles them. The paper has 32.
    blocks : int
        The residual blocks, up to the paper's 4.
    voters : int
        The number of separate networks.
    dropout : float
        The share of features that is dropped before the classifier, in training.

    Raises
    ------
    EegdlError
        If the trial is too short for the pooling of so many blocks.

    References
    ----------
    An, Lam and Ling (2023). Multi-classification for EEG motor imagery signals using data evaluation-based
    auto-selected regularized FBCSP and convolutional neural network.

    Examples
    --------
    >>> import torch
    >>> from eegdl.models.scs_cnn import SCSCNN
    >>> network = SCSCNN(n_rows=8, n_samples=250, n_classes=4, voters=5)
    >>> network(torch.randn(16, 5, 8, 250)).shape
    torch.Size([16, 5, 4])
    """

    grouped = True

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
                "Lower its option `blocks`, or use a longer window."
            )
        self.stem = _conv(1, width, _STEM[0], voters)
        self.stem_norm = nn.BatchNorm2d(voters * width)
        self.blocks = nn.Sequential()
        steps = (n_samples + 1) // _STEM[1]
        for i, (kernel, pool) in enumerate(_BLOCKS[:blocks]):
            self.blocks.append(_Block(width << i, kernel, pool, voters, steps))
            steps = -(-steps // pool)
        top = width << (blocks + 1)
        self.top = _conv(top // 2, top, 2, voters, padded=steps == 1)
        self.top_norm = nn.BatchNorm2d(voters * top)
        steps = steps - 1 or 2
        self.average = max(min(3, steps), steps // 3)
        self.classifier = VoterLinear(voters, top * n_rows * (steps // self.average), n_classes, dropout)

    def classify(self, x: Tensor, voters: int) -> Tensor:
        """Average over time and classify, in an order that keeps the gradient channels-last too."""
        features = F.avg_pool2d(x, (1, self.average)).permute(0, 2, 3, 1).unflatten(-1, (voters, -1))
        logits: Tensor = self.classifier(features.permute(0, 3, 1, 2, 4).flatten(2))
        return logits

    def forward(self, x: Tensor) -> Tensor:
        # Pooling before normalising, and never slicing, keep the tensors small and channels-last throughout.
        """Classify.

        Parameters
        ----------
        x : Tensor, shape (n_trials, voters, n_rows, n_samples)
            With a variance near 1.

        Returns
        -------
        Tensor, shape (n_trials, voters, n_classes)
            Each voter's logits.
        """
        voters = x.shape[1]
        eager_cpu = x.device.type == "cpu" and not (torch.compiler.is_compiling() or is_exporting())
        if not is_exporting():
            x = x.to(memory_format=torch.channels_last) if likes_channels_last(x.device) else x.contiguous()
        x = self.blocks(F.relu(self.stem_norm(F.max_pool2d(self.stem(x), (1, _STEM[1]))), inplace=True))
        wide = eager_cpu and x.dtype == torch.float32 and self.top.weight.shape[1] >= _WIDE and x.shape[-1] > 1
        x = two_taps(x, self.top.weight) if wide else self.top(x)
        return self.classify(F.relu(self.top_norm(x), inplace=True), voters)
