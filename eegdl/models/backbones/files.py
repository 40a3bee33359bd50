"""Find and read the files that `save_pretrained` writes.

Only JSON and safetensors are read, and nothing is imported for them.
"""

import inspect
import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor, nn

from eegdl.errors import EegdlError, require
from eegdl.shortage import raise_if_shortage

_SETTINGS = "config.json"
_WEIGHTS = "model.safetensors"
_REPOSITORY = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_CLASS_NAME = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+")
_ALLOWED_PACKAGES = ("torch.nn.", "braindecode.")


@dataclass(frozen=True)
class SavedFiles:
    """The paths of a pretrained model's config.json and of its safetensors file."""

    settings: Path
    weights: Path

    def read_settings(self) -> dict[str, Any]:
        try:
            settings = json.loads(self.settings.read_text(encoding="utf-8"))
        except ValueError as error:
            raise EegdlError(f"{self.settings} is not JSON: {error}") from error
        if not isinstance(settings, dict):
            raise EegdlError(f"{self.settings} does not hold a model's settings by name.")
        return settings

    def read_weights(self) -> dict[str, Tensor]:
        try:
            return safetensors.torch.load_file(self.weights)
        except safetensors.SafetensorError as error:
            raise EegdlError(f"{self.weights} is not a whole safetensors file: {error}") from error


def _on_disk(path: Path) -> SavedFiles:
    weights = path / _WEIGHTS if path.is_dir() else path
    files = SavedFiles(weights.with_name(_SETTINGS), weights)
    if not files.settings.is_file():
        raise EegdlError(f"{weights.parent} has no {_SETTINGS}. Give the folder that save_pretrained wrote.")
    if not weights.is_file():
        raise EegdlError(
            f"{path} has no {_WEIGHTS}, and eegdl opens no pickled weights such as pytorch_model.bin. If you trust "
            "them, load them with braindecode and call save_pretrained again."
        )
    return files


def _from_the_hub(repository: str) -> SavedFiles:
    hub = require("huggingface_hub", "hub")
    try:
        settings = hub.hf_hub_download(repository, _SETTINGS)
        weights = hub.hf_hub_download(repository, _WEIGHTS)
    except Exception as error:
        raise_if_shortage(error, f"fetching {repository}")
        raise EegdlError(
            f"'{repository}' is no folder here, and Hugging Face did not give its {_SETTINGS} and {_WEIGHTS}: "
            f"{type(error).__name__}: {error}"
        ) from error
    return SavedFiles(Path(settings), Path(weights))


def find_files(source: str) -> SavedFiles:
    """Find the files in a folder, at a safetensors file beside a config.json, or in a Hugging Face repository."""
    path = Path(source).expanduser()
    if path.exists():
        return _on_disk(path)
    if _REPOSITORY.fullmatch(source):
        return _from_the_hub(source)
    raise EegdlError(f"The pretrained model '{source}' is neither a folder nor a repository's name, OWNER/NAME.")


def _is_allowed_layer(candidate: Any) -> bool:
    if not inspect.isclass(candidate):
        return False
    return issubclass(candidate, nn.Module) and candidate.__module__.startswith(_ALLOWED_PACKAGES)


def _layer_class(name: str, setting: str) -> type[nn.Module]:
    """Return the layer with this dotted name, which is looked for only in modules that are imported already."""
    module_name, _, class_name = name.rpartition(".")
    module = sys.modules.get(module_name)
    if module and name.startswith(_ALLOWED_PACKAGES):
        candidate: Any = vars(module).get(class_name)
        if _is_allowed_layer(candidate):
            return candidate
    raise EegdlError(
        f"The pretrained model's setting {setting} names {name}. Only layers of torch.nn and braindecode are allowed."
    )


def with_layer_classes(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn names such as `torch.nn.GELU` into their classes."""
    decoded = dict(settings)
    for setting, value in settings.items():
        if isinstance(value, str) and _CLASS_NAME.fullmatch(value):
            decoded[setting] = _layer_class(value, setting)
    return decoded
