"""Loads the variables in a MATLAB or NumPy file, within limits and without unpickling, and looks them up by name."""

import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from eegdl import limits
from eegdl.errors import EegdlError

Structure = dict[str, Any]  # a MATLAB structure, or the content of a whole file
Variables = dict[str, np.ndarray]

LABEL_NAMES = (
    "labels", "label", "classlabel", "true_y", "y", "y_train", "y_test", "targets", "target", "class", "marker",
)  # fmt: skip
# Up to version 7, a MATLAB file is a header and then its elements, each after a tag with its type and size.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED_TYPE = 15


def _hdf5_bytes(path: Path) -> int:
    import h5py

    sizes: list[int] = []
    with h5py.File(path) as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)


def _element_bytes(handle: IO[bytes]) -> int:
    """Return the unpacked size of the little-endian MATLAB elements from here to the end of the file."""
    total = 0
    while len(tag := handle.read(_TAG_BYTES)) == _TAG_BYTES:
        element_type = int.from_bytes(tag[:4], "little")
        size = int.from_bytes(tag[4:], "little")
        end = handle.tell() + size
        if element_type == _COMPRESSED_TYPE:  # its own first tag gives the size within
            inner_tag = zlib.decompressobj().decompress(handle.read(min(size, 4096)), _TAG_BYTES)
            size = int.from_bytes(inner_tag[4:], "little")
        total += size
        handle.seek(end)
    return total


def _matlab_bytes(path: Path) -> int:
    """Return a MATLAB file's unpacked size. Big-endian files and those of version 4 are not measured, and give 0."""
    with path.open("rb") as handle:
        header = handle.read(_HEADER_BYTES)
        if b"7.3" in header[:20]:
            return _hdf5_bytes(path)
        is_little_endian = header[126:] == b"IM"
        if is_little_endian:
            return _element_bytes(handle)
    return 0


def _npy_bytes(handle: Any, n_available: int, path: Path) -> int:
    """Return the size that an array's header claims. Refuse pickles, and a claim of over `n_available` bytes."""
    if np.lib.format.read_magic(handle) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(handle)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(handle)
    if dtype.hasobject:
        raise EegdlError(f"{path} holds pickled objects, which eegdl never loads. Save plain arrays with numpy.savez.")
    size = math.prod(shape) * dtype.itemsize
    if size > n_available:
        raise EegdlError(f"{path} is damaged: its header claims an array of {shape}, more than the file holds.")
    return int(size)


def _unpacked_bytes(path: Path) -> int:
    """Return the size of the file's content, found without holding it."""
    if path.suffix.lower() in (".mat", ".set"):
        return _matlab_bytes(path)
    if path.suffix.lower() == ".npy":
        with path.open("rb") as handle:
            return _npy_bytes(handle, path.stat().st_size, path)
    with zipfile.ZipFile(path) as archive:
        return sum(_npy_bytes(archive.open(item), item.file_size, path) for item in archive.infolist())


def _check_size(path: Path) -> None:
    size = _unpacked_bytes(path)
    if size > limits.ARRAY_BYTES:
        raise EegdlError(
            f"{path} unpacks to {size / 2**30:.1f} GiB; the limit is {limits.ARRAY_BYTES >> 30}. Split it."
        )


def _named_arrays(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    if depth > limits.CONFIG_DEPTH:
        return
    prefix = f"{name}." if name else ""
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _named_arrays(item, prefix + key, depth + 1)
    elif isinstance(value, list) and any(isinstance(item, dict | list | np.ndarray) for item in value):
        for index, item in enumerate(value):
            yield from _named_arrays(item, f"{prefix}{index}", depth + 1)
    else:
        array = np.asarray(value)
        if array.dtype.kind == "S":
            yield name, array.astype(str)
        elif array.dtype.kind in "biufU":
            yield name, array


def flatten(content: Structure) -> Variables:
    """Return all arrays of numbers or text. The fields of a structure are named like `mrk.pos`."""
    return dict(_named_arrays(content, ""))


def load_matlab(path: Path) -> Structure:
    """Load any version of the format, with structures as dicts and cells as lists."""
    from pymatreader import read_mat

    _check_size(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return dict(read_mat(path))


def load_variables(path: Path) -> Variables:
    if path.suffix.lower() == ".mat":
        return flatten(load_matlab(path))
    _check_size(path)
    if path.suffix.lower() == ".npy":
        return flatten({"data": np.load(path, mmap_mode="r", allow_pickle=False)})
    with np.load(path, allow_pickle=False) as archive:
        return flatten(dict(archive))


def as_list(value: Any) -> list[Any]:
    """Return the items of a cell or vector. MATLAB has none of one item: it arrives as that item."""
    if isinstance(value, list) or np.ndim(value):
        return list(value)
    return [value]


def field_of(structures: Any, name: str) -> list[Any]:
    """Return one field of each in an array of structures, which arrives as a list of dicts or as a dict of lists."""
    if isinstance(structures, dict) and name in structures:
        return as_list(structures[name])
    if isinstance(structures, list):
        return [item[name] for item in structures if isinstance(item, dict) and name in item]
    return []


def find_variable(variables: Variables, *names: str) -> np.ndarray | None:
    """Return the first variable or field with the first of `names` that occurs, in any letter case."""
    for name in names:
        for key, array in variables.items():
            if key.split(".")[-1].lower() == name:
                return array
    return None


def label_vector(variables: Variables) -> np.ndarray | None:
    """Return the labels as a vector, also from one-hot rows; None if there are none."""
    labels = find_variable(variables, *LABEL_NAMES)
    if labels is None:
        return None
    return as_vector(labels)


def as_vector(labels: np.ndarray) -> np.ndarray | None:
    """Return a vector as it is, and the index of each 1 in a one-hot matrix; None for anything else."""
    labels = np.atleast_1d(np.squeeze(labels))
    if labels.ndim == 1:
        return labels
    if labels.ndim == 2 and labels.dtype.kind != "U" and np.isin(labels, (0, 1)).all():
        one_hot = labels if len(labels) > labels.shape[1] else labels.T
        if np.all(one_hot.sum(1) == 1):
            return one_hot.argmax(1)
    return None
