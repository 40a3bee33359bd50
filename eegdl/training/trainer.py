"""Training a network through Lightning."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch import callbacks, loggers
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.training import Training
from eegdl.errors import require
from eegdl.training.arithmetic import fast_arithmetic
from eegdl.training.batches import Batches
from eegdl.training.callbacks import Bar, Checkpoints, EpochCount, WholeFiles
from eegdl.training.devices import find_device, is_main_process, resolve_device
from eegdl.training.layout import contiguous_inputs
from eegdl.training.memory import reusing_memory
from eegdl.training.module import History, VoterModule
from eegdl.training.recipe import Recipe, find, subclasses
from eegdl.training.seeding import repeatable_on
from eegdl.training.workspace import Workspace

_RANK_HOLDER: Any = rank_zero_only


def count_epochs(batches: Batches) -> int:
    return batches.settings.count_epochs(len(batches))


@contextmanager
def _contained(alone: bool) -> Iterator[None]:
    """Silence Lightning, and leave the caller's process as it was, Ctrl-C included."""
    logs = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in logs]
    rank = _RANK_HOLDER.rank
    on_interrupt = signal.getsignal(signal.SIGINT)
    for logger in logs:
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
        for logger, level in zip(logs, levels, strict=True):
            logger.setLevel(level)


def _precision(settings: Training, device: str) -> Any:
    precision = settings.precision
    if precision == "auto" and device == "cuda":
        precision = "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "16"
    return "32-true" if precision in ("auto", "32") else f"{precision}-mixed"


def find_logger(settings: Training) -> Any:
    if settings.logger.name == "tensorboard":
        require("tensorboard", "tensorboard")
    return find(settings.logger, "logger", lambda: subclasses(loggers, loggers.Logger, "Logger"))


class _AnyAccelerator(CPUAccelerator):
    """For a device that torch knows and Lightning does not."""

    def setup_device(self, device: torch.device) -> None:
        pass


def _ddp_strategy(device: torch.device) -> DDPStrategy:
    """A user's network may leave parameters unused. For CUDA Lightning takes NCCL, which torch for Windows lacks."""
    lacks_nccl = device.type == "cuda" and not torch.distributed.is_nccl_available()
    return DDPStrategy(find_unused_parameters=True, process_group_backend="gloo" if lacks_nccl else None)


def _placement(settings: Training) -> dict[str, Any]:
    first = find_device(settings.device, settings.devices)
    accelerator = first.type if first.type in AcceleratorRegistry else _AnyAccelerator()
    devices = [first.index + i for i in range(settings.devices)] if first.type == "cuda" else settings.devices
    if settings.devices * settings.nodes > 1:
        strategy = _ddp_strategy(first)
        return {"accelerator": accelerator, "devices": devices, "strategy": strategy, "plugins": [WholeFiles()]}
    # A lone fit inside a SLURM job, such as one fold on a worker, must not look for other ranks.
    alone = {"strategy": SingleDeviceStrategy(first), "plugins": [WholeFiles(), LightningEnvironment()]}
    return {"accelerator": accelerator, "devices": devices, **alone}


@dataclass(frozen=True)
class Trainer:
    recipe: Recipe
    workspace: Workspace

    def _loggers(self) -> list[Any]:
        chosen = self.recipe.settings.logger
        stage = self.workspace.stage
        folder = (self.workspace.folder or Path()) / "logs"
        watching = self.workspace.folder or any(
            isinstance(c, callbacks.LearningRateMonitor) for c in self.workspace.callbacks
        )
        found = [loggers.CSVLogger(folder, name=stage)] if watching else []
        if chosen.name != "csv":
            source = find_logger(self.recipe.settings)
            offered = {"save_dir": str(folder), "name": stage}
            offered |= {"version": "tensorboard"} if source is loggers.TensorBoardLogger else {}
            found.append(usercode.call(source, chosen.name, offered, **chosen.options))
        return found

    def fit(self, network: nn.Module, batches: Batches, validation: tuple[Tensor, Tensor] | None = None) -> History:
        """Train `network` in place."""
        settings = self.recipe.settings
        workspace = self.workspace
        checkpoint = self.workspace.checkpoint
        device = resolve_device(settings)
        module = VoterModule(network.train(), batches, self.recipe, count_epochs(batches), validation)
        hooks: list[Any] = [*workspace.callbacks, *([Checkpoints(workspace)] if checkpoint else [])]
        if workspace.progress and is_main_process(settings):
            hooks.append(Bar(f"Training ({workspace.stage.replace('last', 'final').replace('-', ', ')})"))
        elif is_main_process(settings):
            hooks.append(EpochCount())
        with (
            _contained(alone=batches.world == 1),
            fast_arithmetic(device.type),
            repeatable_on(device),
            contiguous_inputs(network, device),
            reusing_memory(),
        ):
            trainer = lightning.Trainer(
                **_placement(settings),
                num_nodes=settings.nodes,
                precision=_precision(settings, device.type),
                max_epochs=module.epochs,
                logger=self._loggers(),
                callbacks=hooks,
                enable_checkpointing=any(isinstance(hook, callbacks.Checkpoint) for hook in hooks),
                enable_progress_bar=any(isinstance(hook, callbacks.ProgressBar) for hook in hooks),
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
            resumed = workspace.resume and checkpoint and checkpoint.exists()
            trainer.fit(module, batches, ckpt_path=checkpoint if resumed else None)
        network.to(device).eval()
        return module.history
