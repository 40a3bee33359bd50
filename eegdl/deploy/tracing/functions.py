"""Says how each NumPy function that eegdl's rules use becomes ONNX nodes. Importing this registers them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from eegdl.deploy.tracing.traced import FUNCTIONS, Traced, in_graph

_AXES_AS_INPUT_FROM = {"ReduceSum": 13, "ReduceMax": 18, "ReduceMin": 18}  # opsets

_ARITHMETIC = {
    np.abs: "Abs",
    np.add: "Add",
    np.divide: "Div",
    np.exp: "Exp",
    np.floor: "Floor",
    np.log: "Log",
    np.matmul: "MatMul",
    np.maximum: "Max",
    np.minimum: "Min",
    np.multiply: "Mul",
    np.negative: "Neg",
    np.power: "Pow",
    np.sqrt: "Sqrt",
    np.subtract: "Sub",
    np.equal: "Equal",
    np.greater: "Greater",
    np.greater_equal: "GreaterOrEqual",
    np.less: "Less",
    np.less_equal: "LessOrEqual",
}
_LOGIC = {np.bitwise_and: "And", np.bitwise_or: "Or", np.invert: "Not", np.logical_not: "Not"}


def _traces(*functions: Any) -> Callable[[Any], Any]:
    def register(implementation: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


def _alike(values: Sequence[Any], dtype: Any, beside: Traced | None = None) -> list[Traced]:
    """Return them all as traced values of one type. One of them, or `beside`, tells the graph."""
    graph = next(value.graph for value in (*values, beside) if isinstance(value, Traced))
    return [in_graph(graph, value, dtype) for value in values]


def _are_flags(values: Sequence[Any]) -> bool:
    examples = (value.example if isinstance(value, Traced) else np.asarray(value) for value in values)
    return all(example.dtype.kind == "b" for example in examples)


def _operation(function: Any, operator: str, dtype: Any, *inputs: Any) -> Traced:
    first, *others = _alike(inputs, dtype)
    with np.errstate(all="ignore"):
        like = function(first.example, *(other.example for other in others))
    return first.apply(operator, *others, like=np.zeros_like(like))


FUNCTIONS.update({ufunc: partial(_operation, ufunc, name, np.float32) for ufunc, name in _ARITHMETIC.items()})
FUNCTIONS.update({ufunc: partial(_operation, ufunc, name, bool) for ufunc, name in _LOGIC.items()})


@_traces(np.not_equal)
def _not_equal(left: Any, right: Any) -> Any:
    return ~np.equal(left, right)


@_traces(np.square)
def _square(values: Traced) -> Any:
    return values * values


@_traces(np.clip)
def _clip(values: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(values, low), high)


@_traces(np.where)
def _where(condition: Any, chosen: Any, other: Any) -> Any:
    if chosen is other:
        return chosen
    if not isinstance(condition, Traced):
        condition = _alike([condition, chosen, other], bool)[0]
    if _are_flags([chosen, other]):  # not every runtime chooses among flags
        return (condition & chosen) | (~condition & other)
    chosen, other = _alike([chosen, other], np.float32, beside=condition)
    return condition.apply("Where", chosen, other, like=np.where(condition.example, chosen.example, other.example))


def _reduce(operator: str, values: Traced, axis: Any = None, keepdims: bool = False) -> Traced:
    values = values.cast(np.float32)
    if not values.ndim:
        return values
    axes = normalize_axis_tuple(range(values.ndim) if axis is None else axis, values.ndim)
    like = np.zeros_like(values.example).sum(axes, keepdims=keepdims)
    if values.graph.opset >= _AXES_AS_INPUT_FROM[operator]:
        return values.apply(operator, np.array(axes, np.int64), like=like, keepdims=int(keepdims))
    return values.apply(operator, like=like, axes=axes, keepdims=int(keepdims))


FUNCTIONS[np.sum] = partial(_reduce, "ReduceSum")
FUNCTIONS[np.max] = partial(_reduce, "ReduceMax")
FUNCTIONS[np.min] = partial(_reduce, "ReduceMin")


@_traces(np.any)
def _any(flags: Traced, axis: Any = None) -> Any:
    return np.sum(flags, axis) > 0


@_traces(np.all)
def _all(flags: Traced, axis: Any = None) -> Any:
    count = np.sum(flags, axis)
    return count >= flags.example.size // count.example.size


@_traces(np.mean)
def _mean(values: Traced, axis: Any = None, keepdims: bool = False) -> Any:
    total = np.sum(values, axis, keepdims=keepdims)
    return total * (total.example.size / values.example.size)


@_traces(np.ptp)
def _ptp(values: Traced, axis: int) -> Any:
    return np.max(values, axis) - np.min(values, axis)


@_traces(np.vecdot)
def _vecdot(left: Any, right: Any) -> Any:
    return np.sum(left * right, -1)


@_traces(np.argmax)
def _argmax(values: Traced) -> Traced:
    """Trace it for a vector."""
    return values.apply("ArgMax", like=np.int64(0), axis=0, keepdims=0).cast(np.float32)


@_traces(np.sort)
def _sort(values: Traced) -> Any:
    """Sort along the last axis. Not every runtime can take the smallest first, so the negatives are sorted."""
    length = np.array([values.shape[-1]], np.int64)
    return -(-values).apply("TopK", length, like=values.example, n_outputs=2, axis=values.ndim - 1)


@_traces(np.diff)
def _diff(values: Any, n: int = 1, axis: int = -1) -> Any:
    before = (slice(None),) * (axis % values.ndim)
    for _ in range(n):
        values = values[*before, 1:] - values[*before, :-1]
    return values


@_traces(np.swapaxes)
def _swapaxes(values: Traced, first: int, second: int) -> Traced:
    order = list(range(values.ndim))
    order[first], order[second] = order[second], order[first]
    return values.apply("Transpose", like=values.example.transpose(order), perm=order)


@_traces(np.diagonal)
def _diagonal(matrices: Traced, offset: int, first: int, second: int) -> Traced:
    assert (offset, first, second) == (0, -2, -1)
    size = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], size * size)[..., :: size + 1]


@_traces(np.concatenate)
def _concatenate(pieces: Sequence[Any], axis: int = 0) -> Traced:
    dtype = bool if _are_flags(pieces) else np.float32
    first, *others = (piece for piece in _alike(pieces, dtype) if piece.example.size)
    like = np.concatenate([piece.example for piece in (first, *others)], axis)
    return first.apply("Concat", *others, like=like, axis=axis % like.ndim)


@_traces(np.stack)
def _stack(pieces: Sequence[Any], axis: int = 0) -> Any:
    return np.concatenate([piece.reshape(np.expand_dims(np.zeros(piece.shape), axis).shape) for piece in pieces], axis)


@_traces(np.tile)
def _tile(vector: Traced, count: int) -> Traced:
    return vector.apply("Tile", np.array([count], np.int64), like=np.tile(vector.example, count))
