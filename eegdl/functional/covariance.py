"""Compute covariance matrices, shrink them, and apply functions to their eigenvalues."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from eegdl.functional.precision import at_least_float32, cast_like, to_float64, without_autocast

TINY = 1e-12  # keeps a divisor, or the argument of a logarithm, above zero
_LEAST_SQUARED_GAP = 1e-12  # eigenvalues nearer than its root, relative to the largest, count as equal
_LEAST_EIGENVALUE = 1e-6  # relative to the largest; a direction with less has no variance


def covariance(x: Tensor) -> Tensor:
    """Return C = X X' / n for zero-mean signals X of n samples, in float32 or better.

    x: (..., channels, samples). Returns (..., channels, channels).
    """
    x = at_least_float32(x)
    with without_autocast(x.device):
        return x @ x.transpose(-1, -2) / x.shape[-1]


def identity_like(matrices: Tensor) -> Tensor:
    """Return one identity matrix (size, size) for matrices (..., size, size)."""
    return torch.eye(int(matrices.shape[-1]), device=matrices.device, dtype=matrices.dtype)


def mean_variance(matrices: Tensor) -> Tensor:
    """Return the mean of each diagonal, as (..., 1, 1)."""
    return (matrices * identity_like(matrices)).sum((-2, -1), keepdim=True) / matrices.shape[-1]


def shrink(matrices: Tensor, gamma: float | Tensor) -> Tensor:
    """Return (1 - gamma) C + gamma m I, for each covariance C with the mean variance m."""
    return (1 - gamma) * matrices + gamma * mean_variance(matrices) * identity_like(matrices)


class _Eigh(torch.autograd.Function):
    """An `eigh` whose gradient stays finite at equal eigenvalues, where torch's divides by zero.

    With eigenvalues w and eigenvectors V, the gradient is the symmetric part of V (F * V'dV + diag(dw)) V'. Here * is
    the elementwise product, and F[i, j] = 1 / g for the gap g = w[j] - w[i]. This class takes g / (g^2 + floor) for it.
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(to_float64(matrices))
        values = cast_like(values, matrices)
        vectors = cast_like(vectors, matrices)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, d_values: Tensor, d_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., None]
        largest = values.abs().amax(-1)[..., None, None]
        floor = _LEAST_SQUARED_GAP * largest**2 + torch.finfo(values.dtype).tiny
        inverse_gaps = gaps / (gaps**2 + floor)
        in_eigenbasis = inverse_gaps * (vectors.mT @ d_vectors) + torch.diag_embed(d_values)
        gradient: Tensor = vectors @ in_eigenbasis @ vectors.mT
        return (gradient + gradient.mT) / 2


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues of symmetric matrices, and their eigenvectors as columns."""
    values, vectors = _Eigh.apply((matrices + matrices.mT) / 2)
    return values, vectors


def on_eigenvalues(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Return V diag(function(w)) V' for symmetric matrices with the eigenvalues w and the eigenvectors V."""
    values, vectors = eigh(at_least_float32(matrices))
    with without_autocast(matrices.device):
        return (vectors * function(values)[..., None, :]) @ vectors.mT


def inverse_sqrt(matrices: Tensor) -> Tensor:
    """Return the symmetric whitener C^(-1/2) of each covariance C. Directions without variance get no weight."""

    def inverse_roots(values: Tensor) -> Tensor:
        floor = _LEAST_EIGENVALUE * values[..., -1:] + torch.finfo(values.dtype).tiny
        return torch.where(values > floor, torch.maximum(values, floor).rsqrt(), 0.0)

    return on_eigenvalues(matrices, inverse_roots)
