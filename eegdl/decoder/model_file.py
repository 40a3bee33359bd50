"""`model.eegdl`: a safetensors file whose metadata describes the model. Nothing in it is a pickle."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from eegdl import limits
from eegdl.decoder.catalog import validate
from eegdl.decoder.model import Model, build_pipeline
from eegdl.decoder.predictor import Card, model_path
from eegdl.errors import EegdlError
from eegdl.files import atomic
from eegdl.training.workspace import read_checkpoint


def _checksum(header: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def pack(model: Model) -> dict[str, Any]:
    content = {**model.card.to_json(), "config": model.config.model_dump(mode="json"), "findings": model.findings}
    header = json.dumps(content)
    state = model.pipeline.state_dict()
    tensors = {name: value.detach().cpu().clone(memory_format=torch.contiguous_format) for name, value in state.items()}
    return {"tensors": tensors, "metadata": {"eegdl": header, "sha256": _checksum(header, tensors)}}


def unpack(packed: dict[str, Any], source: Path) -> Model:
    header, tensors = packed["metadata"]["eegdl"], packed["tensors"]
    content = json.loads(header)
    card = Card.from_json(content, source)
    if _checksum(header, tensors) != packed["metadata"]["sha256"]:
        raise EegdlError(f"{source} is damaged: its checksum does not match its content. Copy or train it again.")
    if len(card.signal.channels) > limits.CHANNELS or card.signal.n_samples > 1 << 22:
        raise EegdlError(f"{source} describes trials beyond eegdl's limits.")
    config = validate(content["config"], f" in {source}")
    pipeline = build_pipeline(config, card.signal)
    pipeline.load_state_dict(tensors)
    return Model(config, card, pipeline, content["findings"])


def save_model(model: Model, path: Path) -> None:
    packed = pack(model)
    with atomic(path) as draft:
        draft.write_bytes(safetensors.torch.save(packed["tensors"], packed["metadata"]))


def load_model(path: Path) -> Model:
    """Open a run folder, a model file or one of our checkpoints."""
    file = model_path(path)
    if file.suffix in (".onnx", ".pt2"):
        raise EegdlError(f"{file} is an export, which can only predict. Give the run folder or its model.eegdl.")
    try:
        if file.suffix == ".ckpt":
            return unpack(read_checkpoint(file)["eegdl"], file)
        with safetensors.safe_open(file, "pt") as handle:
            names = handle.keys()
            return unpack({"tensors": {n: handle.get_tensor(n) for n in names}, "metadata": handle.metadata()}, file)
    except EegdlError:
        raise
    except Exception as error:
        raise EegdlError(f"{file} is damaged, or is not an eegdl model ({type(error).__name__}: {error}).") from error
