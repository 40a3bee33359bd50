"""Reduce windows of samples, by Lagrange interpolation or by pooling (Naebi et al. 2021, Naebi and Feng 2023)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from eegdl.errors import EegdlError

MAX_CONDITION = 1e4  # float32 coefficients then give their window back to about 1e-3
_WINDOWS_TO_TRY = range(2, 33)


def _vandermonde(window: int, basis: str) -> np.ndarray:
    """Return V[i, k]: the basis polynomial of degree k, at the i-th of `window` equal steps on [-1, 1]."""
    nodes = np.linspace(-1, 1, window)
    if basis == "chebyshev":
        return np.polynomial.chebyshev.chebvander(nodes, window - 1)
    return np.polynomial.polynomial.polyvander(nodes, window - 1)


def lagrange_matrix(window: int, basis: str = "chebyshev") -> Tensor:
    """Return the (coefficients, window) matrix from samples at equal steps on [-1, 1] to their polynomial.

    The coefficients c of the samples y solve V c = y, so this is the inverse of the Vandermonde matrix V, in float64.
    """
    longest = max(size for size in _WINDOWS_TO_TRY if np.linalg.cond(_vandermonde(size, basis)) < MAX_CONDITION)
    if not 2 <= window <= longest:
        raise EegdlError(
            f"A formula window of {window} samples cannot be interpolated accurately: "
            f"the {basis} basis takes 2 to {longest}."
        )
    return torch.from_numpy(np.linalg.inv(_vandermonde(window, basis)))


def windows(x: Tensor, size: int) -> Tensor:
    """Cut (..., samples) into (..., windows, size), and drop a last partial window."""
    n_windows, n_left_over = divmod(int(x.shape[-1]), size)
    if n_left_over:
        x = x[..., : n_windows * size]
    return x.unflatten(-1, (n_windows, size))


def _farthest_from_mean(x: Tensor) -> Tensor:
    highest = x.amax(-1)
    lowest = x.amin(-1)
    return torch.where(highest + lowest >= 2 * x.mean(-1), highest, lowest)


# Each reduces the last axis to one value.
POOLINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "max": lambda x: x.amax(-1),
    "min": lambda x: x.amin(-1),
    "mean": lambda x: x.mean(-1),
    "farthest": _farthest_from_mean,
    "mean-without-max": lambda x: (x.sum(-1) - x.amax(-1)) / (x.shape[-1] - 1),
}
