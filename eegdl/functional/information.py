"""How much a feature says about the label."""

import math

import torch
from torch import Tensor


def mutual_information(features: Tensor, targets: Tensor) -> Tensor:
    """Estimate, in nats, the mutual information of each feature with a two-class label.

    Each class is modelled as a Gaussian with a shared variance. A histogram of a few dozen trials has many
    ties and jumps; this estimate is smooth, so near-equal filters are still told apart.

    features: (..., trials); targets: boolean, broadcastable to it. Returns (...).
    """
    inside = targets.to(features.dtype).expand_as(features)
    share = inside.mean(-1, keepdim=True).clamp(1e-6, 1 - 1e-6)
    first = (features * inside).mean(-1, keepdim=True) / share
    second = (features * (1 - inside)).mean(-1, keepdim=True) / (1 - share)
    variance = (features - torch.where(inside > 0, first, second)).square().mean(-1, keepdim=True) + 1e-12
    logit = (first - second) * (features - (first + second) / 2) / variance + share.logit()
    remaining = torch.nn.functional.softplus(logit * (1 - 2 * inside)).mean(-1)
    entropy = -(share * share.log() + (1 - share) * (1 - share).log())[..., 0]
    return (entropy - remaining).clamp(0, math.log(2))
