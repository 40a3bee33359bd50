"""Estimate the mutual information between features and a label."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from eegdl.functional.covariance import TINY

_LEAST_SHARE = 1e-6  # of a class, so that an absent one divides nothing by zero


def mutual_information(features: Tensor, targets: Tensor) -> Tensor:
    """Estimate, in nats, the mutual information of each feature with a two-class label.

    Each class is modelled as a Gaussian with a shared variance. A histogram of a few dozen trials has many
    ties and jumps; this estimate is smooth, so near-equal filters are still told apart.

    With the class means a and b, the variance v and the first class's share p, a feature x gives that class the
    log-odds (a - b) (x - (a + b) / 2) / v + log(p / (1 - p)). The information is the label's entropy, less the mean log
    loss of those odds.

    features: (..., trials); targets: boolean, broadcastable to it. Returns (...).
    """
    in_class = targets.to(features.dtype).expand_as(features)
    share = in_class.mean(-1, keepdim=True).clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
    class_mean = (features * in_class).mean(-1, keepdim=True) / share
    rest_mean = (features * (1 - in_class)).mean(-1, keepdim=True) / (1 - share)
    variance = (features - torch.where(in_class > 0, class_mean, rest_mean)).square().mean(-1, keepdim=True) + TINY

    midpoint = (class_mean + rest_mean) / 2
    log_odds = (class_mean - rest_mean) * (features - midpoint) / variance + share.logit()
    log_loss = F.softplus(log_odds * (1 - 2 * in_class)).mean(-1)  # -log(sigmoid(z)) = softplus(-z)
    entropy = -(share * share.log() + (1 - share) * (1 - share).log())[..., 0]
    return (entropy - log_loss).clamp(0, math.log(2))
