"""Writes a model as ONNX or `torch.export`, with everything from raw trials to probabilities inside."""

import contextlib
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from eegdl.config.voters import BUILT_IN
from eegdl.data.trials import Trials
from eegdl.decoder.model import Model, as_tensor, build_ensemble
from eegdl.deploy.export_check import largest_difference, probe_trials
from eegdl.deploy.pt2_check import checked_copy
from eegdl.deploy.runtime import EXPORT_SUFFIXES
from eegdl.errors import EegdlError, require, warn
from eegdl.files import atomic
from eegdl.layers import FilterBank
from eegdl.online.alignment import whitener
from eegdl.online.monitor import check_session, conformed
from eegdl.shortage import raise_if_shortage

TOLERANCE = 1e-4  # of `largest_difference`
_PROBE_TRIALS = 5  # of noise, and as many of a session that is calibrated on
_EXAMPLE_TRIALS = 3  # in the batch that an exporter follows through the graph
_ONNX_NAMES: dict[str, Any] = {"input_names": ["eeg", "alignment"], "output_names": ["probabilities"]}


class _Frozen(nn.Module):
    """A fixed linear filter bank as one matrix for each band: braindecode's own needs an FFT."""

    matrices: Tensor

    def __init__(self, bank: Any, n_samples: int) -> None:
        super().__init__()
        impulses = torch.eye(n_samples)[:, None].expand(-1, bank.n_chans, -1)  # one trial for each sample
        responses = bank(impulses)[:, :, 0]  # (impulses, bands, samples), of the first channel
        self.register_buffer("matrices", responses.transpose(0, 1).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        """Filter (trials, channels, samples) into (trials, bands, channels, samples)."""
        return x[:, None] @ self.matrices


class _Graph(nn.Module):
    """A copy of a model's ensemble on the CPU, with its filters and parametrizations fixed and its alignment stored."""

    alignment: Tensor

    @torch.no_grad()
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.ensemble = build_ensemble(model.config, model.info.signal)
        state = model.ensemble.state_dict()
        self.ensemble.load_state_dict({name: tensor.to("cpu", copy=True) for name, tensor in state.items()})
        self.register_buffer("alignment", as_tensor(whitener(model.info.reference.mean)))
        for module in list(self.ensemble.modules()):
            for name in list(getattr(module, "parametrizations", ())):
                parametrize.remove_parametrizations(module, name)
            for name, child in module.named_children():
                if type(child).__name__ == "FilterBankLayer":
                    setattr(module, name, _Frozen(child, self.ensemble.preprocessor.spec.n_samples))
            if isinstance(module, FilterBank):
                module.freeze()
        self.requires_grad_(False).eval()

    def forward(self, eeg: Tensor, alignment: Tensor | None = None) -> Tensor:
        if alignment is None:
            alignment = self.alignment
        probabilities: Tensor = self.ensemble(eeg, alignment)
        return probabilities


_Writer = Callable[[_Graph, Tensor, dict[str, str], Path], None]  # takes a graph, an example batch and the metadata


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence the exporters' logs, warnings and printing."""
    disabled_level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled_level)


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


def _save_onnx(proto: Any, graph: _Graph, metadata: dict[str, str], path: Path) -> None:
    import onnx

    # An input with an initializer is optional: a runtime takes the stored value unless it is given another.
    proto.graph.initializer.append(onnx.numpy_helper.from_array(graph.alignment.numpy(), "alignment"))
    for element in (proto.graph, *proto.graph.node, *proto.graph.input, *proto.graph.output, *proto.graph.value_info):
        del element.metadata_props[:]  # stack traces, with this machine's paths
    onnx.helper.set_model_props(proto, metadata)
    path.write_bytes(proto.SerializeToString())


def _write_onnx_by_tracing(graph: _Graph, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    """Use torch's older exporter. It is ten times as quick, but follows one path through the code.

    eegdl's own networks have no other path.
    """
    import onnx

    inputs = (example, graph.alignment.clone())
    batch_axes = {"eeg": {0: "batch"}, "probabilities": {0: "batch"}}
    with io.BytesIO() as buffer:
        torch.onnx.export(graph, inputs, buffer, **_ONNX_NAMES, dynamic_axes=batch_axes, dynamo=False)  # type: ignore[arg-type]
        proto = onnx.load_from_string(buffer.getvalue())
    _save_onnx(proto, graph, metadata, path)


def _capture_as_onnx(graph: _Graph, example: Tensor) -> Any:
    require("onnxscript", "onnx")
    inputs = (example, graph.alignment.clone())
    shapes = ({0: "batch"}, None)
    program = torch.onnx.export(graph, inputs, **_ONNX_NAMES, dynamic_shapes=shapes, dynamo=True, optimize=False)
    assert program is not None
    with contextlib.suppress(Exception):  # it trips over ATCNet's attention; the graph is as right without it
        program.optimize()
    return program.model_proto


def _write_onnx_by_capturing(graph: _Graph, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    """Use torch's newer exporter, which is built on `torch.export`."""
    _save_onnx(_capture_as_onnx(graph, example), graph, metadata, path)


def _write_pt2(graph: _Graph, example: Tensor, metadata: dict[str, str], path: Path) -> None:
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


def _write_and_compare(model: Model, probe: np.ndarray, path: Path) -> float:
    """Write the export by the quickest exporter that serves, and return its largest difference from the model."""

    def attempt(write: _Writer) -> float:
        write(_Graph(model), as_tensor(probe[:_EXAMPLE_TRIALS]), _metadata(model), path)
        return largest_difference(model, path, probe)

    if path.suffix == ".pt2":
        return attempt(_write_pt2)
    if all(network.module in BUILT_IN for network in model.config.networks.values()):
        with contextlib.suppress(Exception):  # a later torch may drop that exporter
            difference = attempt(_write_onnx_by_tracing)
            if difference <= TOLERANCE:
                return difference
    return attempt(_write_onnx_by_capturing)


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


def export_model(model: Model, path: Path, calibration: Trials | None = None) -> float:
    """Write `path` only if it answers as `model` does, and return the largest difference.

    calibration: a new session, whose mean covariance replaces the training reference in the export.
    """
    _check_exportable(model, path)
    probe = probe_trials(model, _PROBE_TRIALS)
    if calibration is not None:
        eeg = _sound_calibration_trials(model, calibration)
        reference = replace(model.info.reference, mean=model.session_mean(eeg))
        model = replace(model, info=replace(model.info, reference=reference))
        probe = np.concatenate([probe, eeg[:_PROBE_TRIALS]])
    with atomic(path) as draft:
        try:
            with _quiet():
                difference = _write_and_compare(model, probe, draft)
        except (OSError, EegdlError):
            raise
        except Exception as error:
            raise_if_shortage(error, f"exporting to {path}")
            first_line = str(error.__cause__ or error).strip().splitlines()[0]
            cause = first_line[:300]
            raise EegdlError(f"'{model.config.model}' cannot be exported to {path.suffix}: {cause}") from error
        if not difference <= TOLERANCE:  # true of NaN too
            raise EegdlError(
                f"The export differs from the model by {difference:.2g}, over {TOLERANCE:g}. Nothing was written."
            )
    return difference
