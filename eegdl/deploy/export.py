"""Writing a model as ONNX or `torch.export`, with everything from raw trials to probabilities inside."""

import contextlib
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from eegdl.config.voters import BUILT_IN
from eegdl.data.trials import Trials
from eegdl.decoder.model import Model, as_tensor, build_ensemble
from eegdl.deploy.pt2_check import checked_copy
from eegdl.deploy.runtime import open_export
from eegdl.errors import EegdlError, require, warn
from eegdl.files import atomic
from eegdl.layers import FilterBank
from eegdl.online.alignment import on_host, whitener
from eegdl.online.monitor import check_session, conformed
from eegdl.training.arithmetic import without_tf32

TOLERANCE = 1e-4
_NAMES: dict[str, Any] = {"input_names": ["eeg", "alignment"], "output_names": ["probabilities"]}


class _Frozen(nn.Module):
    """A fixed linear filter bank as one matrix for each band: braindecode's own needs an FFT."""

    matrices: Tensor

    def __init__(self, bank: Any, n_samples: int) -> None:
        super().__init__()
        impulses = torch.eye(n_samples)[:, None].expand(-1, bank.n_chans, -1)
        self.register_buffer("matrices", bank(impulses)[:, :, 0].transpose(0, 1).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        return x[:, None] @ self.matrices


class _Graph(nn.Module):
    alignment: Tensor

    @torch.no_grad()
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.ensemble = build_ensemble(model.config, model.info.signal)
        self.ensemble.load_state_dict({k: v.to("cpu", copy=True) for k, v in model.ensemble.state_dict().items()})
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
        probabilities: Tensor = self.ensemble(eeg, self.alignment if alignment is None else alignment)
        return probabilities


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    before = logging.root.manager.disable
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
        logging.disable(before)


def _metadata(model: Model) -> dict[str, str]:
    preprocessor = model.ensemble.preprocessor
    signal = model.info.signal
    filters = {
        "gain": preprocessor.gain,
        "average": preprocessor.average,
        "nuisance": preprocessor.nuisance.tolist(),
        "kernels": preprocessor.bank.kernels().tolist(),
        "stride": preprocessor.bank.stride,
    }
    content = {key: getattr(signal, key) for key in ("channels", "sfreq", "window", "classes")}
    return {
        key: json.dumps(value)
        for key, value in (content | {"eegdl": model.info.to_json() | {"filters": filters}}).items()
    }


def _traced(graph: _Graph, example: Tensor) -> Any:
    """torch's older exporter is ten times as quick, but follows one path through the code: ours has no other."""
    import onnx

    with io.BytesIO() as buffer:
        batch = {name: {0: "batch"} for name in ("eeg", "probabilities")}
        torch.onnx.export(graph, (example, graph.alignment.clone()), buffer, **_NAMES, dynamic_axes=batch, dynamo=False)  # type: ignore[arg-type]
        return onnx.load_from_string(buffer.getvalue())


def _captured(graph: _Graph, example: Tensor) -> Any:
    require("onnxscript", "onnx")
    shapes = ({0: "batch"}, None)
    program = torch.onnx.export(
        graph, (example, graph.alignment.clone()), **_NAMES, dynamic_shapes=shapes, dynamo=True, optimize=False
    )
    assert program is not None
    with contextlib.suppress(Exception):  # it trips over ATCNet's attention; the graph is as right without it
        program.optimize()
    return program.model_proto


def _write_onnx(
    convert: Callable[[_Graph, Tensor], Any], graph: _Graph, example: Tensor, metadata: dict[str, str], path: Path
) -> None:
    import onnx

    proto = convert(graph, example)
    # An input with an initializer is optional: a runtime takes the stored value unless it is given another.
    proto.graph.initializer.append(onnx.numpy_helper.from_array(graph.alignment.numpy(), "alignment"))
    for part in (proto.graph, *proto.graph.node, *proto.graph.input, *proto.graph.output, *proto.graph.value_info):
        del part.metadata_props[:]  # stack traces, with this machine's paths
    onnx.helper.set_model_props(proto, metadata)
    path.write_bytes(proto.SerializeToString())


def _write_pt2(graph: _Graph, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    program = torch.export.export(graph, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    program.example_inputs = None  # they would be stored as a pickle
    for module in program.graph_module.modules():  # the graph and its subgraphs
        if isinstance(module, torch.fx.GraphModule):
            for node in module.graph.nodes:
                node.meta.pop("stack_trace", None)  # it has this machine's paths
    torch.export.save(program, path, extra_files=metadata)
    checked_copy(path)  # a refusal here is reported as the model's fault, and not as the file's


def _probe(model: Model, n: int) -> np.ndarray:
    """Noise with the training data's covariance, on which the model is undecided, so that a fault shows."""
    signal = model.info.signal
    mean = model.info.reference.mean
    noise = np.random.default_rng(0).standard_normal((n, len(signal.channels), signal.n_samples)) * signal.amplitude
    eeg = (np.linalg.inv(whitener(mean[0])) @ noise).astype(np.float32)
    return eeg * np.float32(
        np.sqrt(
            mean.trace(0, 1, 2).mean() / on_host(model.covariances(model.filter(eeg))).mean(0).trace(0, 1, 2).mean()
        )
    )


@without_tf32()
def _difference(model: Model, path: Path, probe: np.ndarray) -> float:
    """The largest gap between source and export: for one trial and for several, and under another alignment."""
    exported = open_export(path)
    stored = whitener(model.info.reference.mean).astype(np.float32)
    gaps = []
    for eeg, white in ((probe[:1], stored), (probe, stored), (probe, 1.2 * stored)):
        gaps.append(
            np.abs(exported.run(eeg, None if white is stored else white) - model.vote(model.filter(eeg), white)).max()
        )
    expected = on_host(model.covariances(model.filter(probe)))
    return float(np.max([*gaps, np.abs(exported.covariances(probe) - expected).max() / np.abs(expected).max()]))


def _write(model: Model, probe: np.ndarray, path: Path) -> float:
    def attempt(write: Callable[[_Graph, Tensor, dict[str, str], Path], None]) -> float:
        write(_Graph(model), as_tensor(probe[:3]), _metadata(model), path)
        return _difference(model, path, probe)

    if path.suffix == ".pt2":
        return attempt(_write_pt2)
    if all(network.module in BUILT_IN for network in model.config.networks.values()):
        with contextlib.suppress(Exception):  # a later torch may drop that exporter
            if (difference := attempt(partial(_write_onnx, _traced))) <= TOLERANCE:
                return difference
    return attempt(partial(_write_onnx, _captured))


def export_model(model: Model, path: Path, calibration: Trials | None = None) -> float:
    """Write `path` only if it answers as `model` does, and return the largest difference."""
    if path.suffix not in (".onnx", ".pt2"):
        raise EegdlError(f"Cannot export to {path}: the name must end in .onnx or .pt2.")
    if path.suffix == ".onnx":
        for module in ("onnx", "onnxruntime"):
            require(module, "onnx")
    for voter in model.ensemble.members.values():
        if reason := voter.why_not_exportable():
            raise EegdlError(f"'{model.config.model}' cannot be exported: {reason}. Its model.eegdl still predicts.")
    probe = _probe(model, 5)
    if calibration is not None:
        checked = check_session(model.info, conformed(model.info, calibration))
        for remark in checked.remarks(model.info.signal.channels, "calibration"):
            warn(remark)
        eeg = checked.eeg
        if not len(eeg):
            raise EegdlError("Too many electrodes have failed in every trial to calibrate on.")
        reference = replace(model.info.reference, mean=model.session_mean(eeg))
        model = replace(model, info=replace(model.info, reference=reference))
        probe = np.concatenate([probe, eeg[:5]])
    with atomic(path) as draft:
        try:
            with _quiet():
                difference = _write(model, probe, draft)
        except (OSError, EegdlError):
            raise
        except Exception as error:
            cause = str(error.__cause__ or error).strip().splitlines()[0][:300]
            raise EegdlError(f"'{model.config.model}' cannot be exported to {path.suffix}: {cause}") from error
        if not difference <= TOLERANCE:
            raise EegdlError(
                f"The export differs from the model by {difference:.2g}, over {TOLERANCE:g}. Nothing was written."
            )
    return difference
