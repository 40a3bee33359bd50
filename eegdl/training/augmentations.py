"""Build and apply the augmentations that `training.augmentations` names: braindecode's transforms, or a user's own."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from eegdl import usercode
from eegdl.config.base import Named
from eegdl.data.electrodes.positions import positions
from eegdl.functional.precision import cast_like, has_float64
from eegdl.training.lookup import find_named, public_subclasses, with_options

# Takes trials (trials, channels, samples) and their targets. Returns new trials, or new trials and their targets.
Augmentation = Callable[[Tensor, Tensor], Any]
# Each trial's class; or, as braindecode's mixup gives them, the classes of two mixed trials and the first one's share.
Targets = Tensor | tuple[Tensor, Tensor, Tensor]

_DEFAULT_PROBABILITY = 0.5


def _braindecode_transforms() -> Mapping[str, Any]:
    from eegdl.models.braindecode import import_braindecode

    module = import_braindecode("augmentation")
    return public_subclasses(module, module.Transform)


def _is_from_braindecode(source: Any) -> bool:
    """Return whether it is one of braindecode's transforms, or a user's subclass that keeps such a one's operation."""
    for candidate in (source, getattr(source, "operation", None)):
        module_name = str(getattr(candidate, "__module__", ""))
        if module_name.startswith("braindecode."):
            return True
    return False


def _moved_back(result: Any, like: Tensor) -> Any:
    """Move tensors, also in nested tuples, to the device of `like`. Those of floats also get its type."""
    if isinstance(result, tuple):
        return tuple(_moved_back(item, like) for item in result)
    if result.is_floating_point():
        return cast_like(result, like)
    return result.to(like.device)


def _apply_with_float64(transform: Augmentation, x: Tensor, targets: Tensor) -> Any:
    """Apply a transform of braindecode's, on the host if the device has no float64: many of them compute in it."""
    if has_float64(x.device):
        return transform(x, targets)
    return _moved_back(transform(x.cpu(), targets.cpu()), x)


def build_augmentation(setting: Named, channels: Sequence[str], sfreq: float, seed: int) -> Augmentation:
    """Return the augmentation that the setting names, for trials with these channels and this rate in Hz."""
    source = find_named(setting, "augmentation", _braindecode_transforms)
    offered = {
        "probability": _DEFAULT_PROBABILITY,
        "sfreq": sfreq,
        "ordered_ch_names": list(channels),
        "random_state": seed,
    }
    if "sensors_positions_matrix" in usercode.arguments_of(source):
        offered["sensors_positions_matrix"] = np.array(list(positions(channels).values())).T
    augmentation: Augmentation = with_options(source, setting, offered)
    if _is_from_braindecode(source):
        return partial(_apply_with_float64, augmentation)
    return augmentation


def first_labels(targets: Targets) -> Tensor:
    """Return each trial's class; after mixup, that of the first of its two trials."""
    if isinstance(targets, tuple):
        return targets[0]
    return targets


def augment(augmentations: list[Augmentation], x: Tensor, targets: Targets) -> tuple[Tensor, Targets]:
    """Apply the augmentations in turn. Bands pass as further channels. Once mixed, the targets stay as they are."""
    for augmentation in augmentations:
        augmented = augmentation(x.flatten(1, -2), first_labels(targets))
        if isinstance(augmented, tuple):
            augmented, new_targets = augmented
            is_mixed = isinstance(targets, tuple)
            if not is_mixed:
                targets = new_targets
        x = augmented.reshape(x.shape).to(x.dtype)
    return x, targets
