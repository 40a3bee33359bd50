"""Lagrange interpolation of windows, and the deep-pooling functions (Naebi et al. 2021, Naebi and Feng 2023)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from eegdl.errors import EegdlError

MAX_CONDITION = 1e4  # float32 coefficients then give their window back to about 1e-3


def lagrange_matrix(window: int, basis: str = "chebyshev") -> Tensor:
    """Return the (coefficients, window) matrix from samples at equal steps on [-1, 1] to their polynomial."""
    vander = np.polynomial.chebyshev.chebvander if basis == "chebyshev" else np.polynomial.polynomial.polyvander

    def system(size: int) -> np.ndarray:
        return vander(np.linspace(-1, 1, size), size - 1)

    longest = max(size for size in range(2, 33) if np.linalg.cond(system(size)) < MAX_CONDITION)
    if not 2 <= window <= longest:
        raise EegdlError(
            f"A formula window of {window} samples cannot be interpolated accurately: "
            f"the {basis} basis takes 2 to {longest}."
        )
    return torch.from_numpy(np.linalg.inv(system(window)))


def windows(x: Tensor, size: int) -> Tensor:
    """(..., samples) to (..., windows, size), dropping a last partial window."""
    count, spare = divmod(int(x.shape[-1]), size)
    return (x[..., : count * size] if spare else x).unflatten(-1, (count, size))


def _farthest(x: Tensor) -> Tensor:
    high = x.amax(-1)
    low = x.amin(-1)
    return torch.where(high + low >= 2 * x.mean(-1), high, low)


POOLINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "max": lambda x: x.amax(-1),
    "min": lambda x: x.amin(-1),
    "mean": lambda x: x.mean(-1),
    "farthest": _farthest,
    "mean-without-max": lambda x: (x.sum(-1) - x.amax(-1)) / (x.shape[-1] - 1),
}
