"""Manage memory during training: reuse it between steps, and give advice when it runs out."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from eegdl.shortage import ShortageError, is_out_of_memory

# The numbers of mallopt's parameters.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_MMAP_MAX = -4
# The thresholds that glibc reaches by itself after freeing one large block, and its usual number of mappings.
_USUAL_MALLOC = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}
# Neither shrink the heap, nor map large blocks apart from it.
_KEEPING_MALLOC = {_TRIM_THRESHOLD: 2**31 - 1, _MMAP_MAX: 0}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep what a step frees for the next one. glibc would hand it back, and each page would be faulted in again.

    malloc's settings cannot be read back, so they are touched only on request, which the command line makes.
    """
    if os.environ.get("EEGDL_REUSE_MEMORY") != "1" or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL("libc.so.6")
    for parameter, value in _KEEPING_MALLOC.items():
        libc.mallopt(parameter, value)
    try:
        yield
    finally:
        for parameter, value in _USUAL_MALLOC.items():
            libc.mallopt(parameter, value)
        libc.malloc_trim(0)


@contextmanager
def network_memory_advice() -> Iterator[None]:
    """Turn a lack of memory while networks train, on any device, into an error that names the settings to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise ShortageError(
            "Out of memory while training a network. Lower training.batch_size or the network's size with --set, "
            "or use fewer channels or bands."
        ) from error
