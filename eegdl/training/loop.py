"""Training a network through Lightning."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from eegdl.errors import require
from eegdl.training.arithmetic import fast_arithmetic
from eegdl.training.batches import Batches
from eegdl.training.callbacks import Bar, Checkpoints, WholeFiles
from eegdl.training.devices import is_main_process, resolve_device
from eegdl.training.memory import reusing_memory
from eegdl.training.module import VoterModule
from eegdl.training.settings import Training
from eegdl.training.workspace import Workspace

_FEWEST_EPOCHS = 5
_RANK_HOLDER: Any = rank_zero_only


def count_epochs(batches: Batches) -> int:
    settings = batches.settings
    enough = max(-(-settings.steps // len(batches)), min(_FEWEST_EPOCHS, settings.steps))
    return settings.epochs or min(enough, settings.most_epochs or enough)


@contextmanager
def _contained(alone: bool) -> Iterator[None]:
    """Silence Lightning, and leave the caller's process as it was, Ctrl-C included."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels, rank = [logger.level for logger in loggers], _RANK_HOLDER.rank
    on_interrupt = signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    if alone:  # Lightning takes srun's task number for a rank, and would write no logs
        _RANK_HOLDER.rank = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except SystemExit as stop:  # Lightning turns Ctrl-C into exit(1), and SIGTERM into a clean exit
        raise KeyboardInterrupt from stop
    finally:
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
        _RANK_HOLDER.rank = rank
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _precision(settings: Training, device: str) -> Any:
    precision = settings.precision
    if precision == "auto" and device == "cuda":
        precision = "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "16"
    return "32-true" if precision in ("auto", "32") else f"{precision}-mixed"


def _loggers(settings: Training, workspace: Workspace) -> list[Any]:
    if workspace.folder is None:
        return []
    loggers: list[Any] = [CSVLogger(workspace.folder / "logs", name=workspace.stage)]
    if settings.logger == "tensorboard":
        require("tensorboard", "tensorboard")
        loggers.append(TensorBoardLogger(workspace.folder / "logs", name=workspace.stage, version="tensorboard"))
    return loggers


def train_network(network: nn.Module, batches: Batches, n_classes: int, workspace: Workspace) -> list[dict[str, float]]:
    """Train `network` in place, leave it on the CPU, and return each epoch's loss and accuracy."""
    settings, checkpoint = batches.settings, workspace.checkpoint
    device, several = resolve_device(settings), batches.world > 1
    module = VoterModule(network.train(), batches, n_classes, count_epochs(batches))
    callbacks: list[lightning.Callback] = [Checkpoints(workspace)] if checkpoint else []
    if workspace.progress and is_main_process(settings):
        callbacks.append(Bar(f"Training ({workspace.stage.replace('last', 'final').replace('-', ', ')})"))
    with _contained(alone=not several), fast_arithmetic(device), reusing_memory():
        trainer = lightning.Trainer(
            accelerator=device,
            devices=settings.devices,
            num_nodes=settings.nodes,
            strategy="ddp_find_unused_parameters_true" if several else "auto",
            precision=_precision(settings, device),
            max_epochs=module.epochs,
            logger=_loggers(settings, workspace),
            callbacks=callbacks,
            # A lone fit inside a SLURM job, such as one fold on a worker, must not look for other ranks.
            plugins=[WholeFiles()] if several else [WholeFiles(), LightningEnvironment()],
            enable_checkpointing=bool(checkpoint),
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        resumed = workspace.resume and checkpoint and checkpoint.exists()
        trainer.fit(module, batches, ckpt_path=checkpoint if resumed else None)
    network.cpu().eval()
    return module.history
