"""Memory during training: reusing it between steps, and advice when it runs out."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from eegdl.errors import EegdlError

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # mallopt's parameters
# The thresholds that glibc reaches by itself after freeing one large block, and its usual number of mappings.
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}
_KEEPING = {_TRIM_THRESHOLD: 2**31 - 1, _MMAP_MAX: 0}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep what a step frees for the next one. glibc would hand it back, and each page would be faulted in again.

    malloc's settings cannot be read back, so they are touched only on request, which the command line makes.
    """
    if os.environ.get("EEGDL_REUSE_MEMORY") != "1" or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL("libc.so.6")
    for parameter, value in _KEEPING.items():
        libc.mallopt(parameter, value)
    try:
        yield
    finally:
        for parameter, value in _USUAL.items():
            libc.mallopt(parameter, value)


@contextmanager
def memory_advice() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(s in str(error) for s in ("out of memory", "allocate memory")):
            raise
        raise EegdlError(
            "Out of memory. Lower training.batch_size, or a network's width or copies, with --set, "
            "or use fewer channels or bands."
        ) from error
