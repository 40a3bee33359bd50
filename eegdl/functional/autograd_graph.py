"""Follows autograd's graph back from a result, to tell what it was computed from."""

from collections.abc import Collection
from typing import Any

from torch import Tensor


def operations_behind(result: Tensor, ends: Collection[Any] = ()) -> Collection[Any]:
    """Return the nodes of autograd's graph from which a tensor was computed, as far back as any of `ends`."""
    found: dict[Any, None] = {}  # in the order of the search, so that messages repeat
    waiting = [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found:
            found[node] = None
            if node not in ends:
                waiting += [earlier for earlier, _ in node.next_functions]
    return found


def leaves_behind(result: Tensor) -> list[Tensor]:
    """Return the tensors that a gradient of the result would reach."""
    return [node.variable for node in operations_behind(result) if hasattr(node, "variable")]
