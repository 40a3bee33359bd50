"""The variables in a MATLAB or NumPy file, within limits and without unpickling."""

import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eegdl import limits
from eegdl.errors import EegdlError


def _matlab_bytes(path: Path) -> int:
    """The unpacked size, found without holding it."""
    with path.open("rb") as handle:
        header = handle.read(128)
        if b"7.3" in header[:20]:
            import h5py

            sizes: list[int] = []
            with h5py.File(path) as file:
                file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            return sum(sizes)
        total = 0
        while header[126:] == b"IM" and len(tag := handle.read(8)) == 8:
            kind = int.from_bytes(tag[:4], "little")
            size = int.from_bytes(tag[4:], "little")
            end = handle.tell() + size
            if kind == 15:  # compressed: its own first tag gives the size within
                size = int.from_bytes(zlib.decompressobj().decompress(handle.read(min(size, 4096)), 8)[4:], "little")
            total += size
            handle.seek(end)
        return total


def _npy_bytes(handle: Any, available: int, path: Path) -> int:
    fmt = np.lib.format
    shape, _, dtype = (fmt.read_array_header_1_0 if fmt.read_magic(handle) == (1, 0) else fmt.read_array_header_2_0)(
        handle
    )
    if dtype.hasobject:
        raise EegdlError(f"{path} holds pickled objects, which eegdl never loads. Save plain arrays with numpy.savez.")
    size = math.prod(shape) * dtype.itemsize
    if size > available:
        raise EegdlError(f"{path} is damaged: its header claims an array of {shape}, more than the file holds.")
    return int(size)


def _unpacked_bytes(path: Path) -> int:
    if path.suffix.lower() in (".mat", ".set"):
        return _matlab_bytes(path)
    if path.suffix.lower() == ".npy":
        with path.open("rb") as handle:
            return _npy_bytes(handle, path.stat().st_size, path)
    with zipfile.ZipFile(path) as archive:
        return sum(_npy_bytes(archive.open(item), item.file_size, path) for item in archive.infolist())


def _flatten(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    prefix = f"{name}." if name else ""
    if depth > limits.CONFIG_DEPTH:
        return
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _flatten(item, prefix + key, depth + 1)
    elif isinstance(value, list) and any(isinstance(item, dict | list | np.ndarray) for item in value):
        for i, item in enumerate(value):
            yield from _flatten(item, f"{prefix}{i}", depth + 1)
    elif (array := np.asarray(value)).dtype.kind in "biufUS":
        yield name, array.astype(str) if array.dtype.kind == "S" else array


def flatten(content: dict[str, Any]) -> dict[str, np.ndarray]:
    """Arrays of numbers or text; the fields of a structure are named like `mrk.pos`."""
    return dict(_flatten(content, ""))


def _check_size(path: Path) -> None:
    if (size := _unpacked_bytes(path)) > limits.ARRAY_BYTES:
        raise EegdlError(
            f"{path} unpacks to {size / 2**30:.1f} GiB; the limit is {limits.ARRAY_BYTES >> 30}. Split it."
        )


def load_matlab(path: Path) -> dict[str, Any]:
    """Structures are dicts and cells are lists, in any version of the format."""
    from pymatreader import read_mat

    _check_size(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return dict(read_mat(path))


def load_variables(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".mat":
        return flatten(load_matlab(path))
    _check_size(path)
    if path.suffix.lower() == ".npy":
        return flatten({"data": np.load(path, mmap_mode="r", allow_pickle=False)})
    with np.load(path, allow_pickle=False) as archive:
        return flatten(dict(archive))


def as_list(value: Any) -> list[Any]:
    """MATLAB has no cell or vector of one item: it arrives as that item."""
    return list(value) if isinstance(value, list) or np.ndim(value) else [value]


def field_of(structures: Any, name: str) -> list[Any]:
    """One field of each in an array of structures, which arrives as a list of dicts or as a dict of lists."""
    if isinstance(structures, dict):
        return as_list(structures[name]) if name in structures else []
    items = structures if isinstance(structures, list) else []
    return [item[name] for item in items if isinstance(item, dict) and name in item]


def find(variables: dict[str, np.ndarray], *names: str) -> np.ndarray | None:
    """The first variable or field with one of `names`, in any letter case."""
    fields = {key.split(".")[-1].lower(): value for key, value in reversed(variables.items())}
    return next((fields[name] for name in names if name in fields), None)


def label_vector(variables: dict[str, np.ndarray]) -> np.ndarray | None:
    """The labels, as a vector, also from one-hot rows."""
    found = find(variables, *LABEL_NAMES)
    return None if found is None else as_vector(found)


def as_vector(labels: np.ndarray) -> np.ndarray | None:
    labels = np.atleast_1d(np.squeeze(labels))
    if labels.ndim == 2 and labels.dtype.kind != "U" and np.isin(labels, (0, 1)).all():
        rows = labels if len(labels) > labels.shape[1] else labels.T
        return rows.argmax(1) if np.all(rows.sum(1) == 1) else None
    return labels if labels.ndim == 1 else None


LABEL_NAMES = (
    "labels",
    "label",
    "classlabel",
    "true_y",
    "y",
    "y_train",
    "y_test",
    "targets",
    "target",
    "class",
    "marker",
)
