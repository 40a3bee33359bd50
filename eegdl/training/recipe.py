"""The loss, optimiser, schedule and augmentations of a fit, from their names."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.base import Named
from eegdl.config.training import Training
from eegdl.data.electrodes.positions import positions
from eegdl.errors import EegdlError, suggestion, warn
from eegdl.functional.covariance import as_in, has_float64
from eegdl.training.class_weights import class_weights

Loss = Callable[[Tensor, Tensor], Tensor]  # logits (trials, classes) and targets (trials,)
Augmentation = Callable[[Tensor, Tensor], Any]  # (trials, channels, samples) and targets, to both or to new trials


def focal_loss(logits: Tensor, targets: Tensor, gamma: float = 2.0, weight: Tensor | None = None) -> Tensor:
    """Cross-entropy that heeds hard trials more (Lin et al. 2017)."""
    return F.nll_loss((1 - logits.softmax(-1)).clamp_min(1e-6) ** gamma * logits.log_softmax(-1), targets, weight)


def warm_cosine(optimizer: torch.optim.Optimizer, total_steps: int) -> Any:
    """Up over a tenth of the steps, and then down on a cosine."""

    def factor(step: int) -> float:
        return min((step + 1) / max(total_steps / 10, 1), (1 + math.cos(math.pi * step / total_steps)) / 2)

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)


def _constant(optimizer: torch.optim.Optimizer) -> Any:
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1.0)


def subclasses(module: Any, base: type, suffix: str = "") -> dict[str, Any]:
    """The public subclasses in a module, also without a `suffix` of their names."""
    found = {k: v for k, v in vars(module).items() if inspect.isclass(v) and issubclass(v, base) and v is not base}
    return {name: kind for key, kind in found.items() if key[0] != "_" for name in (key, key.removesuffix(suffix))}


def find(chosen: Named, what: str, known: Callable[[], Mapping[str, Any]]) -> Any:
    """By import path, or else among those `known`, in any letter case and with or without hyphens."""
    if usercode.is_code(chosen.name):
        return usercode.resolve(chosen.name)
    table = {name.lower().replace("-", ""): kind for name, kind in known().items()}
    if (key := chosen.name.removeprefix("braindecode:").lower().replace("-", "").replace("_", "")) not in table:
        raise EegdlError(f"Unknown {what} '{chosen.name}'. {suggestion(key, table)} Your own is FILE.py:NAME.")
    return table[key]


def find_loss(settings: Training) -> Any:
    return find(settings.loss, "loss", lambda: {"focal": focal_loss} | subclasses(nn, nn.modules.loss._Loss, "Loss"))


def find_optimizer(settings: Training) -> Any:
    return find(settings.optimizer, "optimizer", lambda: subclasses(torch.optim, torch.optim.Optimizer))


def _transforms() -> Mapping[str, Any]:
    from eegdl.models.braindecode import import_braindecode

    module = import_braindecode("augmentation")
    return subclasses(module, module.Transform)


def _bound(source: Any, chosen: Named, offered: Mapping[str, Any]) -> Any:
    """A class is built, and a function gets its further arguments."""
    if inspect.isclass(source):
        return usercode.call(source, chosen.name, offered, **chosen.options)
    taken = {name: offered[name] for name in usercode.arguments_of(source)[2:] if name in offered}
    return partial(source, **taken | chosen.options)


def _is_from_braindecode(source: Any) -> bool:
    """Whether it is one of braindecode's transforms, or a user's subclass that keeps such a transform's operation."""
    parts = (source, getattr(source, "operation", None))
    return any(str(getattr(part, "__module__", "")).startswith("braindecode.") for part in parts)


def _moved_back(result: Any, like: Tensor) -> Any:
    """Tensors, also in nested tuples, on the device of `like`; those of floats also in its type."""
    if isinstance(result, tuple):
        return tuple(_moved_back(part, like) for part in result)
    return as_in(result, like) if result.is_floating_point() else result.to(like.device)


def _with_float64(transform: Augmentation, x: Tensor, targets: Tensor) -> Any:
    """Apply a transform of braindecode's, on the host if the device has no float64: many of them compute in it."""
    if has_float64(x.device):
        return transform(x, targets)
    return _moved_back(transform(x.cpu(), targets.cpu()), x)


@dataclass(frozen=True, eq=False)
class Recipe:
    """counts: the training trials of each class. channels, sfreq: those of what the augmentations get."""

    settings: Training
    classes: tuple[str, ...]
    counts: Tensor
    channels: tuple[str, ...]
    sfreq: float

    @property
    def is_plain(self) -> bool:
        """Whether it treats each trial and each weight on its own, and alike in any fit."""
        plain = Training()
        keys = ("loss", "optimizer", "schedule", "augmentations", "logger", "devices")
        return self._class_weights() is None and all(getattr(self.settings, k) == getattr(plain, k) for k in keys)

    def _class_weights(self) -> Tensor | None:
        return class_weights(self.settings.class_weights, self.classes, self.counts)

    def loss(self, device: torch.device) -> Loss:
        source = find_loss(self.settings)
        weights = self._class_weights()
        if weights is not None and "weight" not in usercode.arguments_of(source):
            if self.settings.class_weights != "auto":
                raise EegdlError(
                    f"training.class_weights needs a loss that takes `weight`; {self.settings.loss.name} does not."
                )
            warn(f"A class is rare, but {self.settings.loss.name} takes no `weight`, so the networks may not learn it.")
            weights = None
        offered = {"label_smoothing": self.settings.label_smoothing, "n_outputs": len(self.classes)}
        loss: Loss = _bound(
            source, self.settings.loss, offered | ({} if weights is None else {"weight": weights.to(device)})
        )
        if isinstance(loss, nn.NLLLoss):
            return lambda logits, targets: loss(logits.log_softmax(-1), targets)
        return loss.to(device) if isinstance(loss, nn.Module) else loss

    def optimizer(self, weights: list[Any], steps: int) -> dict[str, Any]:
        """As Lightning takes it. A schedule that is told the number of steps moves with each, and others by epochs."""
        settings = self.settings
        schedules = torch.optim.lr_scheduler
        source = find_optimizer(settings)
        offered: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
        offered |= {"fused": True} if source is torch.optim.AdamW else {}
        optimizer = usercode.call(source, settings.optimizer.name, offered, weights, **settings.optimizer.options)
        for group in optimizer.param_groups:
            if "lr_share" in group:
                group["lr"] *= group["lr_share"]
        known = subclasses(schedules, schedules.LRScheduler, "LR") | {"cosine": warm_cosine, "constant": _constant}
        source = find(settings.schedule, "schedule", lambda: known)
        lengths = {"total_steps": steps, "T_max": steps}
        peaks = [settings.lr * group.get("lr_share", 1) for group in optimizer.param_groups]
        offered = lengths | {"max_lr": peaks if len(peaks) > 1 else settings.lr}
        schedule = usercode.call(source, settings.schedule.name, offered, optimizer, **settings.schedule.options)
        interval = "step" if set(lengths) & set(usercode.arguments_of(source)) else "epoch"
        watched = "val_loss" if settings.validation else "loss"
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": schedule, "interval": interval, "monitor": watched, "strict": False},
        }

    def augmentations(self, seed: int) -> list[Augmentation]:
        built = []
        for k, chosen in enumerate(self.settings.augmentations):
            source = find(chosen, "augmentation", _transforms)
            offered = {"probability": 0.5, "sfreq": self.sfreq, "ordered_ch_names": list(self.channels)}
            offered |= {"random_state": (seed + 7919 * k) % 2**32}
            if "sensors_positions_matrix" in usercode.arguments_of(source):
                offered |= {"sensors_positions_matrix": np.array(list(positions(self.channels).values())).T}
            augmentation = _bound(source, chosen, offered)
            if _is_from_braindecode(source):
                augmentation = partial(_with_float64, augmentation)
            built.append(augmentation)
        return built

    def check(self, n_samples: int) -> None:
        """Try each part on made-up trials, so that a mistake shows before any training."""
        weights = nn.Parameter(torch.zeros(4, len(self.classes)))
        targets = torch.arange(4) % len(self.classes)
        self.optimizer([weights], 10)
        x = torch.randn(4, len(self.channels), n_samples)
        name = self.settings.loss.name
        try:
            self.loss(x.device)(weights, targets).backward()
            for chosen, augmentation in zip(self.settings.augmentations, self.augmentations(0), strict=True):
                name = chosen.name
                augment([augmentation], x, targets)
        except EegdlError:
            raise
        except Exception as error:
            raise EegdlError(f"{name} fails on a batch of four trials: {type(error).__name__}: {error}") from error


def augment(augmentations: list[Augmentation], x: Tensor, targets: Any) -> tuple[Tensor, Any]:
    """Bands pass as further channels. After mixup, `targets` is both labels and the first one's share."""
    for augmentation in augmentations:
        result = augmentation(x.flatten(1, -2), targets[0] if isinstance(targets, tuple) else targets)
        changed, labels = result if isinstance(result, tuple) else (result, targets)
        x = changed.reshape(x.shape).to(x.dtype)
        targets = targets if isinstance(targets, tuple) else labels
    return x, targets
