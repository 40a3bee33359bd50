"""Covariance matrices and functions of them."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from eegdl.functional.filters import is_exporting

TINY = 1e-12
_GAP = 1e-12  # eigenvalues nearer than its root, relative to the largest, count as equal


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend mixed precision. With the two or three digits of a half, a covariance's small eigenvalues are lost."""
    if device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def at_least_float32(x: Tensor) -> Tensor:
    return x.float() if x.dtype in (torch.float16, torch.bfloat16) else x


def covariance(x: Tensor) -> Tensor:
    """(..., channels, samples) of zero-mean signals to (..., channels, channels), in full precision."""
    x = at_least_float32(x)
    with without_autocast(x.device):
        return x @ x.transpose(-1, -2) / x.shape[-1]


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs have none, and others may not."""
    return device.type in ("cpu", "cuda")


def precise(x: Tensor) -> Tensor:
    """In float64, for a small decomposition; on the host if the device has none."""
    return (x if has_float64(x.device) else x.cpu()).double()


def as_in(x: Tensor, like: Tensor) -> Tensor:
    """The way back from `precise`."""
    return x.to(like.dtype).to(like.device)


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(int(matrices.shape[-1]), device=matrices.device, dtype=matrices.dtype)


def mean_variance(matrices: Tensor) -> Tensor:
    """The mean of the diagonal, as (..., 1, 1)."""
    return (matrices * identity_like(matrices)).sum((-2, -1), keepdim=True) / matrices.shape[-1]


def shrink(matrices: Tensor, gamma: float | Tensor) -> Tensor:
    """Move covariances toward the identity of their own scale."""
    return (1 - gamma) * matrices + gamma * mean_variance(matrices) * identity_like(matrices)


class _Eigh(torch.autograd.Function):
    """`eigh` whose gradient stays finite at equal eigenvalues, where torch's divides by zero."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = (as_in(part, matrices) for part in torch.linalg.eigh(precise(matrices)))
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, d_values: Tensor, d_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., None]
        floor = _GAP * values.abs().amax(-1)[..., None, None] ** 2 + torch.finfo(values.dtype).tiny
        inner = gaps / (gaps**2 + floor) * (vectors.mT @ d_vectors) + torch.diag_embed(d_values)
        gradient: Tensor = vectors @ inner @ vectors.mT
        return (gradient + gradient.mT) / 2


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and their eigenvectors (columns) of symmetric matrices."""
    values, vectors = _Eigh.apply((matrices + matrices.mT) / 2)
    return values, vectors


def on_eigenvalues(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = eigh(at_least_float32(matrices))
    with without_autocast(matrices.device):
        return (vectors * function(values)[..., None, :]) @ vectors.mT


def inverse_sqrt(matrices: Tensor) -> Tensor:
    """The symmetric whitener. Directions without variance get no weight."""

    def root(values: Tensor) -> Tensor:
        floor = 1e-6 * values[..., -1:] + torch.finfo(values.dtype).tiny
        return torch.where(values > floor, torch.maximum(values, floor).rsqrt(), 0.0)

    return on_eigenvalues(matrices, root)


def _log_series(least: float) -> list[list[float]]:
    """Coefficients c[j][i] of the logarithm on [least, 1] as the sum of c[j][i] T_i(x) T_j(T_m(x)), to about 3e-5."""
    root = math.sqrt(least)
    ratio, m = (1 - root) / (1 + root), max(3, math.ceil(math.sqrt(4.5 / root)))
    plain = [2 * math.log((1 + root) / 2), *(-2 * (-ratio) ** k / k for k in range(1, m * m))]
    for j in range(m - 1, 0, -1):  # as 2 T_i T_jm = T_(jm + i) + T_(jm - i)
        for i in range(1, m):
            plain[j * m - i] -= plain[j * m + i]
            plain[j * m + i] *= 2
    return [plain[j * m : (j + 1) * m] for j in range(m)]


def log_shrunk(matrices: Tensor, gamma: float) -> Tensor:
    """The matrix logarithm of `shrink(matrices, gamma)`, by matrix products alone, so that it can be exported.

    With the trace scaled to 1, shrinkage bounds the smallest eigenvalue, so a Chebyshev series of a fixed degree is
    exact enough. The Paterson-Stockmeyer scheme sums its m^2 terms in 2m products.
    """
    with without_autocast(matrices.device):
        return _log_by_series(at_least_float32(matrices), gamma)


def _sum_series(x: Tensor, series: Tensor) -> Tensor:
    """The sum of series[j, i] T_i(x) T_j(T_m(x)) for matrices (batch, size, size), with m = len(series)."""
    eye = identity_like(x)
    terms = [eye.expand_as(x), x]
    twice = 2 * x
    while len(terms) <= len(series):
        terms.append(twice @ terms[-1] - terms[-2])
    parts = (series @ torch.cat(terms[:-1]).reshape(len(series), -1)).reshape(len(series), -1, *eye.shape).unbind()
    twice = 2 * terms[-1]
    near = parts[-1]
    far = torch.zeros_like(eye)
    for part in parts[-2:0:-1]:  # Clenshaw's recurrence in T_m
        near, far = twice @ near + (part - far), near
    return terms[-1] @ near + (parts[0] - far)


def _sum_series_in_place(x: Tensor, series: Tensor) -> Tensor:
    """The same with two buffers. On a CPU, making and copying the terms takes as long as multiplying them."""
    m = len(series)
    terms = x.new_empty(m + 1, *x.shape)
    terms[0] = identity_like(x)
    terms[1] = x
    for k in range(2, m + 1):
        torch.baddbmm(terms[k - 2], x, terms[k - 1], beta=-1, alpha=2, out=terms[k])
    parts = (series @ terms[:m].flatten(1)).view(m, *x.shape)
    for k in range(m - 2, -1, -1):
        if k + 2 < m:
            parts[k] -= parts[k + 2]
        parts[k].baddbmm_(terms[m], parts[k + 1], alpha=2 if k else 1)
    return parts[0]


def _log_by_series(matrices: Tensor, gamma: float) -> Tensor:
    size = int(matrices.shape[-1])
    eye = identity_like(matrices)
    least = min(gamma / size, 0.5)
    trace = size * mean_variance(matrices) + TINY
    series = torch.tensor(_log_series(least), dtype=matrices.dtype).to(matrices.device)
    scaled = (matrices * ((1 - gamma) / trace) + gamma / size * eye).reshape(-1, size, size)
    x = (2 * scaled - (1 + least) * eye) / (1 - least)
    is_traced = is_exporting() or torch.compiler.is_compiling()
    can_overwrite = x.device.type == "cpu" and not x.requires_grad and not is_traced
    logs = _sum_series_in_place(x, series) if can_overwrite else _sum_series(x, series)
    return logs.reshape_as(matrices) + trace.log() * eye
