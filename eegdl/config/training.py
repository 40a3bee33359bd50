"""Defines the settings of how networks are trained, and for how long."""

import math
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from eegdl.config.base import Named, Settings

# No voter has its own, and they do not change a study's scores.
SHARED_TRAINING_KEYS = ("device", "devices", "nodes", "logger")
FEWEST_EPOCHS = 5
_LARGE_SET = 640  # trials
GROWTH_OF = {"steps": "large_epochs", "pretrain_steps": "pretrain_large_epochs"}  # giving the first unsets the second
ClassWeights = Literal["auto", "balanced"] | dict[str, PositiveFloat] | None


class Training(Settings):
    recipe: Literal["eegdl", "plain"] = Field(
        default="eegdl", description="`plain` trains as a bare torch loop does, but for the keys that you give"
    )
    epochs: int | None = Field(
        default=None, ge=1, description="passes over your own trials; if unset, enough for `steps`"
    )
    steps: int = Field(default=300, ge=1, description="optimiser steps when `epochs` is unset")
    large_epochs: int | None = Field(
        default=20, ge=1, description="epochs at least from 640 trials on, and in proportion below; `steps` unsets it"
    )
    most_epochs: int | None = Field(
        default=None, ge=1, description="a cap on the epochs that `steps` and `pretrain_steps` give few trials"
    )
    batch_size: int = Field(default=32, ge=2, description="trials in a step, on each device")
    lr: float = Field(default=0.01, gt=0, description="peak learning rate")
    weight_decay: float = Field(default=0.05, ge=0, description="the optimiser's weight decay")
    label_smoothing: float = Field(default=0.1, ge=0, lt=1, description="label smoothing of the cross-entropy")
    augment: float = Field(default=0.5, ge=0, le=1, description="share of each batch made by segment-and-recombine")
    segments: int = Field(default=6, ge=2, description="pieces in a recombined trial")
    augmentations: list[Named] = Field(default=[], description="further ones: braindecode's transforms, or your own")
    loss: Named = Field(default=Named(name="cross-entropy"), description="or `focal`, one of `torch.nn`, or your own")
    class_weights: ClassWeights = Field(
        default="auto",
        description="for all voters: `balanced`, weights as `{left: 1, right: 2}`, or `auto` if one is rare",
    )
    optimizer: Named = Field(default=Named(name="adamw"), description="one of `torch.optim`, or your own")
    schedule: Named = Field(
        default=Named(name="cosine"), description="with a warm-up; or `constant`, one of torch's, or your own"
    )
    validation: float = Field(
        default=0, ge=0, le=0.5, description="share of the training trials that networks hold out"
    )
    patience: int | None = Field(
        default=None, ge=1, description="stop after so many epochs without a lower validation loss, and keep the best"
    )
    pretrain_steps: int = Field(default=1000, ge=0, description="steps on the pool before fine-tuning; 0 for none")
    pretrain_large_epochs: int | None = Field(
        default=20, ge=1, description="as `large_epochs`, on the pool; `pretrain_steps` unsets it"
    )
    pretrain_once: bool = Field(
        default=True, description="pretrain on the pool alone, and keep the result; else with the trials, in every fit"
    )
    finetune_share: float = Field(default=1, gt=0, description="of the length, after pretraining once or `--init`")
    finetune_lr: float = Field(default=0.003, gt=0, description="peak learning rate after pretraining or `--init`")
    device: str = Field(default="auto", description="`--device`; auto takes CUDA, then MPS, then the CPU")
    devices: int = Field(default=1, ge=1, description="devices on each node; more than one trains by DDP")
    nodes: int = Field(default=1, ge=1, description="machines, under torchrun or SLURM")
    precision: Literal["auto", "32", "bf16", "16"] = Field(default="auto", description="auto is mixed on CUDA, else 32")
    compile: bool = Field(default=False, description="run the network through `torch.compile`")
    logger: Named = Field(default=Named(name="csv"), description="a Lightning logger beside the CSV, as `tensorboard`")

    def count_epochs(self, n_batches: int) -> int:
        """Return the epochs to train for, if each has so many batches.

        Unless `epochs` is set, that is the larger of steps / n_batches and large_epochs * min(1, trials / 640), as a
        fixed number of steps underfits a large set. It is at least `FEWEST_EPOCHS`, or `steps` if those are fewer, and
        `most_epochs` caps it all.
        """
        if self.epochs:
            return self.epochs
        epochs_for_the_steps = math.ceil(self.steps / n_batches)
        n_trials = n_batches * self.batch_size * self.devices * self.nodes
        epochs_for_the_trials = (self.large_epochs or 0) * min(n_trials, _LARGE_SET) // _LARGE_SET
        fewest_epochs = 1 if self.recipe == "plain" else min(FEWEST_EPOCHS, self.steps)
        epochs = max(epochs_for_the_steps, epochs_for_the_trials, fewest_epochs)
        if self.most_epochs:
            return min(epochs, self.most_epochs)
        return epochs

    @property
    def has_fixed_steps(self) -> bool:
        """Whether both numbers of steps were given, or come from a config of the first two releases."""
        return self.large_epochs is None and self.pretrain_large_epochs is None

    def grows_on(self, n_batches: int) -> bool:
        """Return whether `large_epochs` makes training longer than `steps` would."""
        by_steps_alone = self.model_copy(update={"large_epochs": None})
        return self.count_epochs(n_batches) > by_steps_alone.count_epochs(n_batches)

    def for_pretraining(self) -> Self:
        """Return the settings for a pool.

        There `pretrain_steps` sets the length: `steps` and `epochs` are for the user's own trials.
        """
        length = {"steps": self.pretrain_steps, "large_epochs": self.pretrain_large_epochs, "epochs": None}
        return self.model_copy(update=length)

    def for_fine_tuning(self) -> Self:
        """Return the settings for a trained start: `finetune_share` of the length."""
        steps = max(1, round(self.steps * self.finetune_share))
        large_epochs = self.large_epochs
        if large_epochs:
            large_epochs = max(1, round(large_epochs * self.finetune_share))
        return self.model_copy(update={"steps": steps, "large_epochs": large_epochs})

    @model_validator(mode="after")
    def _patience_needs_validation(self) -> Self:
        if self.patience and not self.validation:
            raise ValueError("patience needs trials to watch: set training.validation too, such as 0.2")
        return self
