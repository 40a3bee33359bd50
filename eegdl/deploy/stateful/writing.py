"""Writes a model as a stateful ONNX file, with the metadata that an application needs."""

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from torch import Tensor

from eegdl.decoder.model import Model, as_tensor
from eegdl.deploy.export_check import probe_trials
from eegdl.deploy.fixed_ensemble import FixedEnsemble
from eegdl.deploy.isolation import isolated
from eegdl.deploy.onnx_exporters import by_the_quickest, captured, traced
from eegdl.deploy.runtime import open_onnx
from eegdl.deploy.stateful.check import TOLERANCE, largest_difference
from eegdl.deploy.stateful.interface import Interface
from eegdl.deploy.stateful.runtime import StatefulExport
from eegdl.deploy.stateful.step import traced_step
from eegdl.deploy.tracing.graph import LEAST_OPSET
from eegdl.functional.covariance import covariance
from eegdl.online import state as states
from eegdl.online.faults import MESSAGES, Fault
from eegdl.online.info import ModelInfo
from eegdl.online.steps import Rules

_NAMES: dict[str, Any] = {"input_names": ["eeg", "alignment"], "output_names": ["probabilities", "covariances"]}
_BUDGETS = (0.1, 0.2, 0.5, 1, 2, 5)  # false commands a minute, whose thresholds are listed

_Exporter = Callable[[FixedEnsemble, tuple[Tensor, Tensor]], onnx.ModelProto]


class _WithCovariances(FixedEnsemble):
    """Also gives the unaligned covariances, from which the step makes `alignment`."""

    def forward(self, eeg: Tensor, alignment: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        banded, unfiltered = self.ensemble.preprocessor.filter(eeg)
        return self.ensemble.decide(banded, unfiltered, alignment), covariance(banded)


def _by_tracing(module: FixedEnsemble, inputs: tuple[Tensor, Tensor]) -> onnx.ModelProto:
    proto: onnx.ModelProto = traced(module, inputs, **_NAMES, opset_version=LEAST_OPSET)
    return proto


def _by_capturing(module: FixedEnsemble, inputs: tuple[Tensor, Tensor]) -> onnx.ModelProto:
    proto: onnx.ModelProto = captured(module, inputs, **_NAMES)
    for node in proto.graph.node:
        if node.op_type == "ConstantOfShape" and not node.attribute:  # tract takes the default for float64
            zero = onnx.numpy_helper.from_array(np.zeros(1, np.float32))
            node.attribute.append(onnx.helper.make_attribute("value", zero))
    return proto


def _inner_graph(exporter: _Exporter, model: Model) -> onnx.ModelProto:
    module = _WithCovariances(model)
    return exporter(module, (as_tensor(probe_trials(model, 1)), module.alignment.clone()))


def _metadata(info: ModelInfo, interface: Interface, rules: Rules) -> dict[str, str]:
    """Return JSON texts: plain ones for any runtime, and eegdl's own description."""
    layout = states.layout_of(rules.at_start)
    content: dict[str, Any] = {
        "channels": interface.channels,
        "sfreq": interface.sfreq,
        "window": info.signal.window,
        "classes": info.signal.classes,
        "window_samples": interface.window_samples,
        "step_samples": interface.step_samples,
        "state_size": states.size_of(layout),
        "faults": [MESSAGES[fault] for fault in Fault if fault is not Fault.CLOCK],
        "eegdl": info.to_json() | {"stateful": {"interface": asdict(interface), "layout": layout, "key": rules.key}},
    }
    if info.commands:
        own = info.commands.threshold(interface.plan.false_per_minute)
        content["shifts"] = {budget: round(info.commands.threshold(budget) - own, 4) for budget in _BUDGETS}
    return {key: json.dumps(value) for key, value in content.items()}


def write_and_compare(model: Model, interface: Interface, path: Path) -> float:
    """Write the export by the quickest exporter that serves, and return its largest difference from the model."""

    def attempt(exporter: _Exporter) -> float:
        inner = isolated(partial(_inner_graph, exporter), model)
        with np.errstate(all="ignore"):
            proto, rules = traced_step(inner, model.info, interface)
        onnx.helper.set_model_props(proto, _metadata(model.info, interface, rules))
        path.write_bytes(proto.SerializeToString())
        export = open_onnx(path)
        assert isinstance(export, StatefulExport)
        return largest_difference(model, export)

    return by_the_quickest(model, partial(attempt, _by_tracing), partial(attempt, _by_capturing), TOLERANCE)
