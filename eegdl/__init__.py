"""From motor-imagery EEG recordings to an honest score and one model file."""

import importlib
from typing import TYPE_CHECKING, Any

from eegdl.errors import EegdlError, EegdlWarning, naming_missing_packages

if TYPE_CHECKING:
    from eegdl.api.commands import evaluate, train, tune
    from eegdl.api.estimator import Decoder, load
    from eegdl.api.export import export
    from eegdl.api.table import table
    from eegdl.data.reading import read
    from eegdl.data.simulate import simulate
    from eegdl.data.trials import Trials
    from eegdl.deploy.commands import CommandDecoder
    from eegdl.metrics.results import Evaluation

__version__ = "0.1.0"
__all__ = [
    "CommandDecoder",
    "Decoder",
    "EegdlError",
    "EegdlWarning",
    "Evaluation",
    "Trials",
    "evaluate",
    "export",
    "load",
    "read",
    "simulate",
    "table",
    "train",
    "tune",
]

# Imported on first use, so that `eegdl --help` and prediction from ONNX never load torch.
_HOMES = {
    "Decoder": "eegdl.api.estimator",
    "load": "eegdl.api.estimator",
    "train": "eegdl.api.commands",
    "evaluate": "eegdl.api.commands",
    "tune": "eegdl.api.commands",
    "export": "eegdl.api.export",
    "table": "eegdl.api.table",
    "Evaluation": "eegdl.metrics.results",
    "CommandDecoder": "eegdl.deploy.commands",
    "Trials": "eegdl.data.trials",
    "read": "eegdl.data.reading",
    "simulate": "eegdl.data.simulate",
}


if not TYPE_CHECKING:  # a type checker that saw it would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'eegdl' has no attribute '{name}'")
        with naming_missing_packages():
            return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
