"""FIR design and filtering."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_CHUNK_VALUES = 1 << 18  # outputs per CPU call: about 1 MB, which stays in cache
_FFT_FROM_TAPS = 64  # per input sample; from there an FFT beats a strided convolution on a CPU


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


def mirror(x: Tensor, count: int) -> Tensor:
    """Extend both ends of (rows, 1, samples) by reflection, then by zeros if the signal is too short."""
    reflected = min(count, x.shape[-1] - 1)
    x = F.pad(x, (reflected, reflected), mode="reflect")
    return x if reflected == count else F.pad(x, (count - reflected, count - reflected))


def _by_convolution(kernels: Tensor, stride: int, channels: int, samples: int) -> Callable[[Tensor], Tensor]:
    """Samples that decimation drops are never computed."""
    bands, length = kernels.shape

    def apply(x: Tensor) -> Tensor:
        rows = F.conv1d(mirror(x.reshape(-1, 1, samples), length // 2), kernels[:, None], stride=stride)
        return rows.reshape(-1, channels, bands, (samples + stride - 1) // stride).transpose(1, 2)

    return apply


def _toeplitz(kernels: Tensor, stride: int) -> tuple[int, Tensor]:
    """Return a block size, and matrices (bands, 2 * size, size / stride) from two blocks to the first's output."""
    size = -(-(kernels.shape[1] - 1) // stride) * stride
    padded = F.pad(kernels, (size - 1, 2 * size - kernels.shape[1]))
    return size, padded.unfold(-1, size, 1).flip(-1)[..., ::stride]


def _by_products(kernels: Tensor, stride: int, samples: int) -> Callable[[Tensor], Tensor]:
    """For exported graphs: ONNX Runtime is slow at a strided convolution of one channel."""
    (bands, length), (size, toeplitz) = kernels.shape, _toeplitz(kernels, stride)
    count, matrix = -(-samples // size), toeplitz.transpose(0, 1).flatten(1)

    def apply(x: Tensor) -> Tensor:
        padded = F.pad(mirror(x, length // 2), (0, (count + 1) * size - samples - length + 1))
        blocks = padded.unflatten(-1, (count + 1, size))
        filtered = torch.cat([blocks[:, :, :-1], blocks[:, :, 1:]], -1) @ matrix
        return filtered.unflatten(-1, (bands, -1)).permute(0, 3, 1, 2, 4).flatten(-2)[..., : -(-samples // stride)]

    return apply


def _by_fft(kernels: Tensor, stride: int, samples: int) -> Callable[[Tensor], Tensor]:
    length = kernels.shape[1]
    size = min(n for odd in (1, 3, 5, 9) for k in range(4, 32) if (n := odd << k) >= samples + length - 1)
    spectra = torch.fft.rfft(kernels.flip(-1), size)[:, None] / size

    def apply(x: Tensor) -> Tensor:
        products = torch.fft.rfft(mirror(x, length // 2), size)[:, None] * spectra
        filtered: Tensor = torch.fft.irfft(products, size, norm="forward")
        return filtered[..., length - 1 : length - 1 + samples : stride]

    return apply


def filter_bank(x: Tensor, kernels: Tensor, stride: int = 1) -> Tensor:
    """Filter without delay and decimate, in one pass.

    x: (trials, channels, samples); kernels: (bands, odd length).
    Returns (trials, bands, channels, ceil(samples / stride)).
    """
    channels, samples = x.shape[1:]
    if stride > 1 and torch.compiler.is_exporting():
        return _by_products(kernels, stride, samples)(x)
    apply = _by_convolution(kernels, stride, channels, samples)
    needs_grad = torch.is_grad_enabled() and (x.requires_grad or kernels.requires_grad)
    if x.device.type != "cpu" or x.dtype != torch.float32 or needs_grad or torch.compiler.is_compiling():
        return apply(x)
    if kernels.shape[1] > _FFT_FROM_TAPS * stride:
        apply = _by_fft(kernels, stride, samples)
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
    (bands, length), (_, _, rows, samples) = kernels.shape, x.shape
    size, toeplitz = _toeplitz(kernels, 1)
    count = -(-samples // size) + 1
    blocks = F.pad(x.transpose(0, 1), (length // 2, count * size - samples - length // 2)).reshape(bands, -1, size)
    filtered = torch.baddbmm(blocks @ toeplitz[:, :size], blocks.roll(-1, 1), toeplitz[:, size:])
    return filtered.view(bands, -1, rows, count * size)[..., :samples].transpose(0, 1)


def nuisance_basis(samples: int, sfreq: float, notch: float | None = None) -> Tensor:
    """Return orthonormal columns (samples, k) that span an offset, a drift and, with `notch`, mains hum.

    Projecting hum out leaves no transient at a trial's ends, where a narrow band-stop filter would ring.
    """
    t = torch.linspace(-1, 1, samples, dtype=torch.float64)
    columns = [t**0, t]
    if notch:
        phase = 2 * math.pi * notch / sfreq * torch.arange(samples, dtype=torch.float64)
        columns += [t**power * wave(phase) for power in range(4) for wave in (torch.sin, torch.cos)]
    return torch.linalg.qr(torch.stack(columns, 1)).Q.float().contiguous()
