"""Tell whether the code is being traced into a graph, where some faster paths cannot be taken."""

import torch


def is_exporting() -> bool:
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())  # type: ignore[attr-defined,unused-ignore]


def is_traced() -> bool:
    """Return whether an export or `torch.compile` is tracing the code."""
    return is_exporting() or torch.compiler.is_compiling()
