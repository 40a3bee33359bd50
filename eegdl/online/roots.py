"""Takes square roots of matrices by products alone, which is quick on the CPU and can be exported."""

import math

import numpy as np

from eegdl.arrays import Array

_TOLERANCE = 1e-5


def newton_schulz_roots(matrices: Array, least: float) -> tuple[Array, Array]:
    """Return M^(1/2) and M^(-1/2), to about 3e-5, for symmetric matrices with eigenvalues from `least` to 1.

    This is the Newton-Schulz iteration. From Y = M and Z = I, it repeats

        T = 1.5 a I - 0.5 a³ Z Y,    Y <- Y T,    Z <- T Z,

    so that Y tends to the root, and Z to its inverse. The stretch a brings the least eigenvalue as near to 1 as the
    largest.
    """
    identity = np.eye(matrices.shape[-1], dtype=np.float32)
    root = matrices
    inverse_root = None  # stands for I, which saves two matrix products
    lower_bound = math.sqrt(least)  # on the square roots of the eigenvalues of Z Y
    while inverse_root is None or lower_bound <= 1 - _TOLERANCE:
        stretch = math.sqrt(3 / (1 + lower_bound + lower_bound**2))
        product = root if inverse_root is None else inverse_root @ root
        step = -0.5 * stretch**3 * product
        step += 1.5 * stretch * identity
        inverse_root = step if inverse_root is None else step @ inverse_root
        root = root @ step
        lower_bound *= 1.5 * stretch - 0.5 * stretch**3 * lower_bound**2
    return root, inverse_root
