"""Take the logarithm of shrunk covariances by matrix products alone, so that it can be exported.

With the trace scaled to 1, shrinkage bounds the smallest eigenvalue, so a Chebyshev series of a fixed degree is exact
enough. The Paterson-Stockmeyer scheme sums its m^2 terms in 2m products, as

    the sum over j < m of P_j T_j(T_m(X)), where P_j is the sum over i < m of c[j][i] T_i(X).

T_k is the Chebyshev polynomial of degree k, and X the matrix with its eigenvalues mapped into [-1, 1].
"""

import math

import torch
from torch import Tensor

from eegdl.functional.covariance import TINY, identity_like, mean_variance
from eegdl.functional.precision import at_least_float32, without_autocast
from eegdl.functional.tracing import is_traced

_TERMS_TIMES_ROOT = 4.5  # the series has at least this many terms, over the root of the least eigenvalue


def log_shrunk(matrices: Tensor, gamma: float) -> Tensor:
    """Return the matrix logarithm of `shrink(matrices, gamma)`, for covariances (..., size, size).

    For a shrunk covariance S with the trace t, log(S) = log(S / t) + log(t) I.
    """
    with without_autocast(matrices.device):
        matrices = at_least_float32(matrices)
        size = int(matrices.shape[-1])
        identity = identity_like(matrices)
        least_eigenvalue = min(gamma / size, 0.5)
        trace = size * mean_variance(matrices) + TINY
        coefficients = torch.tensor(_log_coefficients(least_eigenvalue), dtype=matrices.dtype).to(matrices.device)

        unit_trace = (matrices * ((1 - gamma) / trace) + gamma / size * identity).reshape(-1, size, size)
        x = (2 * unit_trace - (1 + least_eigenvalue) * identity) / (1 - least_eigenvalue)
        can_overwrite = not is_traced() and x.device.type == "cpu" and not x.requires_grad
        sum_series = _sum_series_in_place if can_overwrite else _sum_series
        return sum_series(x, coefficients).reshape_as(matrices) + trace.log() * identity


def _log_coefficients(least_eigenvalue: float) -> list[list[float]]:
    """Return the coefficients c[j][i] that give the logarithm on [least_eigenvalue, 1] to about 3e-5.

    With r as the root of the least eigenvalue and q = (1 - r) / (1 + r), the plain Chebyshev series is
    2 log((1 + r) / 2) - 2 sum((-q)^k / k T_k) over k >= 1. It is regrouped by 2 T_i T_jm = T_(jm + i) + T_(jm - i).
    """
    root = math.sqrt(least_eigenvalue)
    ratio = (1 - root) / (1 + root)
    m = max(3, math.ceil(math.sqrt(_TERMS_TIMES_ROOT / root)))
    series = [2 * math.log((1 + root) / 2)]
    for k in range(1, m * m):
        series.append(-2 * (-ratio) ** k / k)

    for j in range(m - 1, 0, -1):
        for i in range(1, m):
            series[j * m - i] -= series[j * m + i]
            series[j * m + i] *= 2
    return [series[j * m : (j + 1) * m] for j in range(m)]


def _sum_series(x: Tensor, coefficients: Tensor) -> Tensor:
    """Sum the series with the coefficients (m, m), for matrices x (batch, size, size)."""
    m = len(coefficients)
    identity = identity_like(x)

    # T_0 to T_m, by T_k = 2 X T_(k-1) - T_(k-2).
    chebyshev = [identity.expand_as(x), x]
    twice_x = 2 * x
    while len(chebyshev) <= m:
        chebyshev.append(twice_x @ chebyshev[-1] - chebyshev[-2])
    flat_sums = coefficients @ torch.cat(chebyshev[:m]).reshape(m, -1)
    inner_sums = flat_sums.reshape(m, -1, *identity.shape).unbind()

    # Clenshaw's recurrence, B_j = P_j + 2 T_m B_(j+1) - B_(j+2). Its last step has no factor 2.
    twice_t_m = 2 * chebyshev[m]
    latest = inner_sums[-1]
    previous = torch.zeros_like(identity)
    for inner_sum in reversed(inner_sums[1:-1]):
        following = twice_t_m @ latest + (inner_sum - previous)
        previous = latest
        latest = following
    return chebyshev[m] @ latest + (inner_sums[0] - previous)


def _sum_series_in_place(x: Tensor, coefficients: Tensor) -> Tensor:
    """Do as `_sum_series`, in two buffers. On a CPU, making and copying the terms takes as long as multiplying them."""
    m = len(coefficients)
    chebyshev = x.new_empty(m + 1, *x.shape)
    chebyshev[0] = identity_like(x)
    chebyshev[1] = x
    for k in range(2, m + 1):
        torch.baddbmm(chebyshev[k - 2], x, chebyshev[k - 1], beta=-1, alpha=2, out=chebyshev[k])

    sums = (coefficients @ chebyshev[:m].flatten(1)).view(m, *x.shape)  # each P_j, which its B_j then overwrites
    for j in range(m - 2, -1, -1):
        if j + 2 < m:
            sums[j] -= sums[j + 2]
        sums[j].baddbmm_(chebyshev[m], sums[j + 1], alpha=2 if j > 0 else 1)
    return sums[0]
