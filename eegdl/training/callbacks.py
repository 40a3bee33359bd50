"""Hook into Lightning's loop, to save checkpoints that a kill cannot tear and to show progress."""

import io
import time
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from eegdl.errors import listing, warn
from eegdl.files import atomic
from eegdl.progress import counter, time_left
from eegdl.training.workspace import Workspace, read_checkpoint

_SECONDS_BETWEEN_SAVES = 2.0  # at least
_TRAINING_PER_SAVING = 20  # after a slow save, training goes on for so many times as long
_SECONDS_BETWEEN_LINES = 15  # of progress, where there is no terminal


def _with_plain_numbers(value: Any) -> Any:
    """Turn NumPy's numbers into Python's. A schedule that calls `np.cos` is enough to put one into a checkpoint."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is dict:
        return {key: _with_plain_numbers(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_with_plain_numbers, value))
    return value


class AtomicCheckpointIO(TorchCheckpointIO):
    """Write a checkpoint whole or not at all, and read only tensors and plain values."""

    has_been_tried = False

    def _warn_if_it_cannot_be_read(self, content: io.BytesIO) -> None:
        if self.has_been_tried:
            return
        self.has_been_tried = True
        content.seek(0)
        kinds = torch.serialization.get_unsafe_globals_in_checkpoint(content)
        if kinds:
            warn(
                f"This run cannot be resumed: its checkpoint holds {listing(sorted(kinds), 3)}, and only tensors and "
                "plain values are ever loaded."
            )

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch's own writer does not say when the disk is full
        torch.save(_with_plain_numbers(checkpoint), content)
        self._warn_if_it_cannot_be_read(content)
        with atomic(Path(path)) as draft:
            draft.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class Checkpoints(lightning.pytorch.callbacks.Checkpoint):
    """Save after the first and last epoch, and every few seconds between. Only whole epochs are saved."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.next_save_time = 0.0

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        start = time.monotonic()
        is_due = trainer.should_stop or start >= self.next_save_time
        if trainer.strategy.broadcast(is_due):  # all processes follow the clock of the first
            trainer.save_checkpoint(str(self.workspace.checkpoint), weights_only=False)
            end = time.monotonic()
            self.next_save_time = end + max(_SECONDS_BETWEEN_SAVES, _TRAINING_PER_SAVING * (end - start))

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self.workspace.snapshot:
            checkpoint["eegdl"] = self.workspace.snapshot()


class EpochCount(lightning.Callback):
    """Count the epochs of a fit that is one of many, and has no bar. The count shows only once it takes long."""

    def __init__(self) -> None:
        self.on_progress = counter("Epochs of this fit")

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self.on_progress(trainer.current_epoch, trainer.max_epochs)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self.on_progress(trainer.max_epochs, trainer.max_epochs)


class Bar(lightning.Callback):
    """Show one bar over all epochs on a terminal; elsewhere, print a line now and then."""

    def __init__(self, title: str) -> None:
        self.bar = Progress(
            TextColumn(title),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.description}"),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
        )
        self.task = self.bar.add_task("")
        self.title = title
        self.last_line_time = time.monotonic()

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.start_time = time.monotonic()
        self.last_line_time = self.start_time
        self.first_epoch = trainer.current_epoch  # above 0 if the fit resumes
        if self.bar.console.is_terminal:
            self.bar.start()

    def _print_line(self, epoch: int, n_epochs: int, loss_text: str) -> None:
        self.last_line_time = time.monotonic()
        seconds_per_epoch = (self.last_line_time - self.start_time) / max(1, epoch - self.first_epoch)
        remaining = time_left(seconds_per_epoch * (n_epochs - epoch))
        self.bar.console.print(f"{self.title}: epoch {epoch} of {n_epochs}, {loss_text}, {remaining}", soft_wrap=True)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        loss_text = ""
        if pl_module.history and "loss" in pl_module.history[-1]:
            loss_text = f"loss {pl_module.history[-1]['loss']:.3f}"
        self.bar.update(self.task, completed=trainer.current_epoch, total=trainer.max_epochs, description=loss_text)
        if not self.bar.console.is_terminal and time.monotonic() - self.last_line_time > _SECONDS_BETWEEN_LINES:
            self._print_line(trainer.current_epoch, trainer.max_epochs, loss_text)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
