"""Change torch's global settings for arithmetic for a while, and put them back."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def matmul_precision(precision: str) -> Iterator[None]:
    """Set the precision of float32 matrix products: "highest", or "high" to allow TF32.

    torch has an older and a newer switch for TF32, and raises on reading the older one while they disagree. Lightning
    and the exporters read it. So both are set to agree here, and each is put back as it was.
    """
    backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    newer_switches = [backend.fp32_precision for backend in backends]
    older_switch = "highest"
    with contextlib.suppress(RuntimeError):
        older_switch = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older_switch)
        for backend, value in zip(backends, newer_switches, strict=True):
            backend.fp32_precision = value


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Compute in full float32, for comparing results.

    By default cuDNN convolves in TF32, which keeps three decimal digits. It too has an older and a newer switch; see
    `matmul_precision`.
    """
    cudnn: Any = torch.backends.cudnn
    operations = [cudnn.conv, cudnn.rnn]
    newer_switches = [operation.fp32_precision for operation in operations]
    older_switch = True
    with contextlib.suppress(RuntimeError):
        older_switch = cudnn.allow_tf32
    cudnn.allow_tf32 = False
    for operation in operations:
        operation.fp32_precision = "ieee"
    try:
        with matmul_precision("highest"):
            yield
    finally:
        cudnn.allow_tf32 = older_switch
        for operation, value in zip(operations, newer_switches, strict=True):
            operation.fp32_precision = value


def _flushes_denormals() -> bool:
    """Return whether the CPU turns a denormal number into zero. torch can set that, but not read it."""
    smallest_normal = torch.tensor(torch.finfo(torch.float32).tiny)
    return smallest_normal.div(4).item() == 0


@contextlib.contextmanager
def fast_arithmetic(device_type: str) -> Iterator[None]:
    """Allow TF32 on CUDA, and flush denormals to zero.

    Once a network fits its trials, its tiny gradients would otherwise slow a CPU many times.
    """
    was_flushing = _flushes_denormals()
    torch.set_flush_denormal(True)
    try:
        with matmul_precision("high" if device_type == "cuda" else "highest"):
            yield
    finally:
        torch.set_flush_denormal(was_flushing)
