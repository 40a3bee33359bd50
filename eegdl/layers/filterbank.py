"""The FIR filter bank."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.errors import EegdlError
from eegdl.functional.filters import filter_bank, odd_length, sinc_kernels

_HZ_PER_UNIT = 10.0  # so that band edges move at a useful pace under the learning rate of ordinary weights


class FilterBank(nn.Module):
    """Band-pass and decimate: (trials, channels, samples) to (trials, bands, channels, ceil(samples / stride)).

    bands: (low, high) edges in Hz. seconds: the kernel's length. learnable: let gradients move the edges.
    sums: groups of band indices; if given, each output is the sum of one group ("combination signals").
    """

    initial: Tensor
    mixing: Tensor
    frozen: Tensor | None

    def __init__(
        self,
        bands: Sequence[Sequence[float]],
        sfreq: float,
        *,
        seconds: float = 0.5,
        stride: int = 1,
        learnable: bool = False,
        sums: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__()
        for low, high in bands:
            if not 0 < low < high < sfreq / 2:
                raise EegdlError(
                    f"The band {low:g}-{high:g} Hz must rise from above 0 to under {sfreq / 2:g} Hz, the Nyquist "
                    f"frequency of data at {sfreq:g} Hz. Change filterbank.bands."
                )
        self.sfreq, self.stride, self.length = sfreq, stride, odd_length(seconds, sfreq)
        self.register_buffer("initial", torch.tensor([list(band) for band in bands], dtype=torch.float32))
        self.shift = nn.Parameter(torch.zeros(len(bands), 2), requires_grad=learnable)
        groups = sums or [[band] for band in range(len(bands))]
        mixing = [[float(band in group) for band in range(len(bands))] for group in groups]
        self.register_buffer("mixing", torch.tensor(mixing), persistent=False)
        self.register_buffer("frozen", None, persistent=False)

    def freeze(self) -> None:
        """Fix the kernels as they are, so that an exported graph holds them and not their design."""
        self.frozen = self.kernels().detach()

    @property
    def edges(self) -> Tensor:
        """The current edges in Hz, (bands, 2), kept in order and under the Nyquist frequency."""
        low, high = (self.initial + _HZ_PER_UNIT * self.shift).unbind(-1)
        low = low.clamp(0.01, self.sfreq / 2 - 0.2)
        return torch.stack([low, torch.maximum(high, low + 0.1).clamp(max=self.sfreq / 2 - 0.01)], -1)

    def kernels(self) -> Tensor:
        """(outputs, length)."""
        if self.frozen is not None:
            return self.frozen
        return (self.mixing[..., None] * sinc_kernels(self.edges, self.sfreq, self.length)).sum(1)

    def forward(self, x: Tensor) -> Tensor:
        return filter_bank(x, self.kernels(), self.stride)
