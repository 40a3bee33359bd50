"""Covariance matrices and functions of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

TINY = 1e-12
_GAP = 1e-12  # eigenvalues nearer than its root, relative to the largest, count as equal

# log(1 + e) on [0, 1] as e times a polynomial of degree 7: error under 1e-7
_LOG1P = np.polynomial.Chebyshev.interpolate(lambda e: np.log1p(e) / e, 7, domain=[0, 1])
_LOG1P_TERMS = [0.0, *_LOG1P.convert(kind=np.polynomial.Polynomial).coef.tolist()]


def covariance(x: Tensor) -> Tensor:
    """(..., channels, samples) of zero-mean signals to (..., channels, channels), in full precision."""
    if x.dtype in (torch.float16, torch.bfloat16):
        x = x.float()
    if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
        with torch.autocast(x.device.type, enabled=False):
            return covariance(x)
    return x @ x.mT / x.shape[-1]


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], device=matrices.device, dtype=matrices.dtype)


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
        # Apple GPUs have neither eigh nor float64.
        home = matrices.cpu() if matrices.device.type == "mps" else matrices
        values, vectors = (part.to(matrices.dtype).to(matrices.device) for part in torch.linalg.eigh(home.double()))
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
    values, vectors = eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def inverse_sqrt(matrices: Tensor) -> Tensor:
    """The symmetric whitener. Directions without variance get no weight."""

    def root(values: Tensor) -> Tensor:
        floor = 1e-6 * values[..., -1:] + torch.finfo(values.dtype).tiny
        return torch.where(values > floor, torch.maximum(values, floor).rsqrt(), 0.0)

    return on_eigenvalues(matrices, root)


def log_shrunk(matrices: Tensor, gamma: float) -> Tensor:
    """The matrix logarithm of `shrink(matrices, gamma)`, by matrix products alone, so that it can be exported.

    With the trace scaled to 1 and E = I - A, log A = -sum_k log(I + E^(2^k)). Shrinkage bounds the smallest
    eigenvalue, and so the number of squarings; each I + E^(2^k) lies in [1, 2], where a short polynomial is exact.
    """
    size = matrices.shape[-1]
    eye = identity_like(matrices)
    trace = size * mean_variance(matrices) + TINY
    powers = [eye - ((1 - gamma) * matrices / trace + gamma / size * eye)]
    for _ in range(int(np.ceil(np.log2(14 * size / gamma))) + 2):
        powers.append(powers[-1] @ powers[-1])
    stack = torch.stack(powers)
    e1, e2, e4 = stack[:-3], stack[1:-2], stack[2:-1]
    c = _LOG1P_TERMS
    e3 = e1 @ e2
    high = e4 @ (c[5] * e1 + c[6] * e2 + c[7] * e3 + c[8] * e4)
    return trace.log() * eye - (c[1] * e1 + c[2] * e2 + c[3] * e3 + c[4] * e4 + high).sum(0)
