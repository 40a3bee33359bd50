"""Does the functions of `eegdl.arrays` in a fixed number of steps, without LAPACK. Importing this registers them."""

from collections.abc import Callable

import numpy as np

from eegdl import arrays
from eegdl.arrays import Array
from eegdl.deploy.tracing.traced import Traced
from eegdl.online.roots import newton_schulz_roots

_LARGEST_VOLTS = 100.0  # a larger channel is scaled down to this, as float32 must hold the square of its surprise
_PURIFYING_ROUNDS = 14  # they round an eigenvalue that is 0.01 from one half
_SQUARE_ROOTS = 4
_LEAST_SHARE_FOR_LOGS = 1e-6  # of the sum of the eigenvalues


@arrays.without_lost.register
def _without_lost(eeg: Traced) -> Array:
    whole = np.where(arrays.is_whole(eeg)[:, None], eeg, 0)
    centred = whole - whole[:, :1]
    return centred / np.maximum(np.abs(centred).max(1, keepdims=True) / _LARGEST_VOLTS, 1)


@arrays.linear_map.register
def _linear_map(values: Traced, function: Callable[[np.ndarray], np.ndarray]) -> Array:
    return values @ function(np.eye(values.shape[-1]))


@arrays.selection.register
def _selection(is_chosen: Traced, most: int) -> Array:
    places = (is_chosen @ np.triu(np.ones((len(is_chosen), len(is_chosen))))) * is_chosen  # from 1, and 0 for the rest
    return (places == np.arange(1, most + 1)[:, None]).cast(np.float32)


@arrays.inverse.register
def _inverse(matrices: Traced) -> Array:
    """Invert by the sweep operator (Goodnight, 1979), which needs no pivoting on positive definite matrices.

    With u as row k less the unit vector k, sweeping k is A - u' u / A_kk, but for 2 on that diagonal entry. The
    diagonal is scaled to 1 first, so that float32 keeps what is subtracted.
    """
    identity = np.eye(matrices.shape[-1])
    scales = 1 / np.sqrt(matrices.diagonal(0, -2, -1))
    pair_scales = scales[..., None] @ scales[..., None, :]
    swept = matrices * pair_scales
    for index, unit_vector in enumerate(identity):
        row = swept[..., [index], :]
        moved = row - unit_vector
        swept = swept - moved.swapaxes(-1, -2) @ (moved / row[..., [index]])
    return (2 * identity - swept) * pair_scales


@arrays.nearest_projector.register
def _nearest_projector(matrices: Traced) -> Array:
    """Repeat R <- 3 R² - 2 R³ (McWeeny, 1960)."""
    identity = np.eye(matrices.shape[-1])
    for _ in range(_PURIFYING_ROUNDS):
        matrices = 2 * ((matrices @ matrices) @ (1.5 * identity - matrices))
    return matrices


def _trace(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1).sum(-1)[..., None, None]


@arrays.inverse_root.register
def _inverse_root(matrices: Traced, least_share: float) -> Array:
    trace = _trace(matrices)
    _, inverse_root = newton_schulz_roots(matrices / trace, least_share)
    return inverse_root / np.sqrt(trace)


@arrays.sum_of_squared_logs.register
def _sum_of_squared_logs(matrices: Traced) -> Array:
    """Take square roots until Y = A^(1/16) is near the identity, with its inverse Z.

    Then log A = 16 asinh(D) for D = (Y - Z) / 2, and three terms of that series serve.
    """
    size = matrices.shape[-1]
    identity = np.eye(size)
    trace = _trace(matrices)
    root = matrices / trace
    least_share = _LEAST_SHARE_FOR_LOGS
    for _ in range(_SQUARE_ROOTS):
        root, inverse_root = newton_schulz_roots(root, least_share)
        least_share = np.sqrt(least_share)
    to_the_mean = size ** (0.5**_SQUARE_ROOTS)  # brings the mean eigenvalue, and not their sum, to 1
    half_difference = (to_the_mean / 2) * root - (0.5 / to_the_mean) * inverse_root
    squared = half_difference @ half_difference
    series = half_difference @ (identity + squared @ (3 / 40 * squared - identity / 6))
    logarithms = 2**_SQUARE_ROOTS * series + np.log(trace / size) * identity
    return np.square(logarithms).sum((-2, -1))
