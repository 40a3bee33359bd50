"""Lets the pickles of earlier releases find `Decoder`, which lives in `eegdl.api.estimator`."""

from typing import Any

import eegdl


def __getattr__(name: str) -> Any:
    if name != "Decoder":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return eegdl.Decoder
