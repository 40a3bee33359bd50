"""Gives a voter's answer in logarithms, which still move where its probabilities have rounded to 0 and 1."""

import torch
from torch import Tensor

from eegdl.voters.base import Voter
from eegdl.voters.classical import ClassicalVoter
from eegdl.voters.covariance import CovarianceVoter
from eegdl.voters.inputs import take_bands
from eegdl.voters.network import NetworkVoter
from eegdl.voters.sklearn import SklearnVoter, logits_of, probabilities_of

_DOUBT = 0.01  # added to each probability of a classifier that answers 0 and 1, as a tree does


def classify(voter: ClassicalVoter | SklearnVoter, features: Tensor) -> Tensor:
    """Return the log-probabilities (trials, classes) that a voter's scikit-learn estimator gives for its features."""
    estimator = voter.estimator
    in_float64 = features.detach().cpu().double()
    probabilities = probabilities_of(estimator, in_float64, voter.spec.n_classes)
    if probabilities.all():
        logits = probabilities.log()
    elif hasattr(estimator, "decision_function"):
        logits = torch.tensor(logits_of(estimator, in_float64.numpy()))
    else:
        logits = (probabilities + _DOUBT).log()
    return (logits.to(features) + voter.weighting.weights.log()).log_softmax(-1)


def log_probabilities(voter: Voter, x: Tensor) -> Tensor:
    """Return the logarithm of `voter(x)`, as (trials, classes), without passing through the probabilities."""
    match voter:
        case NetworkVoter():
            logits = voter.logits(x).log_softmax(-1).logsumexp(1)
        case CovarianceVoter():
            logits = voter.temperature * torch.stack([view(x) for view in voter.members]).mean(0)
        case ClassicalVoter(linear=True):
            logits = voter.features(x).flatten(1) @ voter.weight + voter.bias + voter.weighting.weights.log()
        case ClassicalVoter():
            logits = classify(voter, voter.features(x))
        case SklearnVoter():
            logits = classify(voter, take_bands(x, voter.bands).flatten(1, 2))
        case _:
            logits = voter(x).clamp_min(torch.finfo(torch.float32).tiny).log()
    return logits.log_softmax(-1)


def log_odds(log_p: Tensor) -> Tensor:
    """Return log(p / (1 - p)) for log-probabilities (..., classes). 1 - p is summed from the other classes."""
    is_same_class = torch.eye(log_p.shape[-1], dtype=torch.bool, device=log_p.device)
    return log_p - log_p[..., None, :].masked_fill(is_same_class, -torch.inf).logsumexp(-1)
