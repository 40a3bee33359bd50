"""Turns the `model`, `settings` and `pretrained` arguments of a `Decoder` into a request."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegdl import usercode
from eegdl.config.base import without_numpy
from eegdl.config.catalog import is_whole, load_config
from eegdl.config.request import Request, load_request, with_exact_steps
from eegdl.errors import EegdlError
from eegdl.voters.instances import allow_pickling


def as_setting(value: Any) -> Any:
    """Return a value as a config holds it: paths as text, and classes, functions and estimators by name."""
    if isinstance(value, Mapping):
        return {key: as_setting(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_setting(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value) or hasattr(value, "fit"):
        allow_pickling(value)  # for workers
        return usercode.name_of(value)
    return value


def _request_by_name(model: str | os.PathLike[str], settings: dict[str, Any]) -> Request:
    """Return the request for a YAML config, a built-in model, or code that is named in text."""
    if Path(model).suffix.lower() in (".yaml", ".yml"):
        return load_request(file=Path(model), settings=settings)
    if is_whole(settings):  # as those of a loaded model are
        config = load_config(str(model), settings=settings)
        return Request.stored(with_exact_steps(config, settings))
    if model == "default":
        return load_request(None, settings=settings)
    return load_request(str(model), settings=settings)


def _request_without_weights(model: Any, settings: dict[str, Any]) -> Request:
    if isinstance(model, str | os.PathLike):
        return _request_by_name(model, settings)
    is_classifier = hasattr(model, "fit") and hasattr(model, "predict")
    if is_classifier:
        name = getattr(model, "__name__", type(model).__name__)
        classifier_settings = {"voters.sklearn.estimator": as_setting(model), "model": name}
        return load_request("sklearn", settings=classifier_settings | settings)
    if not callable(model):
        raise EegdlError(f"A {type(model).__name__} is no model. Give a name, a torch module or a classifier.")
    return load_request(as_setting(model), settings=settings)


def request_of(model: Any, settings: Mapping[str, Any] | None, pretrained: str | os.PathLike[str] | None) -> Request:
    """Return the request for these arguments, which `Decoder` documents."""
    plain_settings = as_setting(without_numpy(settings or {}))
    if pretrained is None:
        return _request_without_weights(model, plain_settings)
    weights = os.fspath(pretrained)
    if is_whole(plain_settings):  # as those of a loaded model are
        return _request_without_weights(model, plain_settings).with_pretrained(weights)
    # The user's settings come last, so that they win over those that `pretrained` brings.
    return _request_without_weights(model, {}).with_pretrained(weights).with_settings(plain_settings)
