"""Finds the slopes of a voter that has no gradient, by scaling a part of its input and predicting again."""

import math
from collections.abc import Iterable
from enum import Enum
from itertools import islice

import torch
from torch import Tensor

from eegdl.decoder.log_odds import classify, log_odds, log_probabilities
from eegdl.shortage import raise_if_shortage
from eegdl.voters.base import Voter
from eegdl.voters.classical import ClassicalVoter

# Steps in log amplitude
_SMALL_STEP = 0.003
_LARGE_STEP = math.log(2.5)

_TOLERANCE = 0.25  # the share by which two measures of one slope may differ
_ROUNDING = 0.01  # what float32 adds to a slope over the small step
_VALUES_AT_ONCE = 1 << 22  # of the scaled copies that a voter predicts in one call
_UNSEEN_POWER = 1e-5  # of a voter's input: a part that adds less has been filtered out


class Response(Enum):
    """How a voter's answer follows its input. The value holds the steps by which a part of that is scaled."""

    HAS_GRADIENT = ()
    SMOOTH = (_SMALL_STEP,)
    JUMPS = (_LARGE_STEP, -_LARGE_STEP)  # as a tree's does

    def slopes(self, scaled: Tensor, unscaled: Tensor) -> Tensor:
        """Return (..., classes), from the log-probabilities after each step (steps, ..., classes) and before."""
        if self is Response.JUMPS:
            return (scaled[0] - scaled[1]) / (2 * _LARGE_STEP)
        return (scaled[0] - unscaled) / _SMALL_STEP


def _agree(slopes: Tensor, others: Tensor) -> bool:
    return bool((slopes - others).abs().mean() <= _TOLERANCE * slopes.abs().mean() + _ROUNDING)


def response_of(voter: Voter, x: Tensor) -> Response:
    """Try a voter on a few trials of its input.

    A gradient counts only if it agrees with a small change, as a user's network may detach a branch or leave torch.
    """
    change = x * torch.linspace(-1, 1, x[0].numel(), device=x.device).view(x.shape[1:])
    inputs = torch.cat([x - _SMALL_STEP * change, x, x + _SMALL_STEP * change])
    answers = log_odds(log_probabilities(voter, inputs))[:, 0].view(3, len(x))
    slopes_below, slopes_above = answers.diff(dim=0) / _SMALL_STEP
    try:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(log_odds(log_probabilities(voter, x.clone()))[:, 0].sum(), x)
        if gradient.any() and _agree((slopes_below + slopes_above) / 2, (gradient * change).flatten(1).sum(1)):
            return Response.HAS_GRADIENT
    except Exception as error:  # it has just predicted, so it is the gradient that fails
        raise_if_shortage(error, "explaining the model")
    is_smooth = slopes_above.count_nonzero() > len(x) / 2 and _agree(slopes_above, slopes_below)
    return Response.SMOOTH if is_smooth else Response.JUMPS


def reads_log_variances(voter: Voter) -> bool:
    """Tell whether only a classifier lacks the gradient, behind the log-variances of a few spatial filters."""
    return isinstance(voter, ClassicalVoter) and voter.settings.features == "csp"


def with_slopes_as_gradient(voter: Voter, x: Tensor, response: Response) -> Tensor:
    """Return the log-probabilities of a voter that `reads_log_variances`, with a gradient.

    Each filter's output is scaled, which only adds to one feature. From the features back, torch has the gradient.
    """
    assert isinstance(voter, ClassicalVoter)
    features = voter.features(x)
    fixed = features.detach()
    n_trials, n_features = fixed.shape
    shifts = 2 * fixed.new_tensor(response.value).view(-1, 1, 1, 1) * torch.eye(n_features, device=x.device)[:, None]
    unscaled = classify(voter, fixed)
    scaled = classify(voter, (fixed + shifts).flatten(0, 2)).view(len(shifts), n_features, n_trials, -1)
    slopes = response.slopes(scaled, unscaled) / 2  # a log-variance is twice a log amplitude
    return unscaled + torch.einsum("nf,fnk->nk", features - fixed, slopes)


def slopes_by_scaling(voter: Voter, response: Response, x: Tensor, parts: Iterable[Tensor]) -> Tensor:
    """Return the slopes of a voter's log-probabilities in one trial, as (parts, classes).

    x: (bands, rows, samples), its input. parts: each of that shape, and what a part of the signal adds to it.
    """
    gains = x.new_tensor(response.value).expm1().view(-1, 1, 1, 1, 1)
    least_power = _UNSEEN_POWER * x.square().sum()
    n_at_once = max(1, _VALUES_AT_ONCE // (len(gains) * x.numel()))
    remaining = iter(parts)
    slopes = []
    while some := list(islice(remaining, n_at_once)):
        batch = torch.stack(some)
        is_seen = batch.square().sum((1, 2, 3)) > least_power
        scaled = torch.addcmul(x, gains, batch[is_seen]).flatten(0, 1)
        answers = log_probabilities(voter, torch.cat([x[None], x[None], scaled]))  # never a batch of one
        of_batch = answers.new_zeros(len(batch), answers.shape[1])
        of_batch[is_seen] = response.slopes(answers[2:].unflatten(0, (len(gains), int(is_seen.sum()))), answers[0])
        slopes.append(of_batch)
    return torch.cat(slopes)
