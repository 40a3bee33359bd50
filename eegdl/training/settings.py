"""Training settings, and the base of all settings."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


class Training(Settings):
    epochs: int | None = Field(default=None, ge=1, description="passes over the trials; if unset, enough for `steps`")
    steps: int = Field(default=300, ge=1, description="optimiser steps when `epochs` is unset")
    most_epochs: int | None = Field(default=None, ge=1, description="a cap on the epochs that `steps` gives few trials")
    batch_size: int = Field(default=32, ge=2, description="trials in a step, on each device")
    lr: float = Field(default=0.01, gt=0, description="peak learning rate of AdamW, on a warm-up and cosine schedule")
    weight_decay: float = Field(default=0.05, ge=0, description="AdamW's weight decay")
    label_smoothing: float = Field(default=0.1, ge=0, lt=1, description="label smoothing of the cross-entropy")
    augment: float = Field(default=0.5, ge=0, le=1, description="share of each batch made by segment-and-recombine")
    segments: int = Field(default=6, ge=2, description="pieces in a recombined trial")
    pretrain_steps: int = Field(default=1000, ge=0, description="steps on the pool before fine-tuning; 0 for none")
    finetune_lr: float = Field(default=0.003, gt=0, description="peak learning rate after pretraining or `--init`")
    device: Literal["auto", "cpu", "cuda", "mps"] = Field(
        default="auto", description="auto takes CUDA, then MPS, then the CPU"
    )
    devices: int = Field(default=1, ge=1, description="devices on each node; more than one trains by DDP")
    nodes: int = Field(default=1, ge=1, description="machines, under torchrun or SLURM")
    precision: Literal["auto", "32", "bf16", "16"] = Field(default="auto", description="auto is mixed on CUDA, else 32")
    compile: bool = Field(default=False, description="run the network through `torch.compile`")
    logger: Literal["csv", "tensorboard"] = Field(
        default="csv", description="tensorboard writes its logs beside the CSV"
    )
