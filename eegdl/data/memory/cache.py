"""Finds the cache folder, and keeps arrays there under a hash of their source."""

import hashlib
import math
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from eegdl.files import atomic


def cache_path() -> Path:
    """Return `EEGDL_CACHE`, or else `eegdl` in the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("EEGDL_CACHE") or home / "eegdl")


def cache_folder() -> Path:
    """Return the cache folder, which is made if need be."""
    folder = cache_path()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def content_key(files: Iterable[Path], settings: object) -> str:
    """Return a hash of the files' bytes and of the `repr` of `settings`."""
    digest = hashlib.blake2b(repr(settings).encode(), digest_size=16)
    for file in files:
        with file.open("rb") as handle:
            digest.update(hashlib.file_digest(handle, "blake2b").digest())
    return digest.hexdigest()


def cached(key: str, shape: tuple[int, ...], parts: Iterable[np.ndarray]) -> np.ndarray:
    """Map the float32 array stored under `key`. If there is none, write `parts` one after another first."""
    path = cache_path() / f"{key}.f32"
    n_bytes = np.dtype(np.float32).itemsize * math.prod(shape)
    if not path.exists() or path.stat().st_size != n_bytes:
        with atomic(path) as draft, draft.open("wb") as handle:
            for part in parts:
                handle.write(np.ascontiguousarray(part, np.float32).data)
    return np.memmap(path, np.float32, mode="c", shape=shape)  # copy on write, so the file never changes
