"""Finds which parts of Lightning's convention a user's network defines, and refuses those that would not run."""

import sys
from collections.abc import Iterable

from torch import nn

from eegdl.errors import EegdlError, listing, warn

TRAINING_HOOKS = (
    "on_fit_start", "on_fit_end", "on_train_start", "on_train_end", "on_train_epoch_start", "on_train_epoch_end",
    "on_train_batch_start", "on_train_batch_end", "on_before_backward", "on_after_backward",
    "on_before_optimizer_step", "on_before_zero_grad", "on_save_checkpoint", "on_load_checkpoint",
)  # fmt: skip
VALIDATION_HOOKS = (
    "validation_step", "on_validation_start", "on_validation_end", "on_validation_epoch_start",
    "on_validation_epoch_end", "on_validation_batch_start", "on_validation_batch_end",
)  # fmt: skip
_HONOURED = ("training_step", "configure_optimizers", *TRAINING_HOOKS, *VALIDATION_HOOKS)

_OF_TESTING = (
    "test_step", "test_dataloader", "on_test_start", "on_test_end", "on_test_epoch_start", "on_test_epoch_end",
    "on_test_batch_start", "on_test_batch_end", "on_test_model_eval", "on_test_model_train",
)  # fmt: skip
_REFUSED = {
    "eegdl reads the trials, and makes the batches": (
        "prepare_data", "train_dataloader", "val_dataloader", "predict_dataloader", "transfer_batch_to_device",
        "on_before_batch_transfer", "on_after_batch_transfer",
    ),
    "the network is built by its constructor alone, also when it is loaded": ("setup", "teardown", "configure_model"),
    "for such control, set automatic_optimization to False": (
        "backward", "optimizer_step", "optimizer_zero_grad", "lr_scheduler_step", "configure_gradient_clipping",
    ),
    "prediction and export call `forward` alone": (
        "predict_step", "on_predict_start", "on_predict_end", "on_predict_epoch_start", "on_predict_epoch_end",
        "on_predict_batch_start", "on_predict_batch_end", "on_predict_model_eval",
    ),
    "give callbacks to Decoder.fit": ("configure_callbacks",),
    "eegdl sets the modes for validation": (
        "on_validation_model_eval", "on_validation_model_train", "on_validation_model_zero_grad",
    ),
    "Lightning 2 has dropped it": (
        "training_epoch_end", "validation_epoch_end", "training_step_end", "validation_step_end", "on_epoch_start",
        "on_epoch_end", "configure_sharded_model",
    ),
}  # fmt: skip


def defines(network: nn.Module, hook: str) -> bool:
    """Tell whether the network's own code has this method. What it only inherits from Lightning does not count."""
    method = getattr(type(network), hook, None)
    package = (getattr(method, "__module__", None) or "").partition(".")[0]
    return callable(method) and package not in ("lightning", "pytorch_lightning", "torch")


def _defined(network: nn.Module, hooks: Iterable[str]) -> list[str]:
    return [hook for hook in hooks if defines(network, hook)]


def is_lightning_module(network: nn.Module) -> bool:
    """Lightning is not imported for this: whoever made such a module has done that."""
    packages = (sys.modules.get(name) for name in ("lightning", "pytorch_lightning"))
    return any(package and isinstance(network, package.LightningModule) for package in packages)


def has_own_training(network: nn.Module) -> bool:
    return bool(_defined(network, _HONOURED))


def is_manual(network: nn.Module) -> bool:
    """Tell whether its `training_step` steps the optimisers itself."""
    return not getattr(network, "automatic_optimization", True)


def check_hooks(network: nn.Module, validates: bool) -> None:
    """Refuse a network whose code would not all run in training. validates: some trials are held out for that."""
    if not has_own_training(network) and not is_lightning_module(network):
        return
    name = type(network).__name__
    for reason, hooks in _REFUSED.items():
        refused = _defined(network, hooks)
        if refused:
            raise EegdlError(f"{name} defines {listing(refused)}, which eegdl would never call: {reason}.")
    if is_manual(network) and not (is_lightning_module(network) and defines(network, "training_step")):
        raise EegdlError(
            f"{name} turns automatic_optimization off, which needs a LightningModule with a training_step."
        )
    of_testing = _defined(network, _OF_TESTING)
    if of_testing:
        warn(f"{name}'s {listing(of_testing)} is never called: eegdl scores the test trials through `forward`.")
    of_validation = _defined(network, VALIDATION_HOOKS)
    if of_validation and not validates:
        warn(f"{name}'s {listing(of_validation)} is not called, as no trials are held out. Set training.validation.")
