"""Writes a model as ONNX or `torch.export`, with everything from raw trials to probabilities inside."""

import io
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegdl.data.trials import Trials
from eegdl.decoder.model import Model, as_tensor
from eegdl.deploy.export_check import largest_difference, probe_trials
from eegdl.deploy.fixed_ensemble import FixedEnsemble
from eegdl.deploy.isolation import cause_of, isolated, quiet_exporters
from eegdl.deploy.onnx_exporters import by_the_quickest, captured, traced
from eegdl.deploy.pt2_check import checked_copy
from eegdl.deploy.runtime import EXPORT_SUFFIXES
from eegdl.deploy.stateful.interface import Interface
from eegdl.errors import EegdlError, require, warn
from eegdl.files import atomic
from eegdl.online.monitor import check_session, conformed
from eegdl.shortage import raise_if_shortage

TOLERANCE = 1e-4  # of `largest_difference`
_PROBE_TRIALS = 5  # of noise, and as many of a session that is calibrated on
_EXAMPLE_TRIALS = 3  # in the batch that an exporter follows through the graph
_ONNX_NAMES: dict[str, Any] = {"input_names": ["eeg", "alignment"], "output_names": ["probabilities"]}


# It takes a graph, an example batch and the metadata.
_Writer = Callable[[FixedEnsemble, Tensor, dict[str, str], Path], None]


def _metadata(model: Model) -> dict[str, str]:
    """Return JSON texts to store in the export: four plain ones for any runtime, and eegdl's own description."""
    preprocessor = model.ensemble.preprocessor
    signal = model.info.signal
    filters = {
        "gain": preprocessor.gain,
        "average": preprocessor.average,
        "nuisance": preprocessor.nuisance.tolist(),
        "kernels": preprocessor.bank.kernels().tolist(),
        "stride": preprocessor.bank.stride,
    }
    content = {
        "channels": signal.channels,
        "sfreq": signal.sfreq,
        "window": signal.window,
        "classes": signal.classes,
        "eegdl": model.info.to_json() | {"filters": filters},
    }
    return {key: json.dumps(value) for key, value in content.items()}


def _save_onnx(proto: Any, graph: FixedEnsemble, metadata: dict[str, str], path: Path) -> None:
    import onnx

    # An input with an initializer is optional: a runtime takes the stored value unless it is given another.
    proto.graph.initializer.append(onnx.numpy_helper.from_array(graph.alignment.numpy(), "alignment"))
    for element in (proto.graph, *proto.graph.node, *proto.graph.input, *proto.graph.output, *proto.graph.value_info):
        del element.metadata_props[:]  # stack traces, with this machine's paths
    onnx.helper.set_model_props(proto, metadata)
    path.write_bytes(proto.SerializeToString())


def _write_onnx_by_tracing(graph: FixedEnsemble, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    inputs = (example, graph.alignment.clone())
    batch_axes = {"eeg": {0: "batch"}, "probabilities": {0: "batch"}}
    _save_onnx(traced(graph, inputs, **_ONNX_NAMES, dynamic_axes=batch_axes), graph, metadata, path)


def _write_onnx_by_capturing(graph: FixedEnsemble, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    inputs = (example, graph.alignment.clone())
    _save_onnx(captured(graph, inputs, **_ONNX_NAMES, dynamic_shapes=({0: "batch"}, None)), graph, metadata, path)


def _write_pt2(graph: FixedEnsemble, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    program = torch.export.export(graph, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    program.example_inputs = None  # they would be stored as a pickle
    for module in program.graph_module.modules():  # the graph and its subgraphs
        if isinstance(module, torch.fx.GraphModule):
            for node in module.graph.nodes:
                node.meta.pop("stack_trace", None)  # it has this machine's paths
    content = io.BytesIO()  # torch's own writer aborts the process when the disk is full
    torch.export.save(program, content, extra_files=metadata)
    path.write_bytes(content.getbuffer())
    checked_copy(path)  # a refusal here is reported as the model's fault, and not as the file's


def _write_by(write: _Writer, example: np.ndarray, path: Path, model: Model) -> None:
    write(FixedEnsemble(model), as_tensor(example), _metadata(model), path)


def _write_and_compare(model: Model, probe: np.ndarray, path: Path) -> float:
    """Write the export by the quickest exporter that serves, and return its largest difference from the model."""

    def attempt(write: _Writer) -> float:
        isolated(partial(_write_by, write, probe[:_EXAMPLE_TRIALS], path.absolute()), model)
        return largest_difference(model, path, probe)

    if path.suffix == ".pt2":
        return attempt(_write_pt2)
    by_tracing, by_capturing = partial(attempt, _write_onnx_by_tracing), partial(attempt, _write_onnx_by_capturing)
    return by_the_quickest(model, by_tracing, by_capturing, TOLERANCE)


def _check_exportable(model: Model, path: Path) -> None:
    if path.suffix not in EXPORT_SUFFIXES:
        raise EegdlError(f"Cannot export to {path}: the name must end in .onnx or .pt2.")
    if path.suffix == ".onnx":
        require("onnx", "onnx")
        require("onnxruntime", "onnx")
    for voter in model.ensemble.members.values():
        reason = voter.why_not_exportable()
        if reason:
            raise EegdlError(f"'{model.config.model}' cannot be exported: {reason}. Its model.eegdl still predicts.")


def _sound_calibration_trials(model: Model, calibration: Trials) -> np.ndarray:
    """Return (trials, channels, samples) in the model's form, filled in, and warn of what has failed."""
    checked = check_session(model.info, conformed(model.info, calibration))
    for remark in checked.remarks(model.info.signal.channels, "calibration"):
        warn(remark)
    if not len(checked.eeg):
        raise EegdlError("Too many electrodes have failed in every trial to calibrate on.")
    return checked.eeg


def _write_if_alike(model: Model, path: Path, write: Callable[[Path], float], tolerance: float) -> float:
    """Keep the draft that `write` makes only if its difference from the model, which it returns, is small."""
    with atomic(path) as draft:
        try:
            with quiet_exporters():
                difference = write(draft)
        except (OSError, EegdlError):
            raise
        except Exception as error:
            raise_if_shortage(error, f"exporting to {path}")
            cause = cause_of(error)
            raise EegdlError(f"'{model.config.model}' cannot be exported to {path.suffix}: {cause}") from error
        if not difference <= tolerance:  # true of NaN too
            message = f"The export differs from the model by {difference:.2g}, over {tolerance:g}. Nothing was written."
            if (model.report.rank or np.inf) < len(model.ensemble.preprocessor.spec.channels):
                message += (
                    " The signal has a low rank, as after an average reference, so a CSP filter may pass nothing but "
                    "rounding. Train with fewer csp.filters, or with --model tangent-space."
                )
            raise EegdlError(message)
    return difference


def _calibrated(model: Model, eeg: np.ndarray) -> Model:
    """Return the model with the mean covariance of these trials in place of its training reference."""
    reference = replace(model.info.reference, mean=model.session_mean(eeg))
    return replace(model, info=replace(model.info, reference=reference))


def export_model(model: Model, path: Path, calibration: Trials | None = None) -> float:
    """Write `path` only if it answers as `model` does, and return the largest difference.

    calibration: a new session, whose mean covariance replaces the training reference in the export.
    """
    _check_exportable(model, path)
    probe = probe_trials(model, _PROBE_TRIALS)
    if calibration is not None:
        eeg = _sound_calibration_trials(model, calibration)
        model = _calibrated(model, eeg)
        probe = np.concatenate([probe, eeg[:_PROBE_TRIALS]])
    return _write_if_alike(model, path, partial(_write_and_compare, model, probe), TOLERANCE)


def export_stateful(model: Model, path: Path, interface: Interface, calibration: Trials | None = None) -> float:
    """Do as `export_model` does, for the whole decoder."""
    if path.suffix != ".onnx":
        raise EegdlError(f"A stateful export is an ONNX file, so the name must end in .onnx; found {path}.")
    _check_exportable(model, path)
    from eegdl.deploy.stateful import check, writing

    if calibration is not None:
        model = _calibrated(model, _sound_calibration_trials(model, calibration))
    return _write_if_alike(model, path, partial(writing.write_and_compare, model, interface), check.TOLERANCE)
