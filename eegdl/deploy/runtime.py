"""Opens any model for prediction, and runs exported files. The ONNX runtime imports neither torch nor Lightning."""

import json
import logging
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegdl.deploy.metadata import read_description
from eegdl.deploy.pt2_check import checked_copy
from eegdl.deploy.pt2_graph import Pt2Refusal
from eegdl.deploy.stateful.runtime import StatefulExport, as_the_input_is, interface_from_json
from eegdl.deploy.stored_filters import StoredFilters
from eegdl.errors import EegdlError, require
from eegdl.online.info import ModelInfo, model_path
from eegdl.online.predictor import Predictor, StagedPredictor
from eegdl.shortage import raise_if_shortage

EXPORT_SUFFIXES = (".onnx", ".pt2")
_LOG_ONLY_FATAL = 4  # a severity of the ONNX runtime


class Export(StagedPredictor):
    """An exported model. Its graph goes from raw trials to probabilities, so `filter` has nothing to do.

    The covariances that update the alignment come from its stored filters, in NumPy.
    """

    def __init__(self, content: dict[str, Any], path: Path) -> None:
        self.info = ModelInfo.from_json(content, path)
        self._filters = StoredFilters(content["filters"])

    @abstractmethod
    def run(self, eeg: np.ndarray, alignment: np.ndarray | None = None) -> np.ndarray:
        """Return the probabilities (trials, classes) of (trials, channels, samples) in volts.

        alignment: one whitener (bands, channels, channels) for all the trials; by default the stored one.
        """

    def filter(self, eeg: np.ndarray) -> np.ndarray:
        return eeg

    def vote(self, filtered: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        is_one_for_all = whiteners.ndim == 3
        if is_one_for_all:
            return self.run(filtered, whiteners)
        rows = [self.run(filtered[i : i + 1], whitener) for i, whitener in enumerate(whiteners)]
        return np.concatenate(rows)

    def covariances(self, filtered: np.ndarray) -> np.ndarray:
        return self._filters.covariances(filtered)


class OnnxExport(Export):
    def __init__(self, session: Any, content: dict[str, Any], path: Path) -> None:
        self._session = session
        super().__init__(content, path)

    def run(self, eeg: np.ndarray, alignment: np.ndarray | None = None) -> np.ndarray:
        inputs = {"eeg": np.ascontiguousarray(eeg, np.float32)}
        if alignment is not None:
            inputs["alignment"] = np.ascontiguousarray(alignment, np.float32)
        return self._session.run(None, inputs)[0]


class TorchExport(Export):
    """A .pt2 file, which torch sees only after it is checked. Its alignment is a buffer, and not an input."""

    def __init__(self, path: Path) -> None:
        import torch

        archive = checked_copy(path)
        extra_files = {"eegdl": ""}  # torch fills it in
        logging.getLogger("torch.export").setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._module = torch.export.load(archive, extra_files=extra_files).module()
        self._stored_alignment = self._module.get_buffer("alignment").clone()
        super().__init__(json.loads(extra_files["eegdl"]), path)

    def run(self, eeg: np.ndarray, alignment: np.ndarray | None = None) -> np.ndarray:
        import torch

        buffer = self._module.get_buffer("alignment")
        with torch.no_grad():
            if alignment is None:
                buffer.copy_(self._stored_alignment)
            else:
                buffer.copy_(torch.tensor(alignment).float())
            probabilities = self._module(torch.tensor(eeg, dtype=torch.float32))
            return np.asarray(probabilities.numpy())


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading an export into an `EegdlError`."""
    try:
        yield
    except EegdlError:
        raise
    except Pt2Refusal as refusal:
        raise EegdlError(
            f"{path} is refused: {refusal}. eegdl opens only .pt2 files as it writes them. Export the model again."
        ) from refusal
    except Exception as error:
        raise_if_shortage(error, f"using {path}")
        raise EegdlError(f"{path} is damaged, or was not exported by eegdl ({str(error)[:200]}).") from error


def open_onnx(path: Path) -> OnnxExport | StatefulExport:
    """Open either kind of ONNX export, on one thread."""
    runtime = require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.log_severity_level = _LOG_ONLY_FATAL
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])
    content = json.loads(session.get_modelmeta().custom_metadata_map["eegdl"])
    kind = StatefulExport if "stateful" in content else OnnxExport
    return kind(session, content, path)


def open_export(path: Path) -> Export | StatefulExport:
    with _explaining_failure(path):
        if path.suffix == ".onnx":
            return open_onnx(path)
        return TorchExport(path)


def open_predictor(path: Path, trust: bool = False, device: str = "cpu") -> Predictor:
    """Open any MODEL: a run folder, a model file, a checkpoint or an export."""
    if model_path(path).suffix in EXPORT_SUFFIXES:
        if device not in ("cpu", "auto"):
            raise EegdlError(
                f"eegdl runs an export on the CPU. For --device {device}, give the run folder or model file."
            )
        return open_export(path)
    from eegdl.decoder.model_file import load_model

    return load_model(path, trust, device)


def read_info(path: Path) -> ModelInfo:
    """Return what any MODEL says of itself, without loading its graph or importing code that it names.

    It is only to be shown: a stateful export gives the channels of its input.
    """
    if model_path(path).suffix in EXPORT_SUFFIXES:
        with _explaining_failure(path):
            content = json.loads(read_description(path))
            info = ModelInfo.from_json(content, path)
            if "stateful" in content:
                interface = interface_from_json(content["stateful"]["interface"])
                info = as_the_input_is(info, interface)
                return replace(info, signal=replace(info.signal, channels=interface.channels), electrodes=None)
            return info
    from eegdl.decoder.model_file import load_info

    return load_info(path)
