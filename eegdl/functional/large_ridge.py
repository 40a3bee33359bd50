"""Ridge classification on thousands of trials, at the cost of a few Cholesky factorisations.

An eigendecomposition and every trial's leverage would take ten times as long. Here the leverages of a sample of trials
say by how much leaving a trial out inflates its residual, and that factor is applied to the residuals of all.
"""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from eegdl.functional.covariance import TINY, as_in, identity_like, precise
from eegdl.functional.ridge import PENALTIES, Ridge, fit_ridge, lower_gram

MANY_TRIALS = 2000
_SAMPLED_TRIALS = 256


def is_large(n_trials: int, n_features: int) -> bool:
    return n_trials >= MANY_TRIALS and n_trials > n_features


def _sample(n_trials: int, together: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Return evenly spread trials that stand alone, and evenly spread blocks."""
    is_alone = torch.ones(n_trials, dtype=torch.bool)
    for block in together:
        is_alone[block] = False
    step = math.ceil(n_trials / _SAMPLED_TRIALS)
    return torch.nonzero(is_alone)[::step, 0], list(together[::step])


def _inflation(factor: Tensor, x: Tensor, residuals: Tensor, n_trials: int, sizes: list[int]) -> float:
    """The root mean square of the sample's held-out residuals, over that of its fitted ones.

    factor: Cholesky's, of the penalised x'x. sizes: the number of trials that stand alone, and then each block's.
    """
    (alone, *blocks) = torch.linalg.solve_triangular(factor, x.mT, upper=False).mT.split(sizes)
    (of_alone, *of_blocks) = residuals.split(sizes)
    leverages = 1 / n_trials + alone.square().sum(1, keepdim=True)
    held_out = [of_alone / (1 - leverages).clamp_min(TINY)]
    for block, fitted in zip(blocks, of_blocks, strict=True):
        hat = precise(1 / n_trials + block @ block.mT)
        held_out.append(as_in(torch.linalg.solve((1 + TINY) * identity_like(hat) - hat, precise(fitted)), x))
    return float(torch.cat(held_out).norm() / (residuals.norm() + TINY))


def fit_large_ridge(
    features: Tensor,
    goals: Tensor,
    together: Sequence[Tensor] = (),
    penalty: float | None = None,
    gram: Tensor | None = None,
) -> Ridge:
    """As `fit_ridge`, but its held-out scores are estimates. gram: `lower_gram(features)`, if that is known."""
    n = len(features)
    centre = features.mean(0)
    offset = goals.mean(0)
    y = goals - offset
    scatter = torch.addr(lower_gram(features) if gram is None else gram, centre, centre, alpha=-n)
    diagonal = scatter.diagonal().clone()
    moments = (y.mT @ features).mT
    alone, blocks = _sample(n, together)
    sampled = torch.cat([alone, *blocks])
    sample = features[sampled] - centre

    @cache
    def fit(relative_penalty: float) -> Ridge:
        scatter.diagonal().copy_(diagonal + relative_penalty * (diagonal.sum() / n + TINY))
        factor = torch.linalg.cholesky(scatter)
        halfway = torch.linalg.solve_triangular(factor, moments, upper=False)
        weight = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
        residuals = y - features @ weight + centre @ weight
        missed = residuals * _inflation(factor, sample, residuals[sampled], n, [len(alone), *map(len, blocks)])
        return Ridge(weight, offset - centre @ weight, goals - missed, float(missed.square().mean()))

    try:
        if penalty:
            return fit(penalty)
        best = len(PENALTIES) // 2
        for step in (1, -1):  # the error has one minimum, so walk downhill from the middle
            while 0 <= best + step < len(PENALTIES) and fit(PENALTIES[best + step]).error < fit(PENALTIES[best]).error:
                best += step
        return fit(PENALTIES[best])
    except torch.linalg.LinAlgError:  # the penalty is lost in rounding
        return fit_ridge(features, goals, together, penalty)
