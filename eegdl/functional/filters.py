"""FIR design and filtering."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_CHUNK_VALUES = 1 << 18  # outputs per CPU call: about 1 MB, which stays in cache
_FFT_FROM_TAPS = 100  # per input sample; from there an FFT beats matrix products on a CPU
_BLOCK = 16  # outputs in one block: a vector register of floats


def is_exporting() -> bool:
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())  # type: ignore[attr-defined,unused-ignore]


def odd_length(seconds: float, sfreq: float) -> int:
    return max(int(seconds * sfreq), 2) | 1


def sinc_kernels(edges: Tensor, sfreq: float, length: int) -> Tensor:
    """Design Hamming-windowed band-pass kernels, differentiable in their edges.

    edges: (bands, 2) in Hz. Returns (bands, length), each with unit gain at its band's centre.
    """
    n = torch.arange(length, device=edges.device, dtype=edges.dtype) - (length - 1) / 2
    cutoff = (2 / sfreq) * edges[..., None]
    low_pass = cutoff * torch.sinc(cutoff * n)
    kernels = (low_pass[:, 1] - low_pass[:, 0]) * (0.54 + 0.46 * torch.cos(2 * math.pi * n / (length - 1)))
    gain = (kernels * torch.cos(math.pi * cutoff.mean(1) * n)).sum(-1, keepdim=True)
    return kernels / gain


def mirror(x: Tensor, count: int, spare: int = 0) -> Tensor:
    """Extend both ends by reflection, then by zeros if the signal is too short; add `spare` zeros at the end."""
    n = min(count, int(x.shape[-1]) - 1)
    before = x.new_zeros(*x.shape[:-1], count - n)
    after = x.new_zeros(*x.shape[:-1], count - n + spare)
    parts = [before, x[..., 1 : n + 1].flip(-1), x, x[..., -n - 1 : -1].flip(-1), after]
    return torch.cat([part for part in parts if part.shape[-1]], -1)


def _by_convolution(x: Tensor, kernels: Tensor, stride: int) -> Tensor:
    rows = F.conv1d(mirror(x.flatten(0, 1)[:, None], kernels.shape[1] // 2), kernels[:, None], stride=stride)
    return rows.unflatten(0, (-1, x.shape[1])).transpose(1, 2)


def _toeplitz(kernels: Tensor, stride: int, outputs: int) -> Tensor:
    """The matrices (bands, inputs, outputs) that give a block of outputs from the inputs that it depends on."""
    reach = (outputs - 1) * stride
    return F.pad(kernels, (reach, reach)).unfold(-1, reach + 1, 1).flip(-1)[..., ::stride]


def _by_products(kernels: Tensor, stride: int, samples: int) -> Callable[[Tensor], Tensor]:
    """On a CPU and in ONNX Runtime, a matrix product over overlapping blocks beats a convolution of one channel."""
    bands, length = map(int, kernels.shape)
    kept = -(-samples // stride)
    matrix = _toeplitz(kernels, stride, _BLOCK).transpose(0, 1).flatten(1)
    count = -(-kept // _BLOCK)
    hop = _BLOCK * stride
    spanned = -(-len(matrix) // hop)
    spare = (count + spanned) * hop - samples - length + 1

    def apply(x: Tensor) -> Tensor:
        padded = mirror(x.flatten(0, 1), length // 2, spare)
        if is_exporting():  # `unfold` would become a gather of single values
            hops = padded.unflatten(-1, (-1, hop))
            blocks = torch.cat([hops[:, k : k + count] for k in range(spanned)], -1)
            filtered = blocks @ F.pad(matrix, (0, 0, 0, spanned * hop - len(matrix)))
        else:  # bmm reads the overlapping blocks where they lie, where matmul would copy them out first
            blocks = padded.unfold(-1, len(matrix), hop)[:, :count].transpose(0, 1)
            filtered = blocks.bmm(matrix.expand(count, -1, -1)).transpose(0, 1)
        return (
            filtered.unflatten(0, (-1, x.shape[1]))
            .unflatten(-1, (bands, _BLOCK))
            .permute(0, 3, 1, 2, 4)
            .flatten(-2)[..., :kept]
        )

    return apply


def _by_fft(kernels: Tensor, stride: int, samples: int) -> Callable[[Tensor], Tensor]:
    length = kernels.shape[1]
    size = min(n for odd in (1, 3, 5, 9) for k in range(4, 32) if (n := odd << k) >= samples + length - 1)
    spectra = torch.fft.rfft(kernels.flip(-1), size)[:, None] / size

    def apply(x: Tensor) -> Tensor:
        products = torch.fft.rfft(mirror(x, length // 2, size - samples - length + 1))[:, None] * spectra
        filtered: Tensor = torch.fft.irfft(products, size, norm="forward")
        return filtered[..., length - 1 : length - 1 + samples : stride]

    return apply


def filter_bank(x: Tensor, kernels: Tensor, stride: int = 1) -> Tensor:
    """Filter without delay and decimate, in one pass. Except by FFT, dropped samples are never computed.

    x: (trials, channels, samples); kernels: (bands, odd length).
    Returns (trials, bands, channels, ceil(samples / stride)).
    """
    channels, samples = map(int, x.shape[1:])
    if is_exporting():
        return _by_products(kernels, stride, samples)(x)
    needs_grad = torch.is_grad_enabled() and (x.requires_grad or kernels.requires_grad)
    if x.device.type != "cpu" or x.dtype != torch.float32 or needs_grad or torch.compiler.is_compiling():
        return _by_convolution(x, kernels, stride)
    apply = (_by_fft if kernels.shape[1] > _FFT_FROM_TAPS * stride else _by_products)(kernels, stride, samples)
    shape = len(x), len(kernels), channels, -(-samples // stride)
    out = torch.from_numpy(np.empty(shape, np.float32))  # NumPy asks for huge pages, which fill three times faster
    step = max(1, _CHUNK_VALUES // math.prod(shape[1:]))
    for start in range(0, len(x), step):
        out[start : start + step] = apply(x[start : start + step])
    return out


def filter_each_band(x: Tensor, kernels: Tensor) -> Tensor:
    """Filter (trials, bands, rows, samples), padded with zeros, by each band's own kernel (bands, odd length).

    Time is cut into blocks, and each block of output is two matrix products. On a CPU, the gradient of a depthwise
    convolution costs several times as much.
    """
    bands, length = map(int, kernels.shape)
    rows, samples = map(int, x.shape[2:])
    size = length - 1
    toeplitz = _toeplitz(kernels, 1, length - 1)
    count = -(-samples // size) + 1
    blocks = F.pad(x.transpose(0, 1), (length // 2, count * size - samples - length // 2)).reshape(bands, -1, size)
    filtered = torch.baddbmm(blocks @ toeplitz[:, :size], blocks.roll(-1, 1), toeplitz[:, size:])
    return filtered.view(bands, -1, rows, count * size)[..., :samples].transpose(0, 1)
