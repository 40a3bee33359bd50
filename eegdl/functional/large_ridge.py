"""Fit a ridge classifier to thousands of trials, at the cost of a few Cholesky factorisations.

An eigendecomposition and every trial's leverage would take ten times as long. Here the leverages of a sample of trials
say by how much leaving a trial out inflates its residual, and that factor is applied to the residuals of all.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from eegdl.functional.covariance import TINY
from eegdl.functional.ridge import PENALTIES, Ridge, fit_ridge, leave_block_out, leave_one_out, lower_gram

MANY_TRIALS = 2000
_SAMPLED_TRIALS = 256


def is_large(n_trials: int, n_features: int) -> bool:
    """Return whether to take `fit_large_ridge` in place of `fit_ridge`."""
    return n_trials >= MANY_TRIALS and n_trials > n_features


class _Sample(NamedTuple):
    """Evenly spread trials: first those that are in no block, and then whole blocks."""

    indices: Tensor
    sizes: list[int]  # the number of trials that are in no block, and then each block's


def _sample_trials(n_trials: int, together: Sequence[Tensor]) -> _Sample:
    is_single = torch.ones(n_trials, dtype=torch.bool)
    for block in together:
        is_single[block] = False
    step = math.ceil(n_trials / _SAMPLED_TRIALS)
    singles = torch.nonzero(is_single)[::step, 0]
    groups = [singles, *together[::step]]
    return _Sample(torch.cat(groups), [len(group) for group in groups])


def _inflation(cholesky: Tensor, x: Tensor, residuals: Tensor, sizes: list[int], n_trials: int) -> float:
    """Return the root mean square of a sample's held-out residuals, over that of its fitted ones.

    `cholesky` is the factor L of the penalised X'X of all `n_trials`. With Z = x L'^-1 for the sample's centred
    features x, its part of the hat matrix is 1 / n_trials + ZZ'. `sizes` are those of the `_Sample`.
    """
    whitened = torch.linalg.solve_triangular(cholesky, x.mT, upper=False).mT
    singles, *blocks = whitened.split(sizes)
    residuals_of_singles, *residuals_of_blocks = residuals.split(sizes)
    leverages = 1 / n_trials + singles.square().sum(1)
    held_out = [leave_one_out(residuals_of_singles, leverages)]
    for block, block_residuals in zip(blocks, residuals_of_blocks, strict=True):
        hat = 1 / n_trials + block @ block.mT
        held_out.append(leave_block_out(block_residuals, hat))
    return float(torch.cat(held_out).norm() / (residuals.norm() + TINY))


def _best_penalty(error_at: Callable[[float], float]) -> float:
    """Walk downhill from the middle of `PENALTIES`, as the error has one minimum."""
    best = len(PENALTIES) // 2
    for step in (1, -1):
        while 0 <= best + step < len(PENALTIES) and error_at(PENALTIES[best + step]) < error_at(PENALTIES[best]):
            best += step
    return PENALTIES[best]


def fit_large_ridge(
    features: Tensor,
    goals: Tensor,
    together: Sequence[Tensor] = (),
    penalty: float | None = None,
    gram: Tensor | None = None,
) -> Ridge:
    """Fit as `fit_ridge` does, but only estimate the held-out scores.

    The weight W solves (X'X + p I) W = X'Y, for the centred features X, the centred goals Y and the penalty p.

    gram: `lower_gram(features)`, if that is known.
    """
    n_trials = len(features)
    mean_features = features.mean(0)
    mean_goals = goals.mean(0)
    y = goals - mean_goals
    # X'X is the features' own Gram matrix, less n_trials times the outer product of their mean.
    scatter = torch.addr(lower_gram(features) if gram is None else gram, mean_features, mean_features, alpha=-n_trials)
    diagonal = scatter.diagonal().clone()
    mean_squared_length = diagonal.sum() / n_trials + TINY
    cross_products = (y.mT @ features).mT  # X'Y, as Y is centred
    sample = _sample_trials(n_trials, together)
    sample_x = features[sample.indices] - mean_features

    @cache
    def fit(relative_penalty: float) -> Ridge:
        scatter.diagonal().copy_(diagonal + relative_penalty * mean_squared_length)
        cholesky = torch.linalg.cholesky(scatter)
        half_solved = torch.linalg.solve_triangular(cholesky, cross_products, upper=False)
        weight = torch.linalg.solve_triangular(cholesky.mT, half_solved, upper=True)
        residuals = y - features @ weight + mean_features @ weight
        inflation = _inflation(cholesky, sample_x, residuals[sample.indices], sample.sizes, n_trials)
        held_out_residuals = residuals * inflation
        return Ridge(
            weight=weight,
            bias=mean_goals - mean_features @ weight,
            held_out=goals - held_out_residuals,
            error=float(held_out_residuals.square().mean()),
        )

    try:
        if penalty:
            return fit(penalty)
        return fit(_best_penalty(lambda candidate: fit(candidate).error))
    except torch.linalg.LinAlgError:  # the penalty is lost in rounding
        return fit_ridge(features, goals, together, penalty)
