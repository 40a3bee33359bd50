"""Design FIR band-pass kernels, and filter with them in the way that is fastest on the device."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from eegdl.functional.tracing import is_exporting

_CHUNK_VALUES = 1 << 18  # outputs per CPU call: about 1 MB, which stays in cache
_FFT_FROM_TAPS = 100  # per input sample; from there an FFT beats matrix products on a CPU
_BLOCK_OUTPUTS = 16  # a vector register of floats
_FFT_ODD_FACTORS = (1, 3, 5, 9)  # an FFT's size is one of these times a power of two

_Filter = Callable[[Tensor], Tensor]  # (trials, channels, samples) to (trials, bands, channels, kept samples)


def _ceil_div(dividend: int, divisor: int) -> int:
    return (dividend + divisor - 1) // divisor


def odd_length(seconds: float, sfreq: float) -> int:
    """Return the taps of a kernel that lasts so many seconds: an odd number, and at least 3."""
    n_taps = max(int(seconds * sfreq), 2)
    if n_taps % 2 == 0:
        return n_taps + 1
    return n_taps


def sinc_kernels(edges: Tensor, sfreq: float, n_taps: int) -> Tensor:
    """Design Hamming-windowed band-pass kernels, differentiable in their edges.

    A kernel is (b sinc(b n) - a sinc(a n)) w(n). Here a and b are the edges as shares of the Nyquist frequency, n is
    the tap's offset from the middle, and w the window.

    edges: (bands, 2) in Hz. Returns (bands, n_taps), each with unit gain at its band's centre.
    """
    offsets = torch.arange(n_taps, device=edges.device, dtype=edges.dtype) - (n_taps - 1) / 2
    cutoffs = (2 / sfreq) * edges[..., None]
    low_pass = cutoffs * torch.sinc(cutoffs * offsets)
    band_pass = low_pass[:, 1] - low_pass[:, 0]
    hamming = 0.54 + 0.46 * torch.cos(2 * math.pi * offsets / (n_taps - 1))
    kernels = band_pass * hamming
    centre_wave = torch.cos(math.pi * cutoffs.mean(1) * offsets)
    gain = (kernels * centre_wave).sum(-1, keepdim=True)
    return kernels / gain


def _pad_by_reflection(x: Tensor, n_each_end: int, n_trailing_zeros: int = 0) -> Tensor:
    """Extend both ends by reflection, then by zeros if the signal is too short, and append the trailing zeros."""
    n_reflected = min(n_each_end, int(x.shape[-1]) - 1)
    n_missing = n_each_end - n_reflected
    pieces = [
        x.new_zeros(*x.shape[:-1], n_missing),
        x[..., 1 : n_reflected + 1].flip(-1),
        x,
        x[..., -n_reflected - 1 : -1].flip(-1),
        x.new_zeros(*x.shape[:-1], n_missing + n_trailing_zeros),
    ]
    return torch.cat([piece for piece in pieces if piece.shape[-1] > 0], -1)


def _convolve(x: Tensor, kernels: Tensor, stride: int) -> Tensor:
    padded = _pad_by_reflection(x.flatten(0, 1)[:, None], kernels.shape[1] // 2)
    filtered = F.conv1d(padded, kernels[:, None], stride=stride)  # (trials * channels, bands, kept samples)
    return filtered.unflatten(0, (-1, x.shape[1])).transpose(1, 2)


def _toeplitz(kernels: Tensor, stride: int, n_outputs: int) -> Tensor:
    """Return the matrices (bands, inputs, outputs) that give a block of outputs from the inputs that it depends on."""
    largest_shift = (n_outputs - 1) * stride
    padded = F.pad(kernels, (largest_shift, largest_shift))
    every_shift = padded.unfold(-1, largest_shift + 1, 1).flip(-1)
    return every_shift[..., ::stride]


def _matrix_filter(kernels: Tensor, stride: int, n_samples: int) -> _Filter:
    """Return a filter that multiplies overlapping blocks of the signal by a matrix.

    On a CPU and in ONNX Runtime, that beats a convolution of one channel.
    """
    n_bands, n_taps = map(int, kernels.shape)
    n_kept = _ceil_div(n_samples, stride)
    matrix = _toeplitz(kernels, stride, _BLOCK_OUTPUTS).transpose(0, 1).flatten(1)  # (inputs, bands * outputs)
    block_inputs = len(matrix)
    n_blocks = _ceil_div(n_kept, _BLOCK_OUTPUTS)
    hop = _BLOCK_OUTPUTS * stride  # the inputs from one block's start to the next one's
    hops_per_block = _ceil_div(block_inputs, hop)
    n_trailing_zeros = (n_blocks + hops_per_block) * hop - n_samples - n_taps + 1

    def apply(x: Tensor) -> Tensor:
        padded = _pad_by_reflection(x.flatten(0, 1), n_taps // 2, n_trailing_zeros)
        if is_exporting():  # `unfold` would become a gather of single values
            hops = padded.unflatten(-1, (-1, hop))
            blocks = torch.cat([hops[:, k : k + n_blocks] for k in range(hops_per_block)], -1)
            filtered = blocks @ F.pad(matrix, (0, 0, 0, hops_per_block * hop - block_inputs))
        else:  # bmm reads the overlapping blocks where they lie, where matmul would copy them out first
            blocks = padded.unfold(-1, block_inputs, hop)[:, :n_blocks].transpose(0, 1)
            filtered = blocks.bmm(matrix.expand(n_blocks, -1, -1)).transpose(0, 1)
        filtered = filtered.unflatten(0, (-1, x.shape[1]))
        filtered = filtered.unflatten(-1, (n_bands, _BLOCK_OUTPUTS))  # (trials, channels, blocks, bands, outputs)
        return filtered.permute(0, 3, 1, 2, 4).flatten(-2)[..., :n_kept]

    return apply


def _fast_fft_size(least_size: int) -> int:
    sizes = []
    for odd_factor in _FFT_ODD_FACTORS:
        size = 16 * odd_factor
        while size < least_size:
            size *= 2
        sizes.append(size)
    return min(sizes)


def _fft_filter(kernels: Tensor, stride: int, n_samples: int) -> _Filter:
    """Return a filter that multiplies the signal's spectrum by each kernel's."""
    n_taps = kernels.shape[1]
    n_padded = n_samples + n_taps - 1
    size = _fast_fft_size(n_padded)
    kernel_spectra = torch.fft.rfft(kernels.flip(-1), size)[:, None] / size

    def apply(x: Tensor) -> Tensor:
        spectra = torch.fft.rfft(_pad_by_reflection(x, n_taps // 2, size - n_padded))
        spectra = spectra[:, None] * kernel_spectra
        filtered: Tensor = torch.fft.irfft(spectra, size, norm="forward")
        return filtered[..., n_taps - 1 : n_padded : stride]

    return apply


def filter_bank(x: Tensor, kernels: Tensor, stride: int = 1) -> Tensor:
    """Filter without delay and decimate, in one pass. Except by FFT, dropped samples are never computed.

    x: (trials, channels, samples); kernels: (bands, taps), with an odd number of taps.
    Returns (trials, bands, channels, ceil(samples / stride)).
    """
    n_channels, n_samples = map(int, x.shape[1:])
    if is_exporting():
        return _matrix_filter(kernels, stride, n_samples)(x)
    needs_grad = torch.is_grad_enabled() and (x.requires_grad or kernels.requires_grad)
    if x.device.type != "cpu" or x.dtype != torch.float32 or needs_grad or torch.compiler.is_compiling():
        return _convolve(x, kernels, stride)

    if kernels.shape[1] > _FFT_FROM_TAPS * stride:
        apply_filter = _fft_filter(kernels, stride, n_samples)
    else:
        apply_filter = _matrix_filter(kernels, stride, n_samples)
    trial_shape = (len(kernels), n_channels, _ceil_div(n_samples, stride))
    # NumPy asks for huge pages, which fill three times faster.
    filtered = torch.from_numpy(np.empty((len(x), *trial_shape), np.float32))
    trials_at_once = max(1, _CHUNK_VALUES // math.prod(trial_shape))
    for start in range(0, len(x), trials_at_once):
        chunk = slice(start, start + trials_at_once)
        filtered[chunk] = apply_filter(x[chunk])
    return filtered


def filter_each_band(x: Tensor, kernels: Tensor) -> Tensor:
    """Filter (trials, bands, rows, samples), padded with zeros, by each band's own kernel (bands, odd taps).

    Time is cut into blocks, and each block of output is two matrix products: with the same block of input, and with the
    next. On a CPU, the gradient of a depthwise convolution costs several times as much.
    """
    n_bands, n_taps = map(int, kernels.shape)
    n_rows, n_samples = map(int, x.shape[2:])
    block_size = n_taps - 1
    toeplitz = _toeplitz(kernels, 1, block_size)
    n_blocks = _ceil_div(n_samples, block_size) + 1
    n_padded = n_blocks * block_size
    padding = (n_taps // 2, n_padded - n_samples - n_taps // 2)
    blocks = F.pad(x.transpose(0, 1), padding).reshape(n_bands, -1, block_size)
    from_same_block = blocks @ toeplitz[:, :block_size]
    filtered = torch.baddbmm(from_same_block, blocks.roll(-1, 1), toeplitz[:, block_size:])
    return filtered.view(n_bands, -1, n_rows, n_padded)[..., :n_samples].transpose(0, 1)
