"""Ridge classification with its penalty chosen by exact leave-one-out error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from eegdl.functional.covariance import TINY, as_in, identity_like, precise

_PENALTIES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # relative to a trial's squared length
_BIAS_SHARE = 0.1


class Ridge(NamedTuple):
    """weight: (features, classes); bias: (classes,); held_out: each trial's scores from the fit without it."""

    weight: Tensor
    bias: Tensor
    held_out: Tensor
    error: float


def _product(x: Tensor, exact: Tensor) -> Tensor:
    """Where `x` is: in float64 if `exact` could stay there."""
    return x.double() @ exact if exact.device == x.device else x @ as_in(exact, x)


def fit_ridge(features: Tensor, goals: Tensor, together: Sequence[Tensor] = (), penalty: float | None = None) -> Ridge:
    """Fit (trials, features) to (trials, classes). One decomposition, on the smaller side, serves all penalties.

    together: the indices of each block of trials that is left out as a whole.
    """
    n = len(features)
    centre, offset = features.mean(0), goals.mean(0)
    x, y = features - centre, precise(goals - offset)
    if n <= x.shape[1]:
        values, basis = torch.linalg.eigh(precise(x @ x.mT))
    else:
        values, directions = torch.linalg.eigh(precise(x.mT @ x))
        basis = precise(_product(x, directions)) / values.clamp_min(TINY).sqrt()
    values = values * (values > 1e-6 * values[-1])
    penalties = (values.sum() / n + TINY) * values.new_tensor([penalty] if penalty else _PENALTIES)[:, None]
    kept = values / (values + penalties)
    residuals = y - basis @ (kept[..., None] * (basis.mT @ y))
    missed = residuals / (1 - 1 / n - kept @ basis.square().mT).clamp_min(TINY)[..., None]
    for block in together:
        hat = 1 / n + (basis[block] * kept[:, None]) @ basis[block].mT
        missed[:, block] = torch.linalg.solve((1 + TINY) * identity_like(hat) - hat, residuals[:, block])
    errors = missed.square().mean((1, 2))
    best = int(errors.argmin())
    weight = _product(x.mT, residuals[best] / penalties[best]).to(x.dtype)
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
