"""Import braindecode when it is needed, and find its classifiers by name."""

import importlib
from types import ModuleType
from typing import Any

from eegdl.errors import EegdlError, suggestion


def import_braindecode(submodule: str) -> ModuleType:
    """Import `braindecode.<submodule>`, or raise an error that says how to mend the installation."""
    try:
        return importlib.import_module(f"braindecode.{submodule}")
    except (OSError, ImportError) as error:
        raise EegdlError(
            f"braindecode did not import ({error}). This usually means that torch and torchaudio come from different "
            "builds, as with a CPU-only torch. Install both from one source: "
            "pip install --force-reinstall torch torchaudio"
        ) from error


def braindecode_class(name: str) -> Any:
    """Return the class of the braindecode model with this name, in any letter case."""
    models = import_braindecode("models.util").models_dict
    classes = {model_name.lower(): model_class for model_name, model_class in models.items()}
    if name.lower() not in classes:
        raise EegdlError(f"braindecode has no model '{name}'. {suggestion(name, classes)}")
    return classes[name.lower()]
