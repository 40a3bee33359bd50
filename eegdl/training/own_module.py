"""Trains a user's network by its own `training_step`, optimisers and hooks, under Lightning."""

import inspect
import math
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegdl.errors import EegdlError, listing, warn
from eegdl.functional.autograd_graph import leaves_behind
from eegdl.shortage import raise_if_shortage
from eegdl.training.augmentations import augment
from eegdl.training.modes import evaluating
from eegdl.training.module import TRIALS_AT_ONCE, VoterModule, accuracy_of, trained_weights
from eegdl.training.own_batches import Batch, Examples, OwnBatches
from eegdl.training.own_hooks import defines, is_lightning_module, is_manual
from eegdl.training.recipe import Recipe
from eegdl.training.seeding import seed_python_and_numpy

_TRIALS_FOR_THE_ACCURACY = 128
_REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.sum, "max": np.max, "min": np.min}


class _Logged:
    """Takes what a network gives `self.log` during an epoch."""

    def __init__(self) -> None:
        self._values: dict[str, list[tuple[Any, int]]] = defaultdict(list)  # each with the size of its batch
        self._reductions: dict[str, str] = {}
        self.batch_size = 1

    def log(self, name: str, value: Any, *_: Any, reduce_fx: Any = "mean", **options: Any) -> None:
        reduction = getattr(reduce_fx, "__name__", reduce_fx)
        if reduction not in ("mean", *_REDUCTIONS):
            raise EegdlError(f"self.log takes a reduce_fx of mean, sum, max or min; found {reduction} for '{name}'.")
        if not hasattr(value, "compute"):  # a torchmetric is computed at the epoch's end
            value = torch.as_tensor(value).detach().clone()
            if value.numel() != 1:
                raise EegdlError(f"self.log takes one number, but '{name}' has the shape {tuple(value.shape)}.")
        self._values[name].append((value, options.get("batch_size") or self.batch_size))
        self._reductions[name] = reduction

    def log_dict(self, values: Mapping[str, Any], *arguments: Any, **options: Any) -> None:
        for name, value in values.items():
            self.log(name, value, *arguments, **options)

    def so_far(self) -> dict[str, float]:
        """Return one number for each name: by default the mean over the trials."""
        row = {}
        for name, entries in self._values.items():
            values, sizes = zip(*entries, strict=True)
            if hasattr(values[-1], "compute"):
                row[name] = float(values[-1].compute())
            elif self._reductions[name] == "mean":
                row[name] = float(np.average([float(value) for value in values], weights=sizes))
            else:
                row[name] = float(_REDUCTIONS[self._reductions[name]]([float(value) for value in values]))
        return row

    def begin_anew(self) -> None:
        for entries in self._values.values():
            value, _ = entries[-1]
            if hasattr(value, "compute"):
                value.reset()
        self._values.clear()


def _loss_in(output: Any) -> Tensor | None:
    """Return the loss in what a step gave: itself, or its entry "loss"."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) and loss.numel() == 1 else None


class OwnModule(VoterModule):
    """Hands each part of training to the user's network `own` if that defines it, and else does it as for any other.

    network: gives the logits (trials, 1, classes), and holds `own`. prepare: gives what `own` takes, from a batch.
    """

    batches: OwnBatches
    own: nn.Module

    def __init__(
        self,
        network: nn.Module,
        own: nn.Module,
        prepare: Callable[[Tensor], Tensor],
        batches: OwnBatches,
        recipe: Recipe,
        epochs: int,
        validation: Examples | None,
    ) -> None:
        super().__init__(network, batches, recipe, epochs, None if validation is None else validation[:2])
        vars(self)["own"] = own  # as a submodule, it would be in checkpoints twice
        self.prepare = prepare
        self.held_out = validation
        self.logged = _Logged()
        self.losses: list[Tensor] = []  # of this epoch
        self.asks_for_unlabelled = False
        self.first_weights: list[Tensor] = []  # of `own`; empty if the fit resumes
        self.automatic_optimization = not is_manual(own)

    @contextmanager
    def attached_to(self, trainer: Any) -> Iterator[None]:
        """Lend the user's network `log` and `log_dict`, and if it is a LightningModule the trainer."""
        lent: dict[str, Any] = {}
        for name in ("log", "log_dict"):
            if is_lightning_module(self.own) or not hasattr(self.own, name):
                lent[name] = getattr(self.logged, name)
        vars(self.own).update(lent)
        if is_lightning_module(self.own):
            vars(self.own)["_trainer"] = trainer
        try:
            yield
        finally:
            for name in lent:
                del vars(self.own)[name]
            if is_lightning_module(self.own):
                vars(self.own)["_trainer"] = None

    def _call(self, hook: str, *arguments: Any) -> Any:
        """Call the user's method, if there is one."""
        if not defines(self.own, hook):
            return None
        method = getattr(self.own, hook)
        if hook.endswith("_step") and hook != "on_before_optimizer_step" and not _takes_two(method):
            arguments = arguments[:1]  # Lightning lets a step leave out batch_idx
        try:
            return method(*arguments)
        except EegdlError:
            raise
        except Exception as error:
            raise_if_shortage(error, f"running {hook}")
            message = f"{type(self.own).__name__}.{hook} fails{_place_of(error, method)}"
            if self.asks_for_unlabelled and self.batches.unlabelled is None:
                message += "\nbatch.unlabelled is None, as no --unlabelled trials were given."
            raise EegdlError(message) from error

    def _as_batch(self, tensors: Mapping[str, Tensor], x: Tensor, progress: float) -> Batch:
        unlabelled = tensors.get("unlabelled")
        self.logged.batch_size = len(x)

        @cache
        def get_unlabelled() -> Tensor | None:
            self.asks_for_unlabelled = True
            return None if unlabelled is None else self.prepare(unlabelled)

        return Batch(
            (self.prepare(x), tensors["targets"]),
            subject=tensors["subjects"],
            session=tensors["sessions"],
            progress=progress,
            get_unlabelled=get_unlabelled,
        )

    def _progress(self, batch_index: int) -> float:
        n_batches = len(self.batches)
        return min(1.0, (len(self.history) * n_batches + batch_index) / max(1, self.epochs * n_batches - 1))

    def _training_batch(self, tensors: Mapping[str, Tensor], index: int) -> Batch:
        x, targets = augment(self.augmentations, tensors["x"], tensors["targets"])
        if isinstance(targets, tuple):
            raise EegdlError("Mixup gives a trial two classes and subjects. Mix within your own training_step instead.")
        return self._as_batch({**tensors, "targets": targets}, x, self._progress(index))

    def _for_hooks(self, tensors: Mapping[str, Tensor], index: int) -> Batch:
        with torch.no_grad():
            return self._as_batch(tensors, tensors["x"], self._progress(index))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return {name: tensor.to(device) for name, tensor in batch.items()}

    def training_step(self, batch: Any, index: int) -> Any:
        if not defines(self.own, "training_step"):
            return super().training_step((batch["x"], batch["targets"]), index)
        output = self._call("training_step", self._training_batch(batch, index), index)
        loss = _loss_in(output)
        if loss is not None:
            self.losses.append(loss.detach().float().reshape(()))
        if not self.automatic_optimization:
            return output if loss is not None else None
        if output is not None and (loss is None or not loss.requires_grad):
            raise EegdlError(
                f"{type(self.own).__name__}.training_step must return its loss: one number that has a gradient, or a "
                'dict with that under "loss".'
            )
        return output

    @torch.no_grad()
    def _training_accuracy(self) -> float:
        """Return the accuracy of `forward` on some training trials. The user's step does not show its logits."""
        stride = math.ceil(len(self.batches.x) / _TRIALS_FOR_THE_ACCURACY)
        chunks = self.batches.x[::stride].split(TRIALS_AT_ONCE)
        with evaluating(self.network):
            logits = torch.cat([self.network(chunk.to(self.device)) for chunk in chunks])
        return accuracy_of(logits, self.batches.targets[::stride])

    def _score_epoch(self) -> dict[str, float]:
        if not defines(self.own, "training_step"):
            return super()._score_epoch()
        losses, self.losses = self.losses, []
        if not losses and self.automatic_optimization:
            raise EegdlError(f"{type(self.own).__name__}.training_step returned no loss in a whole epoch.")
        row = {"epoch": self.current_epoch + 1, "accuracy": self._training_accuracy()}
        if losses:
            row["loss"] = float(self.trainer.strategy.reduce(torch.stack(losses).mean()))
        return row

    @torch.no_grad()
    def _validate(self, x: Tensor, targets: Tensor) -> dict[str, float]:
        scores = super()._validate(x, targets)
        assert self.held_out is not None
        with evaluating(self.network):
            self._call("on_validation_start")
            self._call("on_validation_epoch_start")
            for index, chunk in enumerate(self.held_out.chunks(self.recipe.settings.batch_size)):
                tensors = self.transfer_batch_to_device(chunk, self.device, 0)
                batch = self._as_batch(tensors, tensors["x"], self._progress(len(self.batches) - 1))
                self._call("on_validation_batch_start", batch, index)
                output = self._call("validation_step", batch, index)
                self._call("on_validation_batch_end", output, batch, index)
            self._show(scores | self.logged.so_far())
            self._call("on_validation_epoch_end")
            self._call("on_validation_end")
        return scores

    def _epoch_row(self) -> dict[str, float]:
        """Add what the network has logged. Under DDP, each number is the mean over the processes."""
        row = super()._epoch_row()
        self._show(row | self.logged.so_far())
        self._call("on_train_epoch_end")
        logged = self.logged.so_far()
        self.logged.begin_anew()
        logged.pop("epoch", None)
        for name, value in logged.items():
            mean = float(self.trainer.strategy.reduce(torch.tensor(value, device=self.device)))
            if math.isfinite(mean):  # JSON holds no other
                row[name] = mean
            elif name == "val_loss":
                raise EegdlError(f"{type(self.own).__name__} logs a val_loss of {mean} in epoch {row['epoch']}.")
        return row

    def configure_optimizers(self) -> Any:
        if not defines(self.own, "configure_optimizers"):
            return super().configure_optimizers()
        optimizers = self._call("configure_optimizers")
        if optimizers is None:
            raise EegdlError(f"{type(self.own).__name__}.configure_optimizers returns no optimiser.")
        return optimizers

    def _warn_of_idle_weights(self) -> None:
        """Warn if the user's optimisers leave out weights that eegdl has put beside their network."""
        groups = [group for optimizer in self.trainer.optimizers for group in optimizer.param_groups]
        known = {id(weight) for weight in self.own.parameters()}
        known |= {id(weight) for group in groups for weight in group["params"]}
        if any(id(weight) not in known for weight in trained_weights(self)):
            warn(
                f"{type(self.own).__name__}.configure_optimizers knows only its own parameters, so those of the loss, "
                "of learn_spatial or of learn_bands stay as they start."
            )

    def _untrained_weights(self) -> list[str]:
        """Name the weights that `forward` uses and that may learn, but are as they started."""
        pairs = zip(self.own.named_parameters(), self.first_weights, strict=False)
        unmoved = {name: weight for (name, weight), first in pairs if weight.requires_grad and weight.equal(first)}
        if not unmoved:
            return []
        with evaluating(self.network), torch.enable_grad():
            logits = self.network(self.batches.x[:2].to(self.device))
        used = {id(leaf) for leaf in leaves_behind(logits)}
        return [name for name, weight in unmoved.items() if id(weight) in used]

    def _warn_of_what_the_step_left_out(self) -> None:
        step = f"{type(self.own).__name__}.training_step"
        if self.batches.unlabelled is not None and not self.asks_for_unlabelled:
            warn(f"--unlabelled has no effect: {step} never reads batch.unlabelled.")
        untrained = self._untrained_weights()
        if untrained:
            warn(f"{step} has not changed {listing(untrained, 4)}, which `forward` needs for its answer.")

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self._call("on_fit_start")

    def on_fit_end(self) -> None:
        self._call("on_fit_end")

    def on_train_start(self) -> None:
        super().on_train_start()
        if defines(self.own, "configure_optimizers"):
            self._warn_of_idle_weights()
        if not self.history:
            self.first_weights = [weight.detach().clone() for weight in self.own.parameters()]
        self._call("on_train_start")

    def on_train_end(self) -> None:
        super().on_train_end()
        self._call("on_train_end")
        if self.first_weights and defines(self.own, "training_step"):
            self._warn_of_what_the_step_left_out()

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        seed_python_and_numpy(self.seed_of_this_epoch())
        self._call("on_train_epoch_start")

    def on_train_batch_start(self, batch: Any, index: int) -> Any:
        if not defines(self.own, "on_train_batch_start"):
            return None
        return self._call("on_train_batch_start", self._for_hooks(batch, index), index)

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        if defines(self.own, "on_train_batch_end"):
            self._call("on_train_batch_end", outputs, self._for_hooks(batch, index), index)

    def on_before_backward(self, loss: Tensor) -> None:
        self._call("on_before_backward", loss)

    def on_after_backward(self) -> None:
        self._call("on_after_backward")

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self._call("on_before_optimizer_step", optimizer)

    def on_before_zero_grad(self, optimizer: Any) -> None:
        self._call("on_before_zero_grad", optimizer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        self._call("on_save_checkpoint", checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._call("on_load_checkpoint", checkpoint)


def _takes_two(method: Callable[..., Any]) -> bool:
    parameters = inspect.signature(method).parameters.values()
    return len(parameters) > 1 or any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters)


def _place_of(error: Exception, method: Any) -> str:
    """Return where in the user's file an error arose, and what it says."""
    file = inspect.getsourcefile(inspect.unwrap(method))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    place = f" in line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
    return f"{place}: {type(error).__name__}: {error}"
