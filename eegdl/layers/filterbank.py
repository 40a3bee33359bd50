"""Split signals into frequency bands, with FIR filters whose edges can be learnt."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from eegdl.errors import EegdlError
from eegdl.functional.filters import filter_bank, odd_length, sinc_kernels

_HZ_PER_UNIT = 10.0  # so that band edges move at a useful pace under the learning rate of ordinary weights
# Limits on learnt edges, in Hz. The low edge leaves room for the narrowest band below the Nyquist frequency.
_EDGE_MARGIN = 0.01  # above 0, and below the Nyquist frequency
_LOW_EDGE_MARGIN = 0.2  # below the Nyquist frequency
_LEAST_WIDTH = 0.1


def _mixing_matrix(n_bands: int, sums: Sequence[Sequence[int]] | None) -> Tensor:
    """Return (outputs, bands), with a 1 for each band that an output sums. Without `sums`, it is the identity."""
    groups = sums or [[band] for band in range(n_bands)]
    rows = []
    for group in groups:
        rows.append([float(band in group) for band in range(n_bands)])
    return torch.tensor(rows)


class FilterBank(nn.Module):
    """Band-pass filters, as Hamming-windowed sinc kernels whose edges can be learnt.

    The filters have no delay, and unit gain in the middle of their bands. A trial's ends are extended by reflection.

    Parameters
    ----------
    bands : list of (float, float)
        Each band's low and high edge, in Hz.
    sfreq : float
        The input's sampling rate, in Hz.
    seconds : float
        The kernels' length. Longer ones have steeper edges.
    stride : int
        Keep one output sample in so many.
    learnable : bool
        Let gradients move the edges.
    sums : list of list of int, optional
        Groups of indices into `bands`. Each output is then the sum of one group: the "combination signals" of Naebi and
        Feng (2023).

    Raises
    ------
    EegdlError
        If a band does not lie between 0 Hz and half of `sfreq`.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import FilterBank
    >>> bank = FilterBank([(8, 13), (13, 30)], sfreq=250, stride=2)
    >>> bank(torch.randn(16, 22, 1000)).shape
    torch.Size([16, 2, 22, 500])
    """

    initial: Tensor  # (bands, 2), the edges in Hz before any learning
    mixing: Tensor
    frozen: Tensor | None  # the kernels, once `freeze` has fixed them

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
        self.sfreq = sfreq
        self.stride = stride
        self.length = odd_length(seconds, sfreq)
        self.register_buffer("initial", torch.tensor([list(band) for band in bands], dtype=torch.float32))
        self.shift = nn.Parameter(torch.zeros(len(bands), 2), requires_grad=learnable)
        self.register_buffer("mixing", _mixing_matrix(len(bands), sums), persistent=False)
        self.register_buffer("frozen", None, persistent=False)

    def freeze(self) -> None:
        """Fix the kernels as they are, so that an exported graph holds them and not their design."""
        self.frozen = self.kernels().detach()

    @property
    def edges(self) -> Tensor:
        """The current edges in Hz, (bands, 2), kept in order and under the Nyquist frequency."""
        nyquist = self.sfreq / 2
        low, high = (self.initial + _HZ_PER_UNIT * self.shift).unbind(-1)
        low = low.clamp(_EDGE_MARGIN, nyquist - _LOW_EDGE_MARGIN)
        high = torch.maximum(high, low + _LEAST_WIDTH).clamp(max=nyquist - _EDGE_MARGIN)
        return torch.stack([low, high], -1)

    def kernels(self) -> Tensor:
        """Return the kernels, as (n_bands, n_taps)."""
        if self.frozen is not None:
            return self.frozen
        band_kernels = sinc_kernels(self.edges, self.sfreq, self.length)
        return (self.mixing[..., None] * band_kernels).sum(1)

    def forward(self, x: Tensor) -> Tensor:
        """Filter and decimate.

        Parameters
        ----------
        x : Tensor, shape (n_trials, n_channels, n_samples)
            In any unit.

        Returns
        -------
        Tensor, shape (n_trials, n_bands, n_channels, ceil(n_samples / stride))
            In the same unit. With `sums`, there is one band for each group.
        """
        return filter_bank(x, self.kernels(), self.stride)
