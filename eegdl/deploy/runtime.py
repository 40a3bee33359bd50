"""Predicting from an exported file. The ONNX runtime imports neither torch nor Lightning."""

import json
import logging
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from eegdl.deploy.metadata import read_description
from eegdl.deploy.pt2_check import checked_copy
from eegdl.deploy.pt2_graph import Pt2Refusal
from eegdl.errors import EegdlError, require
from eegdl.online.info import ModelInfo, model_path
from eegdl.online.predictor import Predictor

_BLOCK = 16  # outputs of the filter bank in one matrix product


class Export(Predictor):
    """The graph gives probabilities. The covariances that update alignment come from its stored filters, in NumPy."""

    def __init__(self, description: str, path: Path) -> None:
        content = json.loads(description)
        self.info = ModelInfo.from_json(content, path)
        filters = content["filters"]
        self._gain = filters["gain"]
        self._average = filters["average"]
        self._stride = filters["stride"]
        self._nuisance, self._kernels = (np.array(filters[key], np.float32) for key in ("nuisance", "kernels"))

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples that each block of outputs needs, with the ends mirrored, and the matrix that gives it."""
        bands, length = self._kernels.shape
        samples = len(self._nuisance)
        hop = _BLOCK * self._stride
        matrix = np.zeros((hop - self._stride + length, bands, _BLOCK), np.float32)
        for k in range(_BLOCK):
            matrix[k * self._stride :][:length, :, k] = self._kernels.T
        places = np.arange(0, samples, hop)[:, None] + np.arange(len(matrix)) - length // 2
        mirrored = np.abs(np.where(places < samples, places, 2 * samples - 2 - places))
        return np.where(np.abs(places - samples / 2 + 0.5) < 1.5 * samples - 1, mirrored, samples), matrix.reshape(
            len(matrix), -1
        )

    @abstractmethod
    def run(self, eeg: np.ndarray, alignment: np.ndarray | None = None) -> np.ndarray:
        """Run the graph on a batch, under one alignment: the stored one, unless another is given."""

    def filter(self, eeg: np.ndarray) -> np.ndarray:
        return eeg

    def vote(self, filtered: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        if whiteners.ndim == 3:
            return self.run(filtered, whiteners)
        return np.concatenate([self.run(filtered[i : i + 1], white) for i, white in enumerate(whiteners)])

    def covariances(self, filtered: np.ndarray) -> np.ndarray:
        places, matrix = self._blocks
        trials, channels, samples = filtered.shape
        x = np.zeros((trials, channels, samples + 1), np.float32)  # the last stands for what lies beyond the mirror
        clean = (filtered - filtered[..., :1]) * np.float32(self._gain)
        clean -= clean @ self._nuisance @ self._nuisance.T
        x[..., :-1] = clean - clean.mean(1, keepdims=True) if self._average else clean
        banded = (x.take(places, -1).reshape(-1, len(matrix)) @ matrix).reshape(
            trials, channels, len(places), -1, _BLOCK
        )
        banded = banded.transpose(0, 3, 1, 2, 4).reshape(trials, -1, channels, len(places) * _BLOCK)
        banded = banded[..., : -(-samples // self._stride)]
        return banded @ banded.swapaxes(-1, -2) / banded.shape[-1]


class OnnxExport(Export):
    def __init__(self, path: Path, threads: int = 1) -> None:
        runtime = require("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = threads
        self._session = runtime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])
        super().__init__(self._session.get_modelmeta().custom_metadata_map["eegdl"], path)

    def run(self, eeg: np.ndarray, alignment: np.ndarray | None = None) -> np.ndarray:
        feed = {"eeg": eeg} if alignment is None else {"eeg": eeg, "alignment": alignment}
        return self._session.run(None, {name: np.ascontiguousarray(x, np.float32) for name, x in feed.items()})[0]


class TorchExport(Export):
    def __init__(self, path: Path) -> None:
        import torch

        archive = checked_copy(path)
        extra = {"eegdl": ""}
        logging.getLogger("torch.export").setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._module = torch.export.load(archive, extra_files=extra).module()
        self._stored = self._module.get_buffer("alignment").clone()
        super().__init__(extra["eegdl"], path)

    def run(self, eeg: np.ndarray, alignment: np.ndarray | None = None) -> np.ndarray:
        import torch

        with torch.no_grad():
            self._module.get_buffer("alignment").copy_(
                self._stored if alignment is None else torch.tensor(alignment).float()
            )
            return np.asarray(self._module(torch.tensor(eeg, dtype=torch.float32)).numpy())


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
        raise EegdlError(f"{path} is damaged, or was not exported by eegdl ({str(error)[:200]}).") from error


def open_export(path: Path) -> Export:
    with _explaining_failure(path):
        return OnnxExport(path) if path.suffix == ".onnx" else TorchExport(path)


def open_predictor(path: Path, trust: bool = False, device: str = "cpu") -> Predictor:
    """Open any MODEL: a run folder, a model file, a checkpoint or an export."""
    if model_path(path).suffix in (".onnx", ".pt2"):
        if device not in ("cpu", "auto"):
            raise EegdlError(
                f"eegdl runs an export on the CPU. For --device {device}, give the run folder or model file."
            )
        return open_export(path)
    from eegdl.decoder.model_file import load_model

    return load_model(path, trust, device)


def read_info(path: Path) -> ModelInfo:
    """What any MODEL says of itself, without loading its graph or importing code that it names."""
    if model_path(path).suffix in (".onnx", ".pt2"):
        with _explaining_failure(path):
            return ModelInfo.from_json(json.loads(read_description(path)), path)
    from eegdl.decoder.model_file import load_info

    return load_info(path)
