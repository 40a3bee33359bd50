"""`model.eegdl`: a safetensors file whose metadata describes the model. Nothing in it is a pickle."""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch

from eegdl import limits, usercode
from eegdl.config.catalog import validate
from eegdl.config.schema import Config
from eegdl.config.trust import code_to_predict, from_model_file
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.portable import portable_config
from eegdl.errors import EegdlError
from eegdl.files import atomic
from eegdl.online.info import ModelInfo, model_path
from eegdl.training.devices import find_device
from eegdl.training.workspace import read_checkpoint
from eegdl.voters.base import FitReport

Result = TypeVar("Result")


def _checksum(header: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def pack(model: Model, for_file: bool = True) -> dict[str, Any]:
    """Not `for_file`, the config may name objects of this process."""
    config = portable_config(model) if for_file else model.config
    content = {**model.info.to_json(), "config": config.model_dump(mode="json"), "findings": model.report.to_json()}
    header, state = json.dumps(content), model.ensemble.state_dict()
    tensors = {name: value.detach().cpu().clone(memory_format=torch.contiguous_format) for name, value in state.items()}
    return {"tensors": tensors, "metadata": {"eegdl": header, "sha256": _checksum(header, tensors)}}


def _from_format_1(tensors: dict[str, torch.Tensor], config: Config) -> dict[str, torch.Tensor]:
    """It numbered the networks within one voter, which had a vote of its own."""
    names, moved = list(config.networks), {}
    for key, tensor in tensors.items():
        key = re.sub(r"^voters\.network\.branches\.(\d)", lambda found: f"voters.{names[int(found[1])]}", key)
        moved[re.sub(r"^front\.", "preprocessor.", key)] = tensor
    if (inner := moved.pop("voters.network.vote.weights", None)) is not None:
        shares = [part.sum() for part in inner.split([network.copies for network in config.networks.values()])]
        outer = moved["vote.weights"]
        moved["vote.weights"] = torch.cat([outer[:-1], outer[-1] * torch.stack(shares)])
    return moved


def _checked_info(packed: dict[str, Any], source: object) -> ModelInfo:
    header, tensors = packed["metadata"]["eegdl"], packed["tensors"]
    info = ModelInfo.from_json(json.loads(header), source)
    if _checksum(header, tensors) != packed["metadata"]["sha256"]:
        raise EegdlError(f"{source} is damaged: its checksum does not match its content. Copy or train it again.")
    if len(info.signal.channels) > limits.CHANNELS or info.signal.n_samples > 1 << 22:
        raise EegdlError(f"{source} describes trials beyond eegdl's limits.")
    return info


def unpack(packed: dict[str, Any], source: object, trust: bool = False) -> Model:
    info, content, tensors = _checked_info(packed, source), json.loads(packed["metadata"]["eegdl"]), packed["tensors"]
    config = from_model_file(validate(content["config"], f" in {source}"), source, trust)
    ensemble = build_ensemble(config, info.signal)
    try:
        ensemble.load_state_dict(_from_format_1(tensors, config) if content["format"] == 1 else tensors)
    except RuntimeError as error:
        if not (code := list(code_to_predict(config))):
            raise
        raise EegdlError(
            f"The weights in {source} no longer fit {code[0]}. Has that changed? {str(error)[:400]}"
        ) from error
    return Model(config, info, ensemble, FitReport.from_json(content["findings"]))


def unpickled(packed: dict[str, Any], given: dict[str, Any]) -> Model:
    """Whoever unpickles has trusted all that is in the pickle. Code that its model file had barred stays barred."""
    usercode.adopt(given)
    config = validate(json.loads(packed["metadata"]["eegdl"])["config"])
    return replace(unpack(packed, "The pickled model", trust=True), config=config, given=given)


def save_model(model: Model, path: Path) -> None:
    packed = pack(model)
    with atomic(path) as draft:
        draft.write_bytes(safetensors.torch.save(packed["tensors"], packed["metadata"]))


def _read(path: Path, use: Callable[[dict[str, Any], Path], Result]) -> Result:
    if (file := model_path(path)).suffix in (".onnx", ".pt2"):
        raise EegdlError(f"{file} is an export, which can only predict. Give the run folder or its model.eegdl.")
    try:
        if file.suffix == ".ckpt":
            return use(read_checkpoint(file)["eegdl"], file)
        with safetensors.safe_open(file, "pt") as handle:
            names = handle.keys()
            return use(
                {"tensors": {name: handle.get_tensor(name) for name in names}, "metadata": handle.metadata()}, file
            )
    except EegdlError:
        raise
    except Exception as error:
        raise EegdlError(f"{file} is damaged, or is not an eegdl model ({type(error).__name__}: {error}).") from error


def load_info(path: Path) -> ModelInfo:
    return _read(path, _checked_info)


def load_model(path: Path, trust: bool = False, device: str = "cpu") -> Model:
    """Open a run folder, a model file or one of our checkpoints."""
    home, model = find_device(device), _read(path, lambda packed, file: unpack(packed, file, trust))
    model.ensemble.to(home)
    return model
