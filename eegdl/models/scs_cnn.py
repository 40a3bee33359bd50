"""Build the single-channel-based serial CNN of An, Lam and Ling (2023), table 2."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl.errors import EegdlError
from eegdl.functional.convolution import supports_channels_last, two_tap_convolution
from eegdl.functional.tracing import is_exporting, is_traced
from eegdl.models.heads import VoterLinear


class _Sizes(NamedTuple):
    """The lengths of a stage's convolution and of its pooling, in steps."""

    kernel: int
    pool: int


_STEM = _Sizes(kernel=10, pool=4)
_BLOCKS = (_Sizes(kernel=8, pool=3), _Sizes(kernel=5, pool=2), _Sizes(kernel=3, pool=2), _Sizes(kernel=2, pool=2))
_MANY_CHANNELS = 256  # of one voter; from there a CPU's matrix products beat its convolution


def _conv(n_inputs: int, n_outputs: int, kernel: int, voters: int, padded: bool = True) -> nn.Conv2d:
    """Return a convolution over time, with one group of so many input and output channels for each voter."""
    padding = kernel // 2 if padded else 0
    return nn.Conv2d(
        voters * n_inputs, voters * n_outputs, (1, kernel), padding=(0, padding), groups=voters, bias=False
    )


def _in_fastest_layout(x: Tensor) -> Tensor:
    """Lay `x` out channels-last where that is safe. An export keeps the layout that it has."""
    if is_exporting():
        return x
    if supports_channels_last(x.device):
        return x.to(memory_format=torch.channels_last)
    return x.contiguous()


class _Block(nn.Module):
    """A residual block: convolution (X1), pooling and 1x1 convolution (X2), beside a strided 1x1 shortcut (X3).

    It doubles the channels, and leaves ceil(n_steps / pool) steps.
    """

    def __init__(self, width: int, kernel: int, pool: int, voters: int, n_steps: int) -> None:
        super().__init__()
        self.conv = _conv(width, width, kernel, voters)
        self.conv_norm = nn.BatchNorm2d(voters * width)
        # An even kernel adds a step, which must not open a window of its own.
        self.pool = nn.MaxPool2d((1, pool), ceil_mode=n_steps % pool != 0)
        self.widen = _conv(width, 2 * width, 1, voters)
        self.shortcut = _conv(width, 2 * width, 1, voters)
        # The shortcut strides apart from its convolution: with few channels laid out last, oneDNN's gradient of a
        # strided 1x1 convolution writes out of bounds.
        self.stride = nn.MaxPool2d(1, (1, pool))
        self.norm = nn.BatchNorm2d(voters * 2 * width)

    def forward(self, x: Tensor) -> Tensor:
        main = self.pool(self.conv(x))
        main = F.relu(self.conv_norm(main), inplace=True)
        main = self.widen(main)
        main.add_(self.shortcut(self.stride(x)))
        return F.relu(self.norm(main), inplace=True)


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
        total_pool = _STEM.pool * math.prod(sizes.pool for sizes in _BLOCKS[:blocks])
        if n_samples < total_pool:
            raise EegdlError(
                f"An SCS-CNN of {blocks} blocks pools by {total_pool}, deeper than the trial's {n_samples} samples. "
                "Lower its option `blocks`, or use a longer window."
            )
        self.stem = _conv(1, width, _STEM.kernel, voters)
        self.stem_norm = nn.BatchNorm2d(voters * width)
        n_steps = (n_samples + 1) // _STEM.pool  # its even kernel adds a step

        self.blocks = nn.Sequential()
        for depth, sizes in enumerate(_BLOCKS[:blocks]):
            self.blocks.append(_Block(width * 2**depth, sizes.kernel, sizes.pool, voters, n_steps))
            n_steps = math.ceil(n_steps / sizes.pool)

        # The last convolution has two taps. It takes a step away, unless only one is left: that is padded, to give two.
        top_width = width * 2 ** (blocks + 1)
        is_padded = n_steps == 1
        self.top = _conv(top_width // 2, top_width, 2, voters, padded=is_padded)
        self.top_norm = nn.BatchNorm2d(voters * top_width)
        n_steps = 2 if is_padded else n_steps - 1

        # The steps in each mean over time: a third of them, but at least three if there are so many.
        self.average = max(min(3, n_steps), n_steps // 3)
        n_features = top_width * n_rows * (n_steps // self.average)
        self.classifier = VoterLinear(voters, n_features, n_classes, dropout)

    def _convolve_top(self, x: Tensor) -> Tensor:
        """Apply the last convolution, by matrix products where those are faster."""
        is_eager_cpu = x.device.type == "cpu" and not is_traced()
        is_wide = self.top.weight.shape[1] >= _MANY_CHANNELS
        if is_eager_cpu and x.dtype == torch.float32 and is_wide and x.shape[-1] > 1:
            return two_tap_convolution(x, self.top.weight)
        convolved: Tensor = self.top(x)
        return convolved

    def classify(self, x: Tensor, voters: int) -> Tensor:
        """Average over time and classify, in an order that keeps the gradient channels-last too.

        x: (trials, voters * channels, rows, steps). Returns logits (trials, voters, classes).
        """
        means = F.avg_pool2d(x, (1, self.average))
        means = means.permute(0, 2, 3, 1).unflatten(-1, (voters, -1))  # (trials, rows, steps, voters, channels)
        logits: Tensor = self.classifier(means.permute(0, 3, 1, 2, 4).flatten(2))
        return logits

    def forward(self, x: Tensor) -> Tensor:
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
        x = _in_fastest_layout(x)
        # Pooling before normalising, and never slicing, keep the tensors small and channels-last throughout.
        x = F.max_pool2d(self.stem(x), (1, _STEM.pool))
        x = F.relu(self.stem_norm(x), inplace=True)
        x = self.blocks(x)
        x = self._convolve_top(x)
        x = F.relu(self.top_norm(x), inplace=True)
        return self.classify(x, voters)
