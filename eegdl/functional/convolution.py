"""Speed up convolutions, by their layout in memory or by fewer products."""

import torch
import torch.nn.functional as F
from torch import Tensor


def supports_channels_last(device: torch.device) -> bool:
    """Return whether the channels-last layout is known to be safe on the device.

    On Apple's GPUs it gave wrong gradients and crashes (pytorch 175189, 175190); others are untried.
    """
    return device.type in ("cpu", "cuda")


def two_tap_convolution(x: Tensor, weight: Tensor) -> Tensor:
    """Compute `conv2d` with a (1, 2) kernel and no padding, by Winograd's three products for each pair of outputs.

    With the taps a and b, the inputs x0, x1 and x2 give the outputs s + a (x0 - x1) and s + b (x2 - x1), which share
    s = (a + b) x1.

    x: (trials, groups * inputs, rows, steps); weight: (groups * outputs, inputs, 1, 2). The result is channels-last.
    """
    n_output_steps = x.shape[-1] - 1
    needs_padding = n_output_steps % 2 == 1
    n_groups = x.shape[1] // weight.shape[1]
    taps = weight[:, :, 0].unflatten(0, (n_groups, -1)).permute(3, 0, 1, 2)  # (2, groups, outputs, inputs)
    first_tap, second_tap = taps.contiguous()

    x = x.unflatten(1, (n_groups, -1)).permute(1, 0, 3, 4, 2)  # (groups, trials, rows, steps, inputs)
    if needs_padding:
        x = F.pad(x, (0, 0, 0, 1))
    even_inputs = x[..., ::2, :]
    odd_inputs = x[..., 1::2, :]
    shared = odd_inputs.flatten(1, 3) @ (first_tap + second_tap).mT
    even_outputs = shared.baddbmm((even_inputs[..., :-1, :] - odd_inputs).flatten(1, 3), first_tap.mT)
    odd_outputs = shared.baddbmm((even_inputs[..., 1:, :] - odd_inputs).flatten(1, 3), second_tap.mT)

    interleaved = torch.stack([even_outputs.transpose(0, 1), odd_outputs.transpose(0, 1)], 1)
    outputs = interleaved.view(*x.shape[1:3], -1, len(weight))  # (trials, rows, steps, groups * outputs)
    if needs_padding:
        outputs = outputs[:, :, :n_output_steps]
    return outputs.permute(0, 3, 1, 2)
