"""Build the loss, optimiser, schedule and augmentations of a fit, from their names in the settings."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer, lr_scheduler

from eegdl import usercode
from eegdl.config.training import Training
from eegdl.errors import EegdlError, warn
from eegdl.shortage import raise_if_shortage
from eegdl.training.augmentations import Augmentation, augment, build_augmentation
from eegdl.training.class_weights import class_weights
from eegdl.training.lookup import find_named, public_subclasses, with_options

Loss = Callable[[Tensor, Tensor], Tensor]  # logits (trials, classes) and targets (trials,)

_USUAL_SETTINGS = ("recipe", "loss", "optimizer", "schedule", "augmentations", "logger", "devices")
_LENGTH_ARGUMENTS = ("total_steps", "T_max")  # the names under which schedules take the number of steps
_SEED_SPACING = 7919  # between the seeds of one augmentation and the next
_N_SEEDS = 2**32  # NumPy's `RandomState` takes no more


def focal_loss(logits: Tensor, targets: Tensor, gamma: float = 2.0, weight: Tensor | None = None) -> Tensor:
    """Return the mean of -(1 - p)^gamma log(p), where p is the true class's probability (Lin et al. 2017).

    It is a cross-entropy that heeds hard trials more. weight: (classes,).
    """
    focus = (1 - logits.softmax(-1)).clamp_min(1e-6) ** gamma
    return F.nll_loss(focus * logits.log_softmax(-1), targets, weight)


def warm_cosine(optimizer: Optimizer, total_steps: int) -> Any:
    """Return a schedule that rises over a tenth of the steps, and then falls on a cosine."""
    warm_up_steps = max(total_steps / 10, 1)

    def factor(step: int) -> float:
        rise = (step + 1) / warm_up_steps
        fall = (1 + math.cos(math.pi * step / total_steps)) / 2
        return min(rise, fall)

    return lr_scheduler.LambdaLR(optimizer, factor)


def _constant(optimizer: Optimizer) -> Any:
    return lr_scheduler.LambdaLR(optimizer, lambda _: 1.0)


def _known_losses() -> dict[str, Any]:
    return {"focal": focal_loss} | public_subclasses(nn, nn.modules.loss._Loss, suffix="Loss")


def _known_optimizers() -> dict[str, Any]:
    return public_subclasses(torch.optim, Optimizer)


def _known_schedules() -> dict[str, Any]:
    from_torch = public_subclasses(lr_scheduler, lr_scheduler.LRScheduler, suffix="LR")
    return from_torch | {"cosine": warm_cosine, "constant": _constant}


def find_loss(settings: Training) -> Any:
    return find_named(settings.loss, "loss", _known_losses)


def find_optimizer(settings: Training) -> Any:
    return find_named(settings.optimizer, "optimizer", _known_optimizers)


@dataclass(frozen=True, eq=False)
class Recipe:
    """The training settings, and the facts about the trials that the loss and the augmentations need."""

    settings: Training
    classes: tuple[str, ...]
    counts: Tensor  # the training trials of each class
    channels: tuple[str, ...]  # of what the augmentations get
    sfreq: float  # likewise, in Hz

    @property
    def is_usual(self) -> bool:
        """Whether it is eegdl's own, which treats each trial and each weight on its own, and alike in any fit."""
        if self._class_weights() is not None:
            return False
        defaults = Training()
        return all(getattr(self.settings, key) == getattr(defaults, key) for key in _USUAL_SETTINGS)

    def _class_weights(self) -> Tensor | None:
        return class_weights(self.settings.class_weights, self.classes, self.counts)

    def _class_weights_for(self, loss_source: Any) -> Tensor | None:
        """Return the class weights if the loss takes them. If it does not, warn under `auto`, and else raise."""
        weights = self._class_weights()
        if weights is None or "weight" in usercode.arguments_of(loss_source):
            return weights
        name = self.settings.loss.name
        if self.settings.class_weights != "auto":
            raise EegdlError(f"training.class_weights needs a loss that takes `weight`; {name} does not.")
        warn(f"A class is rare, but {name} takes no `weight`, so the networks may not learn it.")
        return None

    def loss(self, device: torch.device) -> Loss:
        source = find_loss(self.settings)
        offered: dict[str, Any] = {"label_smoothing": self.settings.label_smoothing, "n_outputs": len(self.classes)}
        weights = self._class_weights_for(source)
        if weights is not None:
            offered["weight"] = weights.to(device)
        loss: Loss = with_options(source, self.settings.loss, offered)
        if isinstance(source, nn.Module):  # an instance, whose parameters no two fits may share
            loss = copy.deepcopy(source)
        if isinstance(loss, nn.NLLLoss):  # it takes log-probabilities
            return lambda logits, targets: loss(logits.log_softmax(-1), targets)
        if isinstance(loss, nn.Module):
            return loss.to(device)
        return loss

    def _build_optimizer(self, weights: list[Any]) -> Optimizer:
        settings = self.settings
        source = find_optimizer(settings)
        offered: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
        if source is torch.optim.AdamW:
            offered["fused"] = True
        optimizer = usercode.call(source, settings.optimizer.name, offered, weights, **settings.optimizer.options)
        for group in optimizer.param_groups:
            if "lr_share" in group:
                group["lr"] *= group["lr_share"]
        return optimizer

    def _build_schedule(self, optimizer: Optimizer, steps: int) -> dict[str, Any]:
        """Return Lightning's `lr_scheduler`. One that is told the number of steps moves with each; others by epochs."""
        settings = self.settings
        source = find_named(settings.schedule, "schedule", _known_schedules)
        peak_rates = [settings.lr * group.get("lr_share", 1) for group in optimizer.param_groups]
        offered: dict[str, Any] = dict.fromkeys(_LENGTH_ARGUMENTS, steps)
        offered["max_lr"] = peak_rates if len(peak_rates) > 1 else settings.lr
        schedule = usercode.call(source, settings.schedule.name, offered, optimizer, **settings.schedule.options)
        takes_length = any(name in _LENGTH_ARGUMENTS for name in usercode.arguments_of(source))
        return {
            "scheduler": schedule,
            "interval": "step" if takes_length else "epoch",
            "monitor": "val_loss" if settings.validation else "loss",
            "strict": False,
        }

    def optimizer(self, weights: list[Any], steps: int) -> dict[str, Any]:
        """Return the optimiser and its schedule, as Lightning takes them.

        weights: parameters, or groups of them. A group with an `lr_share` learns at that share of the rate.
        """
        optimizer = self._build_optimizer(weights)
        return {"optimizer": optimizer, "lr_scheduler": self._build_schedule(optimizer, steps)}

    def augmentations(self, seed: int) -> list[Augmentation]:
        """Return the augmentations, each with another seed that follows from `seed`."""
        augmentations = []
        for index, setting in enumerate(self.settings.augmentations):
            augmentation_seed = (seed + _SEED_SPACING * index) % _N_SEEDS
            augmentations.append(build_augmentation(setting, self.channels, self.sfreq, augmentation_seed))
        return augmentations

    def check(self, n_samples: int) -> None:
        """Try each part on made-up trials, so that a mistake shows before any training."""
        n_trials = 4
        logits = nn.Parameter(torch.zeros(n_trials, len(self.classes)))
        targets = torch.arange(n_trials) % len(self.classes)
        self.optimizer([logits], steps=10)
        x = torch.randn(n_trials, len(self.channels), n_samples)
        being_tried = self.settings.loss.name
        try:
            loss = self.loss(x.device)
            loss(logits, targets).backward()
            for setting, augmentation in zip(self.settings.augmentations, self.augmentations(seed=0), strict=True):
                being_tried = setting.name
                augment([augmentation], x, targets)
        except EegdlError:
            raise
        except Exception as error:
            raise_if_shortage(error, f"trying {being_tried}")
            raise EegdlError(
                f"{being_tried} fails on a batch of four trials: {type(error).__name__}: {error}"
            ) from error
