"""Manage memory during training: reuse it between steps, and give advice when it runs out."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from eegdl.errors import EegdlError

# Only CUDA's allocator has an error type of its own. The others, and CUDA's libraries, are known by their words.
_OUT_OF_MEMORY_WORDS = ("out of memory", "allocate memory", "not enough memory", "ALLOC_FAILED", "Invalid buffer size")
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


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return any(words in str(error) for words in _OUT_OF_MEMORY_WORDS)
    return isinstance(error, MemoryError)


@contextmanager
def memory_advice() -> Iterator[None]:
    """Turn a lack of memory, on any device, into an error that names the settings to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise EegdlError(
            "Out of memory. Lower training.batch_size, or a network's width or copies, with --set, "
            "or use fewer channels or bands."
        ) from error
