"""From motor-imagery EEG recordings to an honest score and one model file."""

import importlib
from typing import Any

from eegdl.errors import EegdlError, EegdlWarning

# Imported on first use, so that `eegdl --help` and prediction from ONNX never load torch.
_HOMES = {
    "Decoder": "eegdl.api.estimator",
    "load": "eegdl.api.estimator",
    "train": "eegdl.api.commands",
    "evaluate": "eegdl.api.commands",
    "tune": "eegdl.api.commands",
    "export": "eegdl.api.export",
    "Evaluation": "eegdl.metrics.results",
    "CommandDecoder": "eegdl.deploy.commands",
    "Trials": "eegdl.data.trials",
    "read": "eegdl.data.reading",
    "simulate": "eegdl.data.simulate",
}
__all__ = ["EegdlError", "EegdlWarning", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'eegdl' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
