"""Weight the classes, so that a rare one is learnt too."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from eegdl.errors import EegdlError, listing

_IMBALANCE = 1.5  # the largest class over the smallest, beyond which `auto` balances them


def class_weights(setting: str | Mapping[str, float] | None, classes: Sequence[str], counts: Tensor) -> Tensor | None:
    """Return a weight for each class, or None if all count alike.

    Balanced, a class of n trials gets N / (K n), where N is all trials and K the classes that have any. One without
    trials gets 1.

    setting: as `training.class_weights`. counts: the training trials of each class.
    """
    if isinstance(setting, Mapping):
        unknown = set(setting) - set(classes)
        if unknown:
            raise EegdlError(f"training.class_weights names {listing(unknown)}; the classes are {listing(classes)}.")
        return torch.tensor([setting.get(name, 1.0) for name in classes])
    present_counts = counts[counts > 0]
    if setting is None or len(present_counts) == 0:
        return None
    if setting == "auto" and present_counts.max() <= _IMBALANCE * present_counts.min():
        return None
    balanced = counts.sum() / (len(present_counts) * counts.clamp_min(1))
    return torch.where(counts > 0, balanced, 1.0)
