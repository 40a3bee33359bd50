"""Find and read the files that `save_pretrained` writes, or that LUNA's authors publish.

Only JSON and safetensors are read, and nothing is imported for them.
"""

import inspect
import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor, nn

from eegdl.errors import EegdlError, listing, require
from eegdl.shortage import raise_if_shortage

_SETTINGS = "config.json"
_WEIGHTS = "model.safetensors"
_ON_THE_HUB = re.compile(r"(?P<repository>\w[\w.-]*/\w[\w.-]*)(/(?P<file>(\w[\w.-]*/)*\w[\w.-]*\.safetensors))?")
_CLASS_NAME = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+")
_ALLOWED_PACKAGES = ("torch.nn.", "braindecode.")
# LUNA's three sizes share one repository, so the file's name gives the settings. They are from braindecode's docs.
_SETTINGS_BY_FILE_NAME = {
    "LUNA_base.safetensors": {"embed_dim": 64, "num_queries": 4, "depth": 8},
    "LUNA_large.safetensors": {"embed_dim": 96, "num_queries": 6, "depth": 10},
    "LUNA_huge.safetensors": {"embed_dim": 128, "num_queries": 8, "depth": 24},
}


@dataclass(frozen=True)
class SavedFiles:
    """The paths of a pretrained model's config.json and of its safetensors file.

    settings: None if the name of the weights' file gives them all.
    """

    settings: Path | None
    weights: Path

    @property
    def paths(self) -> list[Path]:
        return [self.settings, self.weights] if self.settings else [self.weights]

    def read_settings(self) -> dict[str, Any]:
        by_name = _SETTINGS_BY_FILE_NAME.get(self.weights.name, {})
        if self.settings is None:
            return dict(by_name)
        try:
            settings = json.loads(self.settings.read_text(encoding="utf-8"))
        except ValueError as error:
            raise EegdlError(f"{self.settings} is not JSON: {error}") from error
        if not isinstance(settings, dict):
            raise EegdlError(f"{self.settings} does not hold a model's settings by name.")
        return settings | by_name

    def read_weights(self) -> dict[str, Tensor]:
        try:
            return safetensors.torch.load_file(self.weights)
        except safetensors.SafetensorError as error:
            raise EegdlError(f"{self.weights} is not a whole safetensors file: {error}") from error


def _on_disk(path: Path) -> SavedFiles:
    weights = path / _WEIGHTS if path.is_dir() else path
    settings = weights.with_name(_SETTINGS)
    if not weights.is_file():
        others = sorted(file.name for file in path.glob("*.safetensors"))
        if others:
            raise EegdlError(f"{path} has no {_WEIGHTS}. Give the path of one of its files: {listing(others)}.")
    if not settings.is_file():
        if weights.name in _SETTINGS_BY_FILE_NAME:
            return SavedFiles(None, weights)
        raise EegdlError(f"{weights.parent} has no {_SETTINGS}. Give the folder that save_pretrained wrote.")
    if not weights.is_file():
        raise EegdlError(
            f"{path} has no {_WEIGHTS}, and eegdl opens no pickled weights such as pytorch_model.bin. If you trust "
            "them, load them with braindecode and call save_pretrained again."
        )
    return SavedFiles(settings, weights)


def _from_the_hub(source: str, repository: str, file: str) -> SavedFiles:
    hub = require("huggingface_hub", "hub")
    weights_name = PurePosixPath(file)
    names = [file]
    if weights_name.name not in _SETTINGS_BY_FILE_NAME:
        names.insert(0, str(weights_name.with_name(_SETTINGS)))
    try:
        *settings, weights = (Path(hub.hf_hub_download(repository, name)) for name in names)
    except Exception as error:
        raise_if_shortage(error, f"fetching {repository}")
        raise EegdlError(
            f"'{source}' is no folder here, and Hugging Face did not give its {' and '.join(names)}. Weights of "
            f"another name are given as OWNER/NAME/FILE.safetensors. {type(error).__name__}: {error}"
        ) from error
    return SavedFiles(settings[0] if settings else None, weights)


def find_files(source: str) -> SavedFiles:
    """Find the files in a folder, at a safetensors file, or on Hugging Face as OWNER/NAME[/FILE.safetensors]."""
    path = Path(source).expanduser()
    if path.exists():
        return _on_disk(path)
    on_the_hub = _ON_THE_HUB.fullmatch(source)
    if on_the_hub:
        return _from_the_hub(source, on_the_hub["repository"], on_the_hub["file"] or _WEIGHTS)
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
