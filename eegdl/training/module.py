"""The Lightning module."""

import math
from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchmetrics.classification import MulticlassAccuracy

from eegdl.errors import EegdlError
from eegdl.functional.convolution import likes_channels_last
from eegdl.training.batches import Batches
from eegdl.training.settings import Training


def voter_loss(logits: Tensor, targets: Tensor, smoothing: float) -> Tensor:
    """Each voter's own cross-entropy, averaged. logits: (trials, voters, classes)."""
    repeated = targets[:, None].expand(-1, logits.shape[1]).flatten()
    return F.cross_entropy(logits.float().flatten(0, 1), repeated, label_smoothing=smoothing)


def make_optimiser(network: nn.Module, settings: Training, steps: int) -> tuple[torch.optim.AdamW, Any]:
    """Fused AdamW, warming up over a tenth of the steps and then falling on a cosine."""
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    optimiser = torch.optim.AdamW(weights, lr=settings.lr, weight_decay=settings.weight_decay, fused=True)

    def factor(step: int) -> float:
        return min((step + 1) / max(steps / 10, 1), (1 + math.cos(math.pi * step / steps)) / 2)

    return optimiser, torch.optim.lr_scheduler.LambdaLR(optimiser, factor)


@torch.no_grad()
def settle_statistics(network: nn.Module, x: Tensor, device: torch.device) -> None:
    """Take batch norm's statistics anew from real trials, without dropout.

    Running averages lag behind a short training run, describe augmented trials, and differ between DDP ranks.
    """
    norms = {m: m.momentum for m in network.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)}
    network.eval()
    for norm in norms:
        norm.reset_running_stats()
        norm.train().momentum = None
    parts = -(-len(x) // 64)
    for start in range(min(parts, 8) if norms else 0):
        network(x[start::parts].to(device))
    for norm, momentum in norms.items():
        norm.momentum = momentum
    network.train()


class VoterModule(lightning.LightningModule):
    """Trains a network that returns logits (trials, voters, classes). A step never waits for the device."""

    def __init__(self, network: nn.Module, batches: Batches, n_classes: int, epochs: int) -> None:
        super().__init__()
        self.network, self.batches, self.epochs, self.settings = network, batches, epochs, batches.settings
        self.run = torch.compile(network.forward) if self.settings.compile else network.forward
        self.accuracy = MulticlassAccuracy(n_classes, average="micro", validate_args=False)
        self.history: list[dict[str, float]] = []
        self.seen: list[tuple[Tensor, Tensor, Tensor]] = []

    def on_fit_start(self) -> None:
        if not likes_channels_last(self.device):
            self.network.to(memory_format=torch.contiguous_format)
        self.batches.place(self.device, self.global_rank)
        self.batches.epoch = len(self.history)

    def on_train_epoch_start(self) -> None:
        # Dropout's draws, like the batches, depend only on the seed and the epoch.
        seed = (self.batches.seed * 1_000_003 + self.current_epoch) * 64 + self.global_rank
        (torch.default_generator.manual_seed if self.device.type == "cpu" else torch.manual_seed)(seed)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch[0].to(device, non_blocking=True), batch[1].to(device, non_blocking=True)

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        x, targets = batch
        logits = self.run(x)
        loss = voter_loss(logits, targets, self.settings.label_smoothing)
        self.seen.append((loss.detach(), logits.detach(), targets))
        return loss

    def on_train_epoch_end(self) -> None:
        losses, logits, targets = zip(*self.seen, strict=True)
        self.seen.clear()
        self.accuracy.update(torch.cat(logits).mean(1).argmax(-1), torch.cat(targets))
        loss = float(self.trainer.strategy.reduce(torch.stack(losses).mean()))
        row = {"epoch": self.current_epoch + 1, "loss": loss, "accuracy": float(self.accuracy.compute())}
        self.accuracy.reset()
        if not math.isfinite(loss):
            raise EegdlError(f"Training diverged in epoch {row['epoch']}: the loss is {loss}. Lower training.lr.")
        self.history.append(row)
        if len(self.history) == self.epochs:
            settle_statistics(self.network, self.batches.x, self.device)
        self.batches.epoch = len(self.history)
        for logger in self.loggers:
            logger.log_metrics(row, self.global_step)

    def configure_optimizers(self) -> Any:
        optimiser, schedule = make_optimiser(self.network, self.settings, self.epochs * len(self.batches))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = list(checkpoint["history"])
