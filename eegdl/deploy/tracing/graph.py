"""Collects ONNX nodes and constants, each only once, and writes those that the outputs need as a model."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import compose, helper, numpy_helper

LEAST_OPSET = 13


def _value_info(name: str, example: np.ndarray) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(example.dtype), example.shape)


class Graph:
    """An ONNX graph that grows round another model, `inner`, and takes on its opset. Values are known by name."""

    def __init__(self, inner: onnx.ModelProto, prefix: str) -> None:
        """`prefix` comes before each of the inner model's names. Its inputs must be given by `name_as`."""
        self._inner = compose.add_prefix(inner, prefix)
        self.opset = next(opset.version for opset in inner.opset_import if opset.domain in ("", "ai.onnx"))
        self._makers = {output: node for node in self._inner.graph.node for output in node.output}
        self._constants = {tensor.name: tensor for tensor in self._inner.graph.initializer}
        self._names: dict[object, str] = {}  # of the values so far, by what they are made of

    def constant(self, values: np.ndarray) -> str:
        key = values.dtype.str, values.shape, hashlib.blake2b(values.tobytes()).digest()
        if key not in self._names:
            name = self._names[key] = f"c{len(self._names)}"
            self._constants[name] = numpy_helper.from_array(values, name)
        return self._names[key]

    def node(self, operator: str, inputs: Sequence[str], n_outputs: int = 1, **attributes: Any) -> str:
        """Add a node, and return the name of its first output."""
        key = operator, tuple(inputs), repr(attributes)
        if key not in self._names:
            name = self._names[key] = f"v{len(self._names)}"
            outputs = [name, *(f"{name}_{index}" for index in range(1, n_outputs))]
            self._makers[name] = helper.make_node(operator, inputs, outputs, **attributes)
        return self._names[key]

    def name_as(self, value: str, name: str) -> None:
        self._makers[name] = helper.make_node("Identity", [value], [name])

    def _nodes_for(self, outputs: Sequence[str]) -> list[onnx.NodeProto]:
        """Return the nodes that these values need, each after those that it needs."""
        ordered: dict[int, onnx.NodeProto] = {}
        waiting = [self._makers[name] for name in outputs]
        while waiting:
            node = waiting[-1]
            makers = (self._makers[name] for name in node.input if name in self._makers)
            missing = [maker for maker in makers if id(maker) not in ordered]
            if missing:
                waiting += missing
            else:
                ordered.setdefault(id(node), waiting.pop())
        return list(ordered.values())

    def model(self, inputs: Mapping[str, np.ndarray], outputs: Mapping[str, np.ndarray]) -> onnx.ModelProto:
        """Return the model. Its inputs and outputs are given by name, with an example of each."""
        nodes = self._nodes_for(list(outputs))
        needed = {name for node in nodes for name in node.input}
        graph = helper.make_graph(
            nodes,
            "decoder",
            [_value_info(name, example) for name, example in inputs.items()],
            [_value_info(name, example) for name, example in outputs.items()],
            [tensor for name, tensor in self._constants.items() if name in needed],
        )
        for node in graph.node:
            del node.metadata_props[:]  # stack traces, with this machine's paths
        inner = self._inner
        return helper.make_model(
            graph, opset_imports=inner.opset_import, functions=inner.functions, ir_version=inner.ir_version
        )
