"""Calls torch's two ONNX exporters, and chooses between them, for the plain export and the stateful one."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.config.voters import BUILT_IN
from eegdl.decoder.model import Model
from eegdl.errors import require


def traced(module: nn.Module, inputs: tuple[Tensor, ...], **options: Any) -> Any:
    """Return the ONNX model of torch's older exporter. It is ten times as quick, but follows one path of the code."""
    import onnx

    with io.BytesIO() as buffer:
        torch.onnx.export(module, inputs, buffer, **options, dynamo=False)  # type: ignore[arg-type]
        return onnx.load_from_string(buffer.getvalue())


def captured(module: nn.Module, inputs: tuple[Tensor, ...], **options: Any) -> Any:
    """Return the ONNX model of torch's newer exporter, which is built on `torch.export`."""
    require("onnxscript", "onnx")
    program = torch.onnx.export(module, inputs, **options, dynamo=True, optimize=False)
    assert program is not None
    with contextlib.suppress(Exception):  # it trips over ATCNet's attention; the graph is as right without it
        program.optimize()
    return program.model_proto


def by_the_quickest(
    model: Model, by_tracing: Callable[[], float], by_capturing: Callable[[], float], tolerance: float
) -> float:
    """Export by the quickest exporter that serves. Each attempt returns its difference from the model, as this does.

    Only eegdl's own networks are traced, as they surely take the same path for any input.
    """
    if all(network.module in BUILT_IN for network in model.config.networks.values()):
        with contextlib.suppress(Exception):  # a later torch may drop that exporter
            difference = by_tracing()
            if difference <= tolerance:
                return difference
    return by_capturing()
