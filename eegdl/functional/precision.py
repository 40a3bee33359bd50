"""Raise the floating-point precision for the steps that need it, on any device."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend mixed precision. With the two or three digits of a half, a covariance's small eigenvalues are lost."""
    if device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def at_least_float32(x: Tensor) -> Tensor:
    if x.dtype in (torch.float16, torch.bfloat16):
        return x.float()
    return x


def has_float64(device: torch.device) -> bool:
    """Return whether the device is known to compute in float64. Apple's GPUs do not, and others may not."""
    return device.type in ("cpu", "cuda")


def to_float64(x: Tensor) -> Tensor:
    """Return `x` in float64, for a small decomposition. It moves to the CPU if its device has no float64."""
    if has_float64(x.device):
        return x.double()
    return x.cpu().double()


def cast_like(x: Tensor, like: Tensor) -> Tensor:
    """Return `x` in the type and on the device of `like`. The type changes first, as that device may lack float64."""
    return x.to(like.dtype).to(like.device)
