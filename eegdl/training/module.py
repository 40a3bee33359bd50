"""The Lightning module."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

from eegdl.errors import EegdlError
from eegdl.functional.convolution import likes_channels_last
from eegdl.migrate.models import checkpoint_in_todays_form
from eegdl.models.backbones.backbone import Backbone
from eegdl.training.batches import Batches
from eegdl.training.recipe import Augmentation, Loss, Recipe, augment
from eegdl.training.seeding import seed_generators

History = list[dict[str, float]]  # for each epoch: loss, accuracy, and with validation val_loss and val_accuracy
_AT_ONCE = 64  # trials, outside the training steps


def loss_of_copies(loss: Loss, logits: Tensor, targets: Any) -> Tensor:
    """Each copy's own loss, averaged. logits: (trials, copies, classes)."""
    if isinstance(targets, tuple):
        first, second, share = targets
        return torch.lerp(
            loss_of_copies(loss, logits, second), loss_of_copies(loss, logits, first), share.float().mean()
        )
    return loss(logits.float().flatten(0, 1), targets[:, None].expand(-1, logits.shape[1]).flatten())


def _norms(network: nn.Module, frozen: bool) -> list[nn.modules.batchnorm._BatchNorm]:
    norms = [module for module in network.modules() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
    return [norm for norm in norms if getattr(norm, "frozen", False) == frozen]


def start_training(network: nn.Module) -> None:
    for norm in _norms(network.train(), frozen=True):
        norm.eval()


@torch.no_grad()
def settle_statistics(network: nn.Module, batches: Batches, device: torch.device) -> None:
    """Take batch norm's statistics anew from real trials, without dropout.

    Running averages lag behind a short training run, describe augmented trials, and differ between DDP ranks.
    """
    norms = {norm: norm.momentum for norm in _norms(network.eval(), frozen=False)}
    for norm in norms:
        norm.reset_running_stats()
        norm.train()
    for count, x in enumerate(batches.plain(_AT_ONCE, most=8) if norms else (), 1):
        for norm in norms:
            norm.momentum = 1 / count  # a plain mean
        network(x.to(device))
    for norm, momentum in norms.items():
        norm.momentum = momentum
    start_training(network)


def trained_weights(network: nn.Module) -> list[Any]:
    """As an optimiser takes them. A backbone's `slow_weights` form a group of their own, with its `lr_share`."""
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    groups: list[dict[str, Any]] = []
    for part in network.modules():
        if isinstance(part, Backbone) and (
            slow_weights := [weight for weight in part.slow_weights() if weight.requires_grad]
        ):
            groups.append({"params": slow_weights, "lr_share": part.lr_share})
    if not groups:
        return weights
    grouped = {id(weight) for group in groups for weight in group["params"]}
    return [{"params": [weight for weight in weights if id(weight) not in grouped]}, *groups]


class VoterModule(lightning.LightningModule):
    """Trains a network that returns logits (trials, copies, classes). A step never waits for the device."""

    def __init__(
        self,
        network: nn.Module,
        batches: Batches,
        recipe: Recipe,
        epochs: int,
        validation: tuple[Tensor, Tensor] | None,
    ) -> None:
        super().__init__()
        self.network = network
        self.batches = batches
        self.recipe = recipe
        self.epochs = epochs
        self.run = torch.compile(network.forward) if recipe.settings.compile else network.forward
        self.validation = validation
        self.finished = False
        self.augmentations = list[Augmentation]()
        self.history: History = []
        self.best: dict[str, Tensor] = {}  # the weights at the lowest validation loss
        self.seen: list[tuple[Tensor, Tensor, Tensor]] = []

    def on_fit_start(self) -> None:
        if not likes_channels_last(self.device):
            self.network.to(memory_format=torch.contiguous_format)
        self.batches.place(self.device, self.global_rank)
        self.batches.epoch = len(self.history)
        self.parts = {"loss": self.recipe.loss(self.device)}  # in a dict, so that checkpoints hold the network alone

    def on_train_start(self) -> None:
        start_training(self.network)

    def on_train_epoch_start(self) -> None:
        # Dropout's draws, like the batches, depend only on the seed and the epoch.
        seed = (self.batches.seed * 1_000_003 + self.current_epoch) * 64 + self.global_rank
        seed_generators(seed, self.device)
        self.augmentations = self.recipe.augmentations(seed)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        # On Apple's GPUs, a copy that does not block may read a batch after it is freed (pytorch 189690).
        non_blocking = device.type == "cuda"
        return batch[0].to(device, non_blocking=non_blocking), batch[1].to(device, non_blocking=non_blocking)

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        x, targets = augment(self.augmentations, *batch)
        logits = self.run(x)
        loss = loss_of_copies(self.parts["loss"], logits, targets)
        self.seen.append((loss.detach(), logits.detach(), targets[0] if isinstance(targets, tuple) else targets))
        return loss * self.batches.fits if self.batches.fits > 1 else loss

    def _accuracy(self, logits: Tensor, targets: Tensor) -> float:
        metric = MulticlassAccuracy(logits.shape[-1], average="micro", validate_args=False, sync_on_compute=False)
        metric.update(logits.mean(1).argmax(-1).cpu(), targets.cpu())
        return float(metric.compute())

    @torch.no_grad()
    def _validate(self, x: Tensor, targets: Tensor) -> dict[str, float]:
        logits = torch.cat([self.network.eval()(part.to(self.device)).float() for part in x.split(_AT_ONCE)])
        start_training(self.network)
        loss = MeanMetric(sync_on_compute=False)
        loss.update(loss_of_copies(self.parts["loss"], logits, targets.to(self.device)).cpu())
        row = {"val_loss": float(loss.compute()), "val_accuracy": self._accuracy(logits, targets)}
        return dict(self.trainer.strategy.broadcast(row))

    def _is_out_of_patience(self) -> bool:
        if not (patience := self.recipe.settings.patience):
            return False
        losses = [row["val_loss"] for row in self.history]
        if (waited := len(losses) - 1 - losses.index(min(losses))) == 0:
            self.best = {name: value.detach().clone() for name, value in self.network.state_dict().items()}
        return waited >= patience

    def _finish(self) -> None:
        if self.best:
            self.network.load_state_dict(self.best)
        else:
            settle_statistics(self.network, self.batches, self.device)
        self.finished = True

    def on_train_epoch_end(self) -> None:
        losses, logits, targets = zip(*self.seen, strict=True)
        self.seen.clear()
        loss = float(self.trainer.strategy.reduce(torch.stack(losses).mean()))
        accuracy = float(self.trainer.strategy.reduce(self._accuracy(torch.cat(logits), torch.cat(targets))))
        row = {"epoch": self.current_epoch + 1, "loss": loss, "accuracy": accuracy}
        if not math.isfinite(loss):
            raise EegdlError(f"Training diverged in epoch {row['epoch']}: the loss is {loss}. Lower training.lr.")
        self.history.append(row | (self._validate(*self.validation) if self.validation else {}))
        if self._is_out_of_patience() or len(self.history) == self.epochs:
            self._finish()
            self.trainer.should_stop = True
        self.batches.epoch = len(self.history)
        self.trainer.callback_metrics.update({name: torch.tensor(value) for name, value in self.history[-1].items()})
        for logger in self.loggers:
            logger.log_metrics(self.history[-1], self.global_step)

    def on_train_end(self) -> None:
        if not self.finished:  # a callback stopped it
            self._finish()

    def configure_optimizers(self) -> Any:
        return self.recipe.optimizer(trained_weights(self.network), self.epochs * len(self.batches))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"history": self.history, "best": self.best, "finished": self.finished}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint = checkpoint_in_todays_form(checkpoint, self.epochs)
        self.history = list(checkpoint["history"])
        self.best = dict(checkpoint["best"])
        self.finished = self.trainer.should_stop = checkpoint["finished"]
