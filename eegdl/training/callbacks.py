"""Checkpoints that a kill cannot tear, and the progress bar."""

import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from eegdl.files import atomic
from eegdl.progress import counter, time_left
from eegdl.training.workspace import Workspace, read_checkpoint

_SECONDS_BETWEEN = 2.0


class WholeFiles(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class Checkpoints(lightning.pytorch.callbacks.Checkpoint):
    """Save after the first and last epoch, and every few seconds between. Only whole epochs are saved."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.due = 0.0

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        start = time.monotonic()
        last = trainer.should_stop
        if trainer.strategy.broadcast(last or start >= self.due):
            trainer.save_checkpoint(str(self.workspace.checkpoint), weights_only=False)
            now = time.monotonic()
            self.due = now + max(_SECONDS_BETWEEN, 20 * (now - start))

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self.workspace.snapshot:
            checkpoint["eegdl"] = self.workspace.snapshot()


class EpochCount(lightning.Callback):
    """For a fit that is one of many, and has no bar. It shows only once it takes long."""

    def __init__(self) -> None:
        self.count = counter("Epochs of this fit")

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self.count(trainer.current_epoch, trainer.max_epochs)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self.count(trainer.max_epochs, trainer.max_epochs)


class Bar(lightning.Callback):
    """One bar over all epochs on a terminal; elsewhere, a line now and then."""

    def __init__(self, title: str) -> None:
        columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}")
        self.bar = Progress(*columns, TimeRemainingColumn(), console=Console(stderr=True), transient=True)
        self.task = self.bar.add_task("")
        self.title = title
        self.shown = time.monotonic()

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.started = self.shown = time.monotonic()
        self.first_epoch = trainer.current_epoch
        if self.bar.console.is_terminal:
            self.bar.start()

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        text = f"loss {pl_module.history[-1]['loss']:.3f}" if pl_module.history else ""
        self.bar.update(self.task, completed=trainer.current_epoch, total=trainer.max_epochs, description=text)
        if not self.bar.console.is_terminal and time.monotonic() - self.shown > 15:
            self.shown = time.monotonic()
            seconds_an_epoch = (self.shown - self.started) / max(1, trainer.current_epoch - self.first_epoch)
            left = time_left(seconds_an_epoch * (trainer.max_epochs - trainer.current_epoch))
            line = f"{self.title}: epoch {trainer.current_epoch} of {trainer.max_epochs}, {text}, {left}"
            self.bar.console.print(line, soft_wrap=True)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
