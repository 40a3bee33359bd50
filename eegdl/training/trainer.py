"""Train a network through Lightning, with the devices, precision, loggers and callbacks that the settings ask for."""

import logging
import os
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
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, Strategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.training import Training
from eegdl.errors import EegdlError, require
from eegdl.processes import end_with_parent
from eegdl.shortage import ShortageError
from eegdl.training.arithmetic import fast_arithmetic
from eegdl.training.batches import Batches
from eegdl.training.callbacks import AtomicCheckpointIO, Bar, Checkpoints, EpochCount
from eegdl.training.devices import find_device, is_main_process, resolve_device
from eegdl.training.layout import contiguous_inputs
from eegdl.training.lookup import find_named, public_subclasses
from eegdl.training.memory import reusing_memory
from eegdl.training.module import History, VoterModule
from eegdl.training.recipe import Recipe
from eegdl.training.seeding import keeping_python_and_numpy, repeatable_on
from eegdl.training.workspace import Workspace

_RANK_HOLDER: Any = rank_zero_only  # Lightning keeps this process's rank as an attribute of that function
_LIGHTNING_LOGS = ("lightning", "lightning.pytorch", "lightning.fabric")
_LIGHTNINGS_MODULES = r"lightning|torchmetrics|eegdl\.training\.trainer"  # it lays some warnings at its caller's door
_LAUNCHER_VARIABLE = "EEGDL_DDP_LAUNCHER"  # tells the ranks that Lightning starts which process started them
_LOST_RANK_WORDS = ("Connection closed by peer", "Connection reset by peer", "Broken pipe", "remote process exited")


def count_epochs(batches: Batches) -> int:
    return batches.settings.count_epochs(len(batches))


@contextmanager
def _silenced_lightning() -> Iterator[None]:
    logs = [logging.getLogger(name) for name in _LIGHTNING_LOGS]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=_LIGHTNINGS_MODULES)
            yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


@contextmanager
def _restored_rank(is_only_process: bool) -> Iterator[None]:
    """Put Lightning's rank back afterwards. It takes srun's task number for a rank, and would then write no logs."""
    rank = _RANK_HOLDER.rank
    if is_only_process:
        _RANK_HOLDER.rank = 0
    try:
        yield
    finally:
        _RANK_HOLDER.rank = rank


@contextmanager
def _ordinary_interrupts() -> Iterator[None]:
    """Raise KeyboardInterrupt where Lightning exits, and put the caller's handler of Ctrl-C back afterwards."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:  # Lightning turns Ctrl-C into exit(1), and SIGTERM into a clean exit
        raise KeyboardInterrupt from stop
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


@contextmanager
def _explaining_lightnings_refusals() -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        advice = " Validation needs training.validation, such as 0.2." if "metric val" in str(error) else ""
        raise EegdlError(f"Lightning cannot train this: {error}{advice}") from error


@contextmanager
def _ranks_ending_together(n_processes: int) -> Iterator[None]:
    """End the ranks that Lightning starts when the first is killed, and explain the loss of any other."""
    if n_processes == 1:
        yield
        return
    launcher = int(os.environ.setdefault(_LAUNCHER_VARIABLE, str(os.getpid())))
    if launcher != os.getpid():
        end_with_parent(launcher)
    try:
        yield
    except RuntimeError as error:
        if not any(words in str(error) for words in _LOST_RANK_WORDS):
            raise
        raise ShortageError(
            "Another process of this job has ended. Unless it said why, it was most likely killed for lack of memory."
        ) from error
    finally:
        if launcher == os.getpid():
            del os.environ[_LAUNCHER_VARIABLE]


def _precision(settings: Training, device_type: str) -> Any:
    """Return Lightning's name for the precision. `auto` is mixed on CUDA, and else float32."""
    if settings.precision == "auto" and device_type == "cuda":
        if torch.cuda.is_bf16_supported(including_emulation=False):
            return "bf16-mixed"
        return "16-mixed"
    if settings.precision in ("auto", "32"):
        return "32-true"
    return f"{settings.precision}-mixed"


def find_logger(settings: Training) -> Any:
    if settings.logger.name == "tensorboard":
        require("tensorboard", "tensorboard")
    return find_named(settings.logger, "logger", lambda: public_subclasses(loggers, loggers.Logger, suffix="Logger"))


class _AnyAccelerator(CPUAccelerator):
    """An accelerator for a device that torch knows and Lightning does not."""

    def setup_device(self, device: torch.device) -> None:
        pass


def _ddp_strategy(device: torch.device) -> DDPStrategy:
    """Return DDP for any network, as a user's may leave parameters unused."""
    backend = None  # Lightning's choice
    if device.type == "cuda" and not torch.distributed.is_nccl_available():
        backend = "gloo"  # for CUDA Lightning would take NCCL, which torch for Windows lacks
    return DDPStrategy(find_unused_parameters=True, process_group_backend=backend)


def _placement(settings: Training) -> dict[str, Any]:
    """Return the arguments of `lightning.Trainer` that say on which devices and in how many processes it runs."""
    first = find_device(settings.device, settings.devices)
    accelerator = first.type if first.type in AcceleratorRegistry else _AnyAccelerator()
    devices: int | list[int] = settings.devices
    if first.type == "cuda":
        devices = list(range(first.index, first.index + settings.devices))

    strategy: Strategy
    plugins: list[Any] = [AtomicCheckpointIO()]
    if settings.devices * settings.nodes > 1:
        strategy = _ddp_strategy(first)
    else:
        strategy = SingleDeviceStrategy(first)
        # A lone fit inside a SLURM job, such as one fold on a worker, must not look for other ranks.
        plugins.append(LightningEnvironment())
    return {"accelerator": accelerator, "devices": devices, "strategy": strategy, "plugins": plugins}


@dataclass(frozen=True)
class Trainer:
    """Train networks by a recipe, and leave their checkpoints and logs in a workspace."""

    recipe: Recipe
    workspace: Workspace

    def _loggers(self) -> list[Any]:
        """Return a CSV logger if there is a folder or a callback that needs one, and the one that the settings name."""
        workspace = self.workspace
        log_folder = (workspace.folder or Path()) / "logs"
        all_loggers = []
        monitors_rate = any(isinstance(callback, callbacks.LearningRateMonitor) for callback in workspace.callbacks)
        if workspace.folder or monitors_rate:
            all_loggers.append(loggers.CSVLogger(log_folder, name=workspace.stage))

        setting = self.recipe.settings.logger
        if setting.name != "csv":
            source = find_logger(self.recipe.settings)
            offered = {"save_dir": str(log_folder), "name": workspace.stage}
            if source is loggers.TensorBoardLogger:
                offered["version"] = "tensorboard"
            all_loggers.append(usercode.call(source, setting.name, offered, **setting.options))
        return all_loggers

    def _callbacks(self) -> list[Any]:
        """Return the user's callbacks, followed by those for checkpoints and for progress."""
        workspace = self.workspace
        all_callbacks = list(workspace.callbacks)
        if workspace.checkpoint is not None:
            all_callbacks.append(Checkpoints(workspace))
        if not is_main_process(self.recipe.settings):
            return all_callbacks
        if workspace.progress:
            stage = workspace.stage.replace("last", "final").replace("-", ", ")
            all_callbacks.append(Bar(f"Training ({stage})"))
        else:
            all_callbacks.append(EpochCount())
        return all_callbacks

    def _checkpoint_to_resume(self) -> Path | None:
        checkpoint = self.workspace.checkpoint
        if self.workspace.resume and checkpoint is not None and checkpoint.exists():
            return checkpoint
        return None

    def fit(self, network: nn.Module, batches: Batches, validation: tuple[Tensor, Tensor] | None = None) -> History:
        """Train `network` in place, and leave the caller's process as it was. validation: trials and their targets."""
        return self.fit_module(VoterModule(network, batches, self.recipe, count_epochs(batches), validation))

    def fit_module(self, module: VoterModule) -> History:
        """Do as `fit` does, for a network that is already wrapped for Lightning."""
        settings = self.recipe.settings
        device = resolve_device(settings)
        network, batches = module.network.train(), module.batches
        all_callbacks = self._callbacks()
        with (
            _silenced_lightning(),
            _restored_rank(is_only_process=batches.n_processes == 1),
            _ordinary_interrupts(),
            _explaining_lightnings_refusals(),
            _ranks_ending_together(batches.n_processes),
            fast_arithmetic(device.type),
            repeatable_on(device),
            keeping_python_and_numpy(),
            contiguous_inputs(network, device),
            reusing_memory(),
        ):
            trainer = lightning.Trainer(
                **_placement(settings),
                num_nodes=settings.nodes,
                precision=_precision(settings, device.type),
                max_epochs=module.epochs,
                logger=self._loggers(),
                callbacks=all_callbacks,
                enable_checkpointing=any(isinstance(callback, callbacks.Checkpoint) for callback in all_callbacks),
                enable_progress_bar=any(isinstance(callback, callbacks.ProgressBar) for callback in all_callbacks),
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
            with module.attached_to(trainer):
                trainer.fit(module, batches, ckpt_path=self._checkpoint_to_resume())
        network.to(device).eval()
        return module.history
