"""Faster ways to convolve."""

import torch
import torch.nn.functional as F
from torch import Tensor


def likes_channels_last(device: torch.device) -> bool:
    """On Apple's GPUs that layout gave wrong gradients and crashes (pytorch 175189, 175190); others are untried."""
    return device.type in ("cpu", "cuda")


def two_taps(x: Tensor, weight: Tensor) -> Tensor:
    """`conv2d` with a (1, 2) kernel and no padding, by Winograd's three products for each pair of outputs.

    x: (trials, groups * inputs, rows, steps); weight: (groups * outputs, inputs, 1, 2). The result is channels-last.
    """
    steps = x.shape[-1] - 1
    groups = x.shape[1] // weight.shape[1]
    first, second = weight[:, :, 0].unflatten(0, (groups, -1)).permute(3, 0, 1, 2).contiguous()
    x = x.unflatten(1, (groups, -1)).permute(1, 0, 3, 4, 2)
    x = F.pad(x, (0, 0, 0, 1)) if steps % 2 else x
    even = x[..., ::2, :]
    odd = x[..., 1::2, :]
    shared = odd.flatten(1, 3) @ (first + second).mT
    early = shared.baddbmm((even[..., :-1, :] - odd).flatten(1, 3), first.mT)
    late = shared.baddbmm((even[..., 1:, :] - odd).flatten(1, 3), second.mT)
    y = torch.stack([early.transpose(0, 1), late.transpose(0, 1)], 1).view(*x.shape[1:3], -1, len(weight))
    return (y[:, :, :steps] if steps % 2 else y).permute(0, 3, 1, 2)
