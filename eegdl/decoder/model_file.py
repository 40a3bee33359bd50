"""`model.eegdl`: a safetensors file whose metadata describes the model. Nothing in it is a pickle."""

import copyreg
import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch

from eegdl import limits, usercode
from eegdl.config.catalog import validate
from eegdl.config.trust import code_to_predict, from_model_file
from eegdl.decoder.model import Model, build_ensemble
from eegdl.decoder.portable import portable_config
from eegdl.errors import EegdlError
from eegdl.files import atomic
from eegdl.migrate.weights import in_todays_names, without_class_weights
from eegdl.online.info import ModelInfo, model_path
from eegdl.training.devices import find_device
from eegdl.training.workspace import read_checkpoint
from eegdl.voters.base import FitReport

Result = TypeVar("Result")
_UPDATES = "updates."  # before the names of the tensors that only `partial_fit` needs


def _checksum(header: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def pack(model: Model, for_file: bool = True) -> dict[str, Any]:
    """Not `for_file`, the config may name objects of this process."""
    config = portable_config(model) if for_file else model.config
    content = {**model.info.to_json(), "config": config.model_dump(mode="json"), "findings": model.report.to_json()}
    header = json.dumps(content)
    state = model.ensemble.state_dict()
    state |= {_UPDATES + name: value for name, value in model.update_state.items()}
    tensors = {name: value.detach().cpu().clone(memory_format=torch.contiguous_format) for name, value in state.items()}
    return {"tensors": tensors, "metadata": {"eegdl": header, "sha256": _checksum(header, tensors)}}


def digest_of(model: Model) -> str:
    """Of what a model has learnt, whatever its file is called."""
    return _checksum(repr(model.info.reference.mean.tolist()), pack(model, for_file=False)["tensors"])


def _checked_info(packed: dict[str, Any], source: object) -> ModelInfo:
    header = packed["metadata"]["eegdl"]
    tensors = packed["tensors"]
    info = ModelInfo.from_json(json.loads(header), source)
    if _checksum(header, tensors) != packed["metadata"]["sha256"]:
        raise EegdlError(f"{source} is damaged: its checksum does not match its content. Copy or train it again.")
    if len(info.signal.channels) > limits.CHANNELS or info.signal.n_samples > 1 << 22:
        raise EegdlError(f"{source} describes trials beyond eegdl's limits.")
    return info


def unpack(packed: dict[str, Any], source: object, trust: bool = False) -> Model:
    info = _checked_info(packed, source)
    content = json.loads(packed["metadata"]["eegdl"])
    tensors = packed["tensors"]
    config = from_model_file(validate(content["config"], f" in {source}"), source, trust)
    ensemble = build_ensemble(config, info.signal)
    copies = {name: network.copies for name, network in config.networks.items()}
    tensors = in_todays_names(tensors, content["format"], copies)
    tensors = without_class_weights(ensemble.named_buffers()) | tensors
    update_state = {name.removeprefix(_UPDATES): value for name, value in tensors.items() if name.startswith(_UPDATES)}
    try:
        ensemble.load_state_dict({name: value for name, value in tensors.items() if not name.startswith(_UPDATES)})
    except RuntimeError as error:
        if not (code := list(code_to_predict(config))):
            raise
        raise EegdlError(
            f"The weights in {source} no longer fit {code[0]}. Has that changed? {str(error)[:400]}"
        ) from error
    return Model(config, info, ensemble, FitReport.from_json(content["findings"]), update_state=update_state)


def unpickled(packed: dict[str, Any], given: dict[str, Any]) -> Model:
    """Whoever unpickles has trusted all that is in the pickle. Code that its model file had barred stays barred."""
    usercode.adopt(given)
    config = validate(json.loads(packed["metadata"]["eegdl"])["config"])
    return replace(unpack(packed, "The pickled model", trust=True), config=config, given=given)


def _pickled(model: Model) -> tuple[Any, ...]:
    """A model is pickled as its file's content, as torch refuses to pickle the constrained layers of EEGNet."""
    return unpickled, (pack(model, for_file=False), model.given)


copyreg.pickle(Model, _pickled)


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
    home = find_device(device)
    model = _read(path, lambda packed, file: unpack(packed, file, trust))
    model.ensemble.to(home)
    return model
