"""Writes and reads `model.eegdl`, a safetensors file whose metadata describes the model. Nothing in it is a pickle."""

import copyreg
import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, TypeVar

import safetensors
import safetensors.torch
import torch

from eegdl import limits, usercode
from eegdl.config.catalog import validate
from eegdl.config.trust import code_to_predict, from_model_file
from eegdl.decoder.model import Model, build_ensemble, in_float32, load_unsaved_state, unsaved_state
from eegdl.decoder.portable import portable_config
from eegdl.decoder.reading_back import check_reopened, warn_of_code_in_the_script
from eegdl.errors import EegdlError, listing, warn
from eegdl.files import atomic
from eegdl.migrate.weights import default_class_weights, in_todays_names
from eegdl.online.info import ModelInfo, model_path
from eegdl.shortage import raise_if_shortage
from eegdl.training.devices import find_device
from eegdl.training.workspace import read_checkpoint
from eegdl.voters.base import FitReport
from eegdl.voters.instances import allow_pickling

Result = TypeVar("Result")
_UPDATE_PREFIX = "updates."  # before the names of the tensors that only `partial_fit` needs
_MOST_SAMPLES = 1 << 22  # in a trial


class PackedModel(TypedDict):
    """The content of a model file, as checkpoints and pickles hold it too.

    metadata: under "eegdl" the JSON that describes the model, and under "sha256" the checksum of that and the tensors.
    """

    tensors: dict[str, torch.Tensor]
    metadata: dict[str, str]


def _checksum(header: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        as_bytes = tensors[name].flatten().view(torch.uint8)
        digest.update(name.encode() + as_bytes.numpy().tobytes())
    return digest.hexdigest()


def pack(model: Model, for_file: bool = True) -> PackedModel:
    """Return a copy of the model's content, on the CPU.

    Unless it is `for_file`, its config may name objects of this process.
    """
    config = portable_config(model.config, model.ensemble, model.user_objects) if for_file else model.config
    content = {**model.info.to_json(), "config": config.model_dump(mode="json"), "findings": model.report.to_json()}
    header = json.dumps(content)
    state = model.ensemble.state_dict()
    state |= {_UPDATE_PREFIX + name: value for name, value in model.update_state.items()}
    tensors = {name: value.detach().cpu().clone(memory_format=torch.contiguous_format) for name, value in state.items()}
    return {"tensors": tensors, "metadata": {"eegdl": header, "sha256": _checksum(header, tensors)}}


def digest_of(model: Model) -> str:
    """Return a digest of what a model has learnt, whatever its file is called."""
    reference = repr(model.info.reference.mean.tolist())
    return _checksum(reference, pack(model, for_file=False)["tensors"])


def _checked_info(packed: PackedModel, source: object) -> ModelInfo:
    """Return the model's description. Raise if the content is damaged or beyond the limits."""
    header = packed["metadata"]["eegdl"]
    tensors = packed["tensors"]
    info = ModelInfo.from_json(json.loads(header), source)
    if _checksum(header, tensors) != packed["metadata"]["sha256"]:
        raise EegdlError(f"{source} is damaged: its checksum does not match its content. Copy or train it again.")
    if len(info.signal.channels) > limits.CHANNELS or info.signal.n_samples > _MOST_SAMPLES:
        raise EegdlError(f"{source} describes trials beyond eegdl's limits.")
    return info


@in_float32()
def unpack(packed: PackedModel, source: object, trust: bool = False) -> Model:
    """Build the model from its config, and load its tensors. source: what errors call the content, such as its file."""
    info = _checked_info(packed, source)
    content = json.loads(packed["metadata"]["eegdl"])
    config = from_model_file(validate(content["config"], f" in {source}"), source, trust)
    ensemble = build_ensemble(config, info.signal)

    copies = {name: network.copies for name, network in config.networks.items()}
    tensors = in_todays_names(packed["tensors"], content["format"], copies)
    tensors = default_class_weights(ensemble.named_buffers()) | tensors
    state = {}
    update_state = {}
    for name, tensor in tensors.items():
        if name.startswith(_UPDATE_PREFIX):
            update_state[name.removeprefix(_UPDATE_PREFIX)] = tensor
        else:
            state[name] = tensor

    try:
        ensemble.load_state_dict(state)
    except RuntimeError as error:
        code = list(code_to_predict(config))
        if not code:
            raise
        raise EegdlError(
            f"The weights in {source} no longer fit {code[0]}. Has that changed? {str(error)[:400]}"
        ) from error
    return Model(config, info, ensemble, FitReport.from_json(content["findings"]), update_state=update_state)


def unpickled(packed: PackedModel, user_objects: dict[str, Any], unsaved: dict[str, Any] | None = None) -> Model:
    """Rebuild a pickled model. Pickles name this function, so it must keep its name and its module.

    Whoever unpickles has trusted all that is in the pickle. Code that its model file had barred stays barred.
    """
    usercode.adopt(user_objects)
    content = json.loads(packed["metadata"]["eegdl"])
    config = validate(content["config"])
    model = unpack(packed, "The pickled model", trust=True)
    load_unsaved_state(model.ensemble, unsaved or {})
    return replace(model, config=config, user_objects=user_objects)


def _pickled(model: Model) -> tuple[Any, ...]:
    """Pickle a model as its file's content, as torch refuses to pickle the constrained layers of EEGNet."""
    allow_pickling(*model.user_objects.values())
    return unpickled, (pack(model, for_file=False), model.user_objects, unsaved_state(model.ensemble))


copyreg.pickle(Model, _pickled)


def _write(packed: PackedModel, path: Path) -> None:
    with atomic(path) as draft:
        draft.write_bytes(safetensors.torch.save(packed["tensors"], packed["metadata"]))


def save_model(model: Model, path: Path) -> None:
    """Write the file unchecked. For a model that may have the user's code, use `save_if_it_opens`."""
    _write(pack(model), path)


@in_float32()
def save_if_it_opens(model: Model, path: Path) -> None:
    """Write the file, unless the user's code would keep it from opening, or from answering as the model does."""
    packed = pack(model)
    code = list(code_to_predict(model.config))
    edited = [usercode.without_mark(name) for name in code if usercode.has_changed(name)]
    if edited:  # the model is sound, and opens once the edit is undone
        warn(f"The file of {listing(edited)} has changed since this model was built. It needs that code as it was.")
    elif code:  # it is trusted, as it has run
        check_reopened(model.ensemble, lambda: unpack(packed, "The model file", trust=True).ensemble)
    _write(packed, path)
    if code:
        stored_config = validate(json.loads(packed["metadata"]["eegdl"])["config"])
        warn_of_code_in_the_script(stored_config, model.ensemble)


def _read(path: Path, interpret: Callable[[PackedModel, Path], Result]) -> Result:
    """Return what `interpret` makes of a file's content. Any unforeseen error in either means a damaged file."""
    file = model_path(path)
    if file.suffix in (".onnx", ".pt2"):
        raise EegdlError(f"{file} is an export, which can only predict. Give the run folder or its model.eegdl.")
    try:
        if file.suffix == ".ckpt":
            return interpret(read_checkpoint(file)["eegdl"], file)
        with safetensors.safe_open(file, "pt") as handle:
            names = handle.keys()
            tensors = {name: handle.get_tensor(name) for name in names}
            return interpret(PackedModel(tensors=tensors, metadata=handle.metadata()), file)
    except EegdlError:
        raise
    except Exception as error:
        raise_if_shortage(error, f"reading {file}")
        raise EegdlError(f"{file} is damaged, or is not an eegdl model ({type(error).__name__}: {error}).") from error


def load_info(path: Path) -> ModelInfo:
    """Read a model's description without building it, so that none of the code that it names is run."""
    return _read(path, _checked_info)


def load_model(path: Path, trust: bool = False, device: str = "cpu") -> Model:
    """Open a run folder, a model file or one of our checkpoints."""
    torch_device = find_device(device)
    model = _read(path, lambda packed, file: unpack(packed, file, trust))
    model.ensemble.to(torch_device)
    return model
