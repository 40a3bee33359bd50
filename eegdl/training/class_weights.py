"""How much each class counts, so that a rare one is learnt too."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from eegdl.errors import EegdlError, listing

_IMBALANCE = 1.5  # the largest class over the smallest, beyond which `auto` balances them


def class_weights(setting: str | Mapping[str, float] | None, classes: Sequence[str], counts: Tensor) -> Tensor | None:
    """Return a weight for each class, or None if all count alike.

    setting: as `training.class_weights`. counts: the training trials of each class.
    """
    if isinstance(setting, Mapping):
        if unknown := set(setting) - set(classes):
            raise EegdlError(f"training.class_weights names {listing(unknown)}; the classes are {listing(classes)}.")
        return torch.tensor([setting.get(name, 1.0) for name in classes])
    present = counts[counts > 0]
    if setting is None or not len(present) or (setting == "auto" and present.max() <= _IMBALANCE * present.min()):
        return None
    return torch.where(counts > 0, counts.sum() / (len(present) * counts.clamp_min(1)), 1.0)
