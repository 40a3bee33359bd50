"""Lets the pickles of earlier releases find `Decoder`, which lives in `eegdl.api.estimator`."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Decoder":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    # By name, and only when a pickle asks: this package lies below `api`, and may not import it.
    return importlib.import_module("eegdl.api.estimator").Decoder
