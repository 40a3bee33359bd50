"""Import braindecode when it is needed, find its classifiers by name, and explain its warnings."""

import importlib
import re
from types import ModuleType
from typing import Any

from eegdl.errors import EegdlError, suggestion

_SHRUNKEN = re.compile(r"n_times \((\d+)\) is smaller than the minimum required \((\d+)\)")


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


def with_advice(warning: str) -> str:
    """Return a network's warning. If braindecode has shrunk a model, say that plainly, with the way out."""
    shrunken = _SHRUNKEN.match(warning)
    if shrunken is None:
        return warning
    n_samples, n_needed = shrunken.groups()
    return (
        f"a trial has {n_samples} samples and the network needs {n_needed}, so braindecode has reduced its kernels and "
        "pooling. This is a smaller network than the published one. For that, give it more samples: raise this "
        "voter's `rate`, as in --set voters.network.rate=250, or take a longer --window."
    )
