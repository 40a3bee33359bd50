"""Fit ridge classifiers, with the penalty chosen by exact leave-one-out error, and calibrate their scores."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from eegdl.functional.covariance import TINY, identity_like
from eegdl.functional.precision import cast_like, to_float64

PENALTIES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # relative to a trial's squared length
_LEAST_EIGENVALUE = 1e-6  # relative to the largest; smaller ones count as zero
_GRAM_ROWS_AT_ONCE = 384
_TRIALS_AT_ONCE = 256  # so that their squares stay in the cache
_BIAS_SHARE = 0.1  # of a correction's kernel, relative to a trial's squared length
_TRIALS_PER_PENALTY = 20  # so many fitted trials add 1 to the square of a correction's penalty
_SCALING_STEPS = 100


class Ridge(NamedTuple):
    """A fitted ridge classifier, whose scores are `features @ weight + bias`."""

    weight: Tensor  # (features, classes)
    bias: Tensor  # (classes,)
    held_out: Tensor  # (trials, classes), each trial's scores from the fit without it
    error: float  # the mean squared error of `held_out`


class _Spectrum(NamedTuple):
    """The singular value decomposition X = U S V' of centred features X."""

    squared_values: Tensor  # (components,), the diagonal of S^2
    basis: Tensor  # (trials, components), U
    to_basis: Tensor | None  # (features, components), V S^-1; None if the trials are the smaller side


def lower_gram(x: Tensor) -> Tensor:
    """Return the lower triangle of X'X, which is all that a decomposition reads, for little over half the work."""
    n_features = x.shape[1]
    gram = x.new_zeros(n_features, n_features)
    for start in range(0, n_features, _GRAM_ROWS_AT_ONCE):
        stop = start + _GRAM_ROWS_AT_ONCE
        gram[start:stop, :stop] = x[:, start:stop].mT @ x[:, :stop]
    return gram


def _decompose(x: Tensor) -> _Spectrum:
    """Decompose the smaller of XX' and X'X. With many trials the basis is large, and keeps the features' precision."""
    has_few_trials = len(x) <= x.shape[1]
    values, vectors = torch.linalg.eigh(to_float64(x @ x.mT if has_few_trials else lower_gram(x)))
    is_kept = values > _LEAST_EIGENVALUE * values[-1]
    values = values * is_kept
    if has_few_trials:
        return _Spectrum(values, vectors, None)
    inverse_roots = is_kept / values.clamp_min(TINY).sqrt()
    to_basis = cast_like(vectors * inverse_roots, x)
    return _Spectrum(cast_like(values, x), x @ to_basis, to_basis)


def _precise_product(x: Tensor, in_float64: Tensor) -> Tensor:
    """Return `x @ in_float64` on the device of `x`: in float64 if both are there, and else in the type of `x`."""
    if in_float64.device == x.device:
        return x.double() @ in_float64
    return x @ cast_like(in_float64, x)


def leave_one_out(residuals: Tensor, leverages: Tensor) -> Tensor:
    """Return r / (1 - h): the residual that a trial with the residual r and the leverage h has in a fit without it.

    residuals: (..., trials, classes); leverages: (..., trials), the diagonal of the hat matrix.
    """
    return residuals / (1 - leverages).clamp_min(TINY)[..., None]


def leave_block_out(residuals: Tensor, hat: Tensor) -> Tensor:
    """Return (I - H)^-1 R: the residuals that a block of trials with the residuals R has in a fit without them all.

    residuals: (..., trials, classes); hat: (..., trials, trials), the block's part H of the hat matrix.
    """
    hat = to_float64(hat)
    held_out = torch.linalg.solve((1 + TINY) * identity_like(hat) - hat, to_float64(residuals))
    return cast_like(held_out, residuals)


def fit_ridge(features: Tensor, goals: Tensor, together: Sequence[Tensor] = (), penalty: float | None = None) -> Ridge:
    """Fit features (trials, features) to goals (trials, classes). One decomposition serves all penalties.

    With the centred features X = U S V', the centred goals Y and the penalty p, the weight is (X'X + p I)^-1 X'Y. For n
    trials, the hat matrix that turns the goals into the fitted scores is 1 / n + U diag(S^2 / (S^2 + p)) U'.

    together: the indices of each block of trials that is left out as a whole.
    penalty: relative, as `PENALTIES` are. Without one, that of them with the least held-out error is taken.
    """
    n_trials = len(features)
    mean_features = features.mean(0)
    mean_goals = goals.mean(0)
    x = features - mean_features
    spectrum = _decompose(x)
    basis = spectrum.basis
    y = (goals - mean_goals).to(basis.device).to(basis.dtype)

    # From here on, the first axis is that of the penalties.
    relative_penalties = spectrum.squared_values.new_tensor([penalty] if penalty else PENALTIES)
    mean_squared_length = spectrum.squared_values.sum() / n_trials + TINY
    penalties = mean_squared_length * relative_penalties[:, None]
    shrinkage = spectrum.squared_values / (spectrum.squared_values + penalties)  # (penalties, components)
    components = shrinkage[..., None] * (basis.mT @ y)
    residuals = y - torch.einsum("tk,pkc->ptc", basis, components)

    leverages = 1 / n_trials + torch.cat([shrinkage @ rows.square().mT for rows in basis.split(_TRIALS_AT_ONCE)], 1)
    held_out_residuals = leave_one_out(residuals, leverages)
    for block in together:
        hat = 1 / n_trials + (basis[block] * shrinkage[:, None]) @ basis[block].mT
        held_out_residuals[:, block] = leave_block_out(residuals[:, block], hat)
    errors = held_out_residuals.square().mean((1, 2))

    best = int(errors.argmin())
    if spectrum.to_basis is None:  # the dual form: X'R / p, for the residuals R
        weight = _precise_product(x.mT, residuals[best] / penalties[best]).to(x.dtype)
    else:
        weight = spectrum.to_basis @ components[best]
    return Ridge(
        weight=weight,
        bias=mean_goals - mean_features @ weight,
        held_out=goals - cast_like(held_out_residuals[best], x),
        error=float(errors[best]),
    )


def fit_correction(features: Tensor, residuals: Tensor, n_fitted: int) -> tuple[Tensor, Tensor]:
    """Return the weight and bias to add to a ridge classifier, from its residuals on further trials, be it only one.

    This is kernel ridge regression. The features X (trials, features) have the mean squared length s, and the kernel is
    K = XX' / s + b, where b is the bias's share. The residuals R (trials, classes) give the duals D = (K + p I)^-1 R,
    the weight X'D / s and the bias b sum(D).

    The trials are too few to choose the penalty p on, so it grows with the classifier's own `n_fitted` trials.
    """
    mean_squared_length = features.square().sum(1).mean() + TINY
    kernel = to_float64(features @ features.mT / mean_squared_length) + _BIAS_SHARE
    penalty = math.sqrt(1 + n_fitted / _TRIALS_PER_PENALTY)
    duals = torch.linalg.solve(kernel + penalty * identity_like(kernel), to_float64(residuals))
    weight = _precise_product(features.mT, duals).to(features.dtype) / mean_squared_length
    bias = _BIAS_SHARE * cast_like(duals.sum(0), features)
    return weight, bias


def _factors_to_try(device: torch.device) -> Tensor:
    """Return 25 factors from scores to logits, from 1 to about 16."""
    return torch.logspace(0, 1.2, 25).to(device)


def fit_temperature(scores: Tensor, targets: Tensor) -> Tensor:
    """Return the factor a for which the logits a * scores have the least log loss.

    scores: (trials, classes), held out; targets: (trials,) class indices.
    """
    factors = _factors_to_try(scores.device)
    log_probabilities = (factors[:, None, None] * scores).log_softmax(-1)
    log_likelihoods = log_probabilities[:, torch.arange(len(targets)), targets].mean(1)
    best = log_likelihoods.argmax(0, keepdim=True)
    return factors[best][0]


def fit_weighted_logits(scores: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor a and the offsets b (classes,) for which a * (scores + b) has the least weighted log loss.

    weights: (trials,), with a mean of 1. For each factor, iterative scaling finds the offsets under which each class
    gets its weighted share of the probability: each step adds log(wanted share / predicted share).
    """
    factors = _factors_to_try(scores.device)[:, None, None]
    weighted_one_hot = F.one_hot(targets, scores.shape[1]).to(scores) * weights[:, None].to(scores)
    trial_weights = weighted_one_hot.sum(1, keepdim=True)
    wanted_shares = weighted_one_hot.sum(0)
    offsets = scores.new_zeros(len(factors), 1, len(wanted_shares))
    for _ in range(_SCALING_STEPS):
        probabilities = (factors * scores + offsets).softmax(-1)
        predicted_shares = (probabilities * trial_weights).sum(1, keepdim=True)
        offsets += torch.where(wanted_shares > 0, (wanted_shares / (predicted_shares + TINY)).log(), 0)

    log_probabilities = (factors * scores + offsets).log_softmax(-1)
    best = (log_probabilities * weighted_one_hot).sum((1, 2)).argmax()
    factor = factors[best, 0, 0]
    return factor, offsets[best, 0] / factor
