"""Defines the array that stands for a value in an ONNX graph. NumPy hands it each operation that it takes part in.

Numbers of every kind are float32, and flags are bool. Only the operations that eegdl's rules use are here; any other
raises a `TypeError`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper

from eegdl.deploy.tracing.graph import Graph

FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}  # NumPy's, and how each is traced; see `functions`


class Traced(NDArrayOperatorsMixin):
    """The value `name` in `graph`. example: an array of its shape and type, whose content means nothing."""

    def __init__(self, graph: Graph, name: str, example: Any) -> None:
        self.graph = graph
        self.name = name
        self.example = np.asarray(example)
        self.shape = self.example.shape
        self.ndim = self.example.ndim
        self.dtype = self.example.dtype

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # of `+=` and its like, which then bind the name to a new value
        if method != "__call__" or ufunc not in FUNCTIONS:
            return NotImplemented
        return FUNCTIONS[ufunc](*inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            return NotImplemented
        return FUNCTIONS[function](*arguments, **options)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise TypeError("A traced value is not known, and cannot become a NumPy array.")

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known, and cannot decide a branch.")

    def __len__(self) -> int:
        return len(self.example)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[index] for index in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        """Give the methods that are also functions of NumPy, such as `sum`."""
        if name in ("all", "any", "argmax", "diagonal", "max", "mean", "min", "sum", "swapaxes"):
            return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)
        raise AttributeError(name)

    @property
    def T(self) -> Any:
        return np.swapaxes(self, 0, -1)

    def apply(self, operator: str, *others: Any, like: Any, **attributes: Any) -> "Traced":
        """Add a node on this and further inputs. Those that are not traced keep their type. like: its example."""
        names = [other.name if isinstance(other, Traced) else self.graph.constant(other) for other in others]
        return Traced(self.graph, self.graph.node(operator, [self.name, *names], **attributes), like)

    def cast(self, dtype: Any) -> "Traced":
        if self.dtype == dtype:
            return self
        to = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return self.apply("Cast", like=np.zeros(self.shape, dtype), to=to)

    def reshape(self, *shape: Any) -> "Traced":
        reshaped = self.example.reshape(*shape)
        if reshaped.shape == self.shape:
            return self
        return self.apply("Reshape", np.array(reshaped.shape, np.int64), like=reshaped)

    def _along(self, axis: int, index: Any) -> "Traced":
        """Index one axis by a number, a slice, a constant array or mask, or a traced number."""
        if isinstance(index, Traced):
            like = np.take(self.example, np.zeros(index.shape, int), axis)
            return self.apply("Gather", index.cast(np.int64), like=like, axis=axis)
        places = np.asarray(np.arange(self.shape[axis], dtype=np.int64)[index])
        like = np.take(self.example, places, axis)
        if np.array_equal(places, np.arange(self.shape[axis])):
            return self
        if isinstance(index, slice) and index.step is None:  # tract trips over some slices with a step
            start, stop, _ = index.indices(self.shape[axis])
            return self.apply("Slice", *np.array([[start], [stop], [axis]], np.int64), like=like)
        return self.apply("Gather", places, like=like, axis=axis)

    def __getitem__(self, key: Any) -> "Traced":
        """Index each axis by itself. So at most one index may be an array."""
        indices = list(key) if isinstance(key, tuple) else [key]
        n_skipped = self.ndim - sum(index is not None and index is not Ellipsis for index in indices)
        result = self
        shape: list[int] = []
        axis = 0  # of `result`, which gets its new axes last of all
        for index in indices:
            if index is None:
                shape.append(1)
                continue
            n_axes = n_skipped
            if index is not Ellipsis:
                indexed = result._along(axis, index)
                n_axes = 1 + indexed.ndim - result.ndim
                result = indexed
            shape += result.shape[axis : axis + n_axes]
            axis += n_axes
        return result.reshape((*shape, *result.shape[axis:]))


def in_graph(graph: Graph, value: Any, dtype: Any = np.float32) -> Traced:
    """Return a traced value or a constant as a traced one of this type."""
    if isinstance(value, Traced):
        return value.cast(dtype)
    constant = np.array(value, dtype)
    return Traced(graph, graph.constant(constant), constant)
