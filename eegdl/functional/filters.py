"""FIR design and filtering."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_CHUNK_VALUES = 1 << 18  # outputs per CPU call: about 1 MB, which stays in cache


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


def filter_bank(x: Tensor, kernels: Tensor, stride: int = 1) -> Tensor:
    """Filter without delay and decimate in one pass: samples that decimation drops are never computed.

    x: (trials, channels, samples); kernels: (bands, odd length).
    Returns (trials, bands, channels, ceil(samples / stride)).
    """
    channels, samples = x.shape[1:]
    bands, length = kernels.shape
    kept = (samples + stride - 1) // stride

    def convolve(part: Tensor) -> Tensor:
        rows = F.conv1d(mirror(part.reshape(-1, 1, samples), length // 2), kernels[:, None], stride=stride)
        return rows.reshape(-1, channels, bands, kept).transpose(1, 2)

    needs_grad = torch.is_grad_enabled() and (x.requires_grad or kernels.requires_grad)
    if x.device.type != "cpu" or needs_grad or torch.compiler.is_compiling():
        return convolve(x)
    step = max(1, _CHUNK_VALUES // (channels * bands * kept))
    out = x.new_empty(len(x), bands, channels, kept)
    for start in range(0, len(x), step):
        out[start : start + step] = convolve(x[start : start + step])
    return out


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
