"""Ridge classification with its penalty chosen by exact leave-one-out error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from eegdl.functional.covariance import TINY, as_in, identity_like, precise

PENALTIES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # relative to a trial's squared length
_BIAS_SHARE = 0.1
_GRAM_ROWS = 384
_SCALING_STEPS = 100
_TRIALS_AT_ONCE = 256  # so that their squares stay in the cache


class Ridge(NamedTuple):
    """weight: (features, classes); bias: (classes,); held_out: each trial's scores from the fit without it."""

    weight: Tensor
    bias: Tensor
    held_out: Tensor
    error: float


def _product(x: Tensor, exact: Tensor) -> Tensor:
    """Where `x` is: in float64 if `exact` could stay there."""
    return x.double() @ exact if exact.device == x.device else x @ as_in(exact, x)


class _Spectrum(NamedTuple):
    """Of centred features: their squared singular values, and the left singular vectors as columns of `basis`.

    to_basis: (features, components), which turns the features into `basis`; None if the trials are the smaller side.
    """

    values: Tensor
    basis: Tensor
    to_basis: Tensor | None


def lower_gram(x: Tensor) -> Tensor:
    """The lower triangle of x'x, which is all that a decomposition reads, for little over half the work."""
    gram = x.new_zeros(x.shape[1], x.shape[1])
    for start in range(0, x.shape[1], _GRAM_ROWS):
        stop = start + _GRAM_ROWS
        gram[start:stop, :stop] = x[:, start:stop].mT @ x[:, :stop]
    return gram


def _spectrum(x: Tensor) -> _Spectrum:
    """Decompose the smaller side. With many trials the basis is large, and stays in the features' precision."""
    has_few_trials = len(x) <= x.shape[1]
    values, vectors = torch.linalg.eigh(precise(x @ x.mT if has_few_trials else lower_gram(x)))
    is_kept = values > 1e-6 * values[-1]
    values = values * is_kept
    if has_few_trials:
        return _Spectrum(values, vectors, None)
    to_basis = as_in(vectors * (is_kept / values.clamp_min(TINY).sqrt()), x)
    return _Spectrum(as_in(values, x), x @ to_basis, to_basis)


def fit_ridge(features: Tensor, goals: Tensor, together: Sequence[Tensor] = (), penalty: float | None = None) -> Ridge:
    """Fit (trials, features) to (trials, classes). One decomposition serves all penalties.

    together: the indices of each block of trials that is left out as a whole.
    """
    n = len(features)
    centre = features.mean(0)
    offset = goals.mean(0)
    x = features - centre
    values, basis, to_basis = _spectrum(x)
    y = (goals - offset).to(basis.device).to(basis.dtype)

    # From here on, the first axis is that of the penalties.
    penalties = (values.sum() / n + TINY) * values.new_tensor([penalty] if penalty else PENALTIES)[:, None]
    kept = values / (values + penalties)
    components = kept[..., None] * (basis.mT @ y)
    residuals = y - torch.einsum("tk,pkc->ptc", basis, components)
    leverages = 1 / n + torch.cat([kept @ part.square().mT for part in basis.split(_TRIALS_AT_ONCE)], 1)
    missed = residuals / (1 - leverages).clamp_min(TINY)[..., None]
    for block in together:
        hat = precise(1 / n + (basis[block] * kept[:, None]) @ basis[block].mT)
        solved = torch.linalg.solve((1 + TINY) * identity_like(hat) - hat, precise(residuals[:, block]))
        missed[:, block] = as_in(solved, missed)
    errors = missed.square().mean((1, 2))

    best = int(errors.argmin())
    if to_basis is None:
        weight = _product(x.mT, residuals[best] / penalties[best]).to(x.dtype)
    else:
        weight = to_basis @ components[best]
    return Ridge(weight, offset - centre @ weight, goals - as_in(missed[best], x), float(errors[best]))


def fit_correction(features: Tensor, residuals: Tensor, n_fitted: int) -> tuple[Tensor, Tensor]:
    """The weight and bias to add to a ridge classifier, from its residuals on further trials, be it only one.

    Too few to choose a penalty on, they get one that grows with the trials that the classifier was fitted on.
    """
    scale = features.square().sum(1).mean() + TINY
    kernel = precise(features @ features.mT / scale) + _BIAS_SHARE
    duals = torch.linalg.solve(kernel + math.sqrt(1 + n_fitted / 20) * identity_like(kernel), precise(residuals))
    return _product(features.mT, duals).to(features.dtype) / scale, _BIAS_SHARE * as_in(duals.sum(0), features)


def fit_temperature(scores: Tensor, targets: Tensor) -> Tensor:
    """The factor that turns held-out scores into the best-calibrated logits."""
    factors = torch.logspace(0, 1.2, 25).to(scores.device)
    logs = (factors[:, None, None] * scores).log_softmax(-1)
    return factors[logs[:, torch.arange(len(targets)), targets].mean(1).argmax(0, keepdim=True)][0]


def fit_weighted_logits(scores: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor a and the offsets b (classes,) for which a * (scores + b) has the least weighted log loss.

    weights: (trials,), with a mean of 1. For each factor, iterative scaling finds the offsets under which each class
    gets its weighted share of the probability.
    """
    factors = torch.logspace(0, 1.2, 25).to(scores.device)[:, None, None]
    goals = F.one_hot(targets, scores.shape[1]).to(scores) * weights[:, None].to(scores)
    shares = goals.sum(0)
    offsets = scores.new_zeros(len(factors), 1, len(shares))
    for _ in range(_SCALING_STEPS):
        given = ((factors * scores + offsets).softmax(-1) * goals.sum(1, keepdim=True)).sum(1, keepdim=True)
        offsets += torch.where(shares > 0, (shares / (given + TINY)).log(), 0)
    best = ((factors * scores + offsets).log_softmax(-1) * goals).sum((1, 2)).argmax()
    return factors[best, 0, 0], offsets[best, 0] / factors[best, 0, 0]
