"""torch's global settings for arithmetic, changed for a while and put back."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def matmul_precision(precision: str) -> Iterator[None]:
    """torch has an older and a newer switch for TF32, and raises on reading the older one while they disagree.

    Lightning and the exporters read it. So both are set to agree here, and each is put back as it was.
    """
    backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    newer = [backend.fp32_precision for backend in backends]
    older = "highest"
    with contextlib.suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, value in zip(backends, newer, strict=True):
            backend.fp32_precision = value


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Full float32, for comparing results. By default cuDNN convolves in TF32, which keeps three decimal digits.

    cuDNN too has an older and a newer switch; see `matmul_precision`.
    """
    cudnn: Any = torch.backends.cudnn
    operations = [cudnn.conv, cudnn.rnn]
    newer = [operation.fp32_precision for operation in operations]
    older = True
    with contextlib.suppress(RuntimeError):
        older = cudnn.allow_tf32
    cudnn.allow_tf32 = False
    for operation in operations:
        operation.fp32_precision = "ieee"
    try:
        with matmul_precision("highest"):
            yield
    finally:
        cudnn.allow_tf32 = older
        for operation, value in zip(operations, newer, strict=True):
            operation.fp32_precision = value


@contextlib.contextmanager
def fast_arithmetic(device: str) -> Iterator[None]:
    """TF32 on CUDA, and no denormals: once a network fits its trials, tiny gradients would slow a CPU many times."""
    flushing = not torch.tensor(torch.finfo(torch.float32).tiny).div(4).item()
    torch.set_flush_denormal(True)
    try:
        with matmul_precision("high" if device == "cuda" else "highest"):
            yield
    finally:
        torch.set_flush_denormal(flushing)
