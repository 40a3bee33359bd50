"""Any braindecode classifier, by name."""

import importlib
from types import ModuleType
from typing import Any

from eegdl.errors import EegdlError, suggestion


def import_braindecode(part: str) -> ModuleType:
    try:
        return importlib.import_module(f"braindecode.{part}")
    except (OSError, ImportError) as error:
        raise EegdlError(
            f"braindecode did not import ({error}). This usually means that torch and torchaudio come from different "
            "builds, as with a CPU-only torch. Install both from one source: "
            "pip install --force-reinstall torch torchaudio"
        ) from error


def braindecode_class(name: str) -> Any:
    classes = {known.lower(): model for known, model in import_braindecode("models.util").models_dict.items()}
    if name.lower() not in classes:
        raise EegdlError(f"braindecode has no model '{name}'. {suggestion(name, classes)}")
    return classes[name.lower()]
