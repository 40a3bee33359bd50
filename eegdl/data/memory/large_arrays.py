"""Finds room for trials: in memory up to a budget, and beyond it in temporary files that are mapped into memory."""

import math
import mmap
import os
import tempfile
import threading
import weakref

import numpy as np
from numpy.typing import DTypeLike

from eegdl.data.memory.cache import cache_folder
from eegdl.errors import warn
from eegdl.shortage import is_out_of_memory

MEMORY_BYTES = 256 << 20  # of all the arrays that are in memory at one time
_FILE_BYTES = 256 << 20  # small arrays share a file, as a process may open only a few hundred
_ALIGNMENT = 64  # bytes


class _MappedFile(mmap.mmap):
    """A temporary file. It has no name, so it goes with the last array in it, and also if the process is killed."""

    used_bytes = 0


_files: weakref.WeakSet[_MappedFile] = weakref.WeakSet()
_in_memory: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child would hand out the same room as its parent
    os.register_at_fork(after_in_child=_files.clear)


def _new_file(n_bytes: int) -> _MappedFile:
    with tempfile.TemporaryFile(dir=cache_folder()) as handle:
        if hasattr(os, "posix_fallocate"):  # otherwise a full disk shows only as a crash, when a page is written
            os.posix_fallocate(handle.fileno(), 0, n_bytes)
        handle.truncate(n_bytes)
        file = _MappedFile(handle.fileno(), n_bytes)
    _files.add(file)
    return file


def _file_with_room(n_bytes: int) -> _MappedFile:
    for file in _files:
        if len(file) - file.used_bytes >= n_bytes:
            return file
    return _new_file(max(n_bytes, _FILE_BYTES))


def _bytes_on_disk(n_bytes: int) -> np.ndarray:
    file = _file_with_room(n_bytes)
    start = file.used_bytes
    file.used_bytes += math.ceil(n_bytes / _ALIGNMENT) * _ALIGNMENT
    return np.frombuffer(file, np.uint8, n_bytes, start)


def _fits_in_memory(n_bytes: int) -> bool:
    return n_bytes == 0 or n_bytes + sum(array.nbytes for array in _in_memory.values()) <= MEMORY_BYTES


def allocate(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return an empty array: in memory while the budget lasts, and then on disk."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    with _lock:
        if not _fits_in_memory(n_bytes):
            try:
                return _bytes_on_disk(n_bytes).view(dtype).reshape(shape)
            except OSError as error:
                if is_out_of_memory(error):
                    raise MemoryError(f"Unable to map {n_bytes:,} bytes") from error
                warn(
                    f"Large data stay in memory, as the cache folder cannot take them ({error.strerror}). "
                    "EEGDL_CACHE names another folder."
                )
        array = np.empty(shape, dtype)
        _in_memory[id(array)] = array
    return array


def is_on_disk(array: np.ndarray) -> bool:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, memoryview):
        owner = owner.obj
    return isinstance(owner, mmap.mmap)


def within_budget(array: np.ndarray) -> np.ndarray:
    """Return the values of an array that was made elsewhere: itself while the budget lasts, and then a copy on disk."""
    if is_on_disk(array) or id(array) in _in_memory:
        return array
    with _lock:
        if _fits_in_memory(array.nbytes):
            _in_memory[id(array)] = array
            return array
    copy = allocate(array.shape, array.dtype)
    copy[...] = array
    return copy


def release_pages() -> None:
    """Take what was read or written of the files out of this process's memory. It comes back when it is used.

    The system would do so by itself when memory runs short, but a job's limit may be enforced before that.
    """
    if hasattr(mmap, "MADV_DONTNEED"):
        with _lock:
            for file in _files:
                file.madvise(mmap.MADV_DONTNEED)
