"""Run a network's training steps and epochs for Lightning: its loss, its history and its early stopping."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

from eegdl import usercode
from eegdl.errors import EegdlError
from eegdl.functional.convolution import supports_channels_last
from eegdl.migrate.models import checkpoint_in_todays_form
from eegdl.models.backbones.backbone import Backbone
from eegdl.training.augmentations import Augmentation, Targets, augment, first_labels
from eegdl.training.batches import Batches
from eegdl.training.modes import evaluating
from eegdl.training.recipe import Loss, Recipe
from eegdl.training.seeding import seed_generators

History = list[dict[str, float]]  # for each epoch: loss, accuracy, and with validation val_loss and val_accuracy
TRIALS_AT_ONCE = 64  # outside the training steps
_SETTLING_BATCHES = 8  # at most so many give batch norm its final statistics
_SEEDS_PER_EPOCH = 64  # one for each process


def loss_of_copies(loss: Loss, logits: Tensor, targets: Targets) -> Tensor:
    """Return the mean of each copy's own loss, for logits (trials, copies, classes).

    After mixup it is s L1 + (1 - s) L2, with the losses for the first and the second labels, and the mean share s.
    """
    if isinstance(targets, tuple):
        first, second, first_share = targets
        second_loss = loss_of_copies(loss, logits, second)
        first_loss = loss_of_copies(loss, logits, first)
        return torch.lerp(second_loss, first_loss, first_share.float().mean())
    targets_of_copies = targets[:, None].expand(-1, logits.shape[1])
    return loss(logits.float().flatten(0, 1), targets_of_copies.flatten())


def accuracy_of(logits: Tensor, targets: Tensor) -> float:
    """Return the accuracy of the copies' mean logits. logits: (trials, copies, classes)."""
    metric = MulticlassAccuracy(logits.shape[-1], average="micro", validate_args=False, sync_on_compute=False)
    metric.update(logits.mean(1).argmax(-1).cpu(), targets.cpu())
    return float(metric.compute())


def _batch_norms(network: nn.Module, frozen: bool) -> list[nn.modules.batchnorm._BatchNorm]:
    """Return the network's batch norms that are marked as `frozen`, or those that are not."""
    norms = [module for module in network.modules() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
    return [norm for norm in norms if getattr(norm, "frozen", False) == frozen]


def set_training_mode(network: nn.Module) -> None:
    """Put the network into training mode, except for its frozen batch norms, which keep their statistics."""
    network.train()
    for norm in _batch_norms(network, frozen=True):
        norm.eval()


@torch.no_grad()
def settle_statistics(network: nn.Module, batches: Batches, device: torch.device) -> None:
    """Take the statistics of the batch norms that learn anew from real trials, without dropout.

    Running averages lag behind a short training run, describe augmented trials, and differ between DDP ranks.
    """
    norms = [norm for norm in _batch_norms(network, frozen=False) if norm.training]
    if not norms:
        return
    momenta = [norm.momentum for norm in norms]
    with evaluating(network):
        for norm in norms:
            norm.reset_running_stats()
            norm.train()
        for count, x in enumerate(batches.unaugmented(TRIALS_AT_ONCE, _SETTLING_BATCHES), start=1):
            for norm in norms:
                norm.momentum = 1 / count  # a plain mean
            network(x.to(device))
    for norm, momentum in zip(norms, momenta, strict=True):
        norm.momentum = momentum


def trained_weights(network: nn.Module) -> list[Any]:
    """Return the weights that learn, as an optimiser takes them.

    A backbone's `slow_weights` form a group of their own, with its `lr_share`.
    """
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    backbones = [module for module in network.modules() if isinstance(module, Backbone)]
    slow_groups = []
    slow_ids: set[int] = set()
    for backbone in backbones:
        slow_weights = [weight for weight in backbone.slow_weights() if weight.requires_grad]
        if slow_weights:
            slow_groups.append({"params": slow_weights, "lr_share": backbone.lr_share})
            slow_ids.update(id(weight) for weight in slow_weights)
    if not slow_groups:
        return weights
    other_weights = [weight for weight in weights if id(weight) not in slow_ids]
    return [{"params": other_weights}, *slow_groups]


def _learning_loss(recipe: Recipe, seed: int) -> nn.Module | None:
    """Return the recipe's loss if it has parameters to train."""
    if not usercode.is_code(recipe.settings.loss.name):
        return None
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        loss = recipe.loss(torch.device("cpu"))
    return loss if isinstance(loss, nn.Module) and list(loss.parameters()) else None


class _StepResult(NamedTuple):
    """What a training step leaves on the device, until its epoch is scored."""

    loss: Tensor
    logits: Tensor
    labels: Tensor


class VoterModule(lightning.LightningModule):
    """Train a network that returns logits (trials, copies, classes). A step never waits for the device."""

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
        self.run_network = network.forward
        if recipe.settings.compile:
            self.run_network = torch.compile(network.forward)
        self.validation = validation  # trials and their targets
        self.finished = False
        self.augmentations: list[Augmentation] = []
        self.history: History = []
        self.best_weights: dict[str, Tensor] = {}  # at the lowest validation loss, if there is a patience
        self.step_results: list[_StepResult] = []  # of this epoch
        self.learning_loss = _learning_loss(recipe, batches.seed)

    def on_fit_start(self) -> None:
        if not supports_channels_last(self.device):
            self.network.to(memory_format=torch.contiguous_format)
        self.batches.place(self.device, self.global_rank)
        self.batches.epoch = len(self.history)
        # Wrapped, so that a loss without parameters is no submodule, and stays out of checkpoints.
        loss = self.recipe.loss(self.device) if self.learning_loss is None else self.learning_loss
        self.compute_loss = partial(loss_of_copies, loss)
        set_training_mode(self.network)

    def on_train_start(self) -> None:
        if self.history:
            self._show(self.history[-1])
            self._step_plateau_schedules()

    def _step_plateau_schedules(self) -> None:
        """Catch up after resuming: Lightning steps these only after an epoch's checkpoint is saved."""
        for schedule in self.trainer.lr_scheduler_configs if self.automatic_optimization else ():
            watched = self.trainer.callback_metrics.get(schedule.monitor or "")
            is_due = schedule.interval == "epoch" and len(self.history) % schedule.frequency == 0
            if schedule.reduce_on_plateau and is_due and watched is not None:
                schedule.scheduler.step(watched)  # type: ignore[arg-type]

    def attached_to(self, trainer: lightning.Trainer) -> AbstractContextManager[None]:
        """Give the network whatever it needs while this trainer fits it."""
        return nullcontext()

    def seed_of_this_epoch(self) -> int:
        """Dropout's draws, like the batches, depend only on the seed and the epoch."""
        return self.batches.seed_of_epoch(self.current_epoch) * _SEEDS_PER_EPOCH + self.global_rank

    def on_train_epoch_start(self) -> None:
        seed = self.seed_of_this_epoch()
        seed_generators(seed, self.device)
        self.augmentations = self.recipe.augmentations(seed)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        # On Apple's GPUs, a copy that does not block may read a batch after it is freed (pytorch 189690).
        non_blocking = device.type == "cuda"
        x, targets = batch
        return x.to(device, non_blocking=non_blocking), targets.to(device, non_blocking=non_blocking)

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        x, targets = augment(self.augmentations, *batch)
        logits = self.run_network(x)
        loss = self.compute_loss(logits, targets)
        self.step_results.append(_StepResult(loss.detach(), logits.detach(), first_labels(targets)))
        if self.batches.fits > 1:  # the sum of the fits' losses gives each the gradient that it would get alone
            return loss * self.batches.fits
        return loss

    def _score_epoch(self) -> dict[str, float]:
        """Return this epoch's row of the history, over all processes, and forget its steps."""
        steps = self.step_results
        self.step_results = []
        strategy = self.trainer.strategy
        losses = torch.stack([step.loss for step in steps])
        loss = float(strategy.reduce(losses.mean()))
        logits = torch.cat([step.logits for step in steps])
        labels = torch.cat([step.labels for step in steps])
        accuracy = float(strategy.reduce(accuracy_of(logits, labels)))
        return {"epoch": self.current_epoch + 1, "loss": loss, "accuracy": accuracy}

    @torch.no_grad()
    def _validate(self, x: Tensor, targets: Tensor) -> dict[str, float]:
        """Return the validation's columns of the history. All processes get those of the first."""
        with evaluating(self.network):
            logits = torch.cat([self.network(chunk.to(self.device)).float() for chunk in x.split(TRIALS_AT_ONCE)])
        loss = MeanMetric(sync_on_compute=False)
        loss.update(self.compute_loss(logits, targets.to(self.device)).cpu())
        scores = {"val_loss": float(loss.compute()), "val_accuracy": accuracy_of(logits, targets)}
        return dict(self.trainer.strategy.broadcast(scores))

    def _epochs_since_best(self) -> int:
        losses = [row["val_loss"] for row in self.history]
        best_epoch = losses.index(min(losses))
        return len(losses) - 1 - best_epoch

    def _is_done(self) -> bool:
        patience = self.recipe.settings.patience
        if patience and self._epochs_since_best() >= patience:
            return True
        return len(self.history) == self.epochs

    def _finish(self) -> None:
        """Go back to the best weights if they were kept, and else settle the last ones' statistics unless plain."""
        if self.best_weights:
            self.network.load_state_dict(self.best_weights)
        elif self.recipe.settings.recipe != "plain":
            settle_statistics(self.network, self.batches, self.device)
        self.finished = True

    def _show(self, row: dict[str, float]) -> None:
        """Show numbers to the callbacks and the schedules, also under the names that Lightning gives an epoch's."""
        for name, value in row.items():
            self.trainer.callback_metrics[name] = self.trainer.callback_metrics[f"{name}_epoch"] = torch.tensor(value)

    def _log_epoch(self, row: dict[str, float]) -> None:
        self._show(row)
        for logger in self.loggers:
            logger.log_metrics(row, self.global_step)

    def _epoch_row(self) -> dict[str, float]:
        row = self._score_epoch()
        if not math.isfinite(row.get("loss", 0)):
            raise EegdlError(
                f"Training diverged in epoch {row['epoch']}: the loss is {row['loss']}. Lower training.lr."
            )
        if self.validation is not None:
            row |= self._validate(*self.validation)
        return row

    def on_train_epoch_end(self) -> None:
        row = self._epoch_row()
        self.history.append(row)

        if self.recipe.settings.patience and self._epochs_since_best() == 0:
            self.best_weights = {name: value.detach().clone() for name, value in self.network.state_dict().items()}
        if self._is_done():
            self._finish()
            self.trainer.should_stop = True
        self.batches.epoch = len(self.history)
        self._log_epoch(row)

    def on_train_end(self) -> None:
        if not self.finished:  # a callback stopped it
            self._finish()

    def configure_optimizers(self) -> Any:
        return self.recipe.optimizer(trained_weights(self), self.epochs * len(self.batches))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"history": self.history, "best": self.best_weights, "finished": self.finished}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if set(self.state_dict()) - set(checkpoint["state_dict"]):
            raise EegdlError(
                "This run was begun by an earlier release, which did not train the loss's own parameters. Start it "
                "again with --overwrite."
            )
        checkpoint = checkpoint_in_todays_form(checkpoint, self.epochs)
        self.history = list(checkpoint["history"])
        self.best_weights = dict(checkpoint["best"])
        self.finished = checkpoint["finished"]
        self.trainer.should_stop = self.finished
