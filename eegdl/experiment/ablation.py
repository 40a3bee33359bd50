"""Turns `--vary` into models to compare: one for each value of a setting."""

import json
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from eegdl.config.request import Request, is_under
from eegdl.errors import EegdlError, warn
from eegdl.experiment.comparison import shared_keys
from eegdl.usercode import without_mark

_MOST_MODELS = 200


def _as_text(value: Any) -> str:
    """Return a value for a model's name. Code stands by its own name, without its file or module."""
    if isinstance(value, str):
        return without_mark(value).rpartition(":")[2]
    return json.dumps(value, separators=(",", ":"), default=str)


def _check(key: str, values: Any, first: Request) -> None:
    if isinstance(values, str) or not isinstance(values, Sequence) or len(values) < 2:
        raise EegdlError(f"--vary {key} needs two values or more, as in --vary align.mode=none,online.")
    if key == "model":
        raise EegdlError("To compare models, give several: --model default,csp-lda.")
    if key == "seed":
        raise EegdlError("To repeat a run with several seeds, give --seeds N.")
    if is_under(key, "evaluation") or any(is_under(key, each) or is_under(each, key) for each in shared_keys(first)):
        raise EegdlError(
            f"--vary cannot change {key}: compared models meet the same trials and splits. Make a run for each value, "
            "and join them with `eegdl table`."
        )
    if any(value in values[:place] for place, value in enumerate(values)):
        raise EegdlError(f"--vary {key} has the same value twice.")


def _labels(key: str, values: Sequence[Any]) -> list[str]:
    """Return each value's part of a model's name. Values that read the same, as two objects may, are numbered."""
    texts = [_as_text(value) for value in values]
    if len(set(texts)) < len(texts):
        texts = [f"{text}-{number}" for number, text in enumerate(texts, 1)]
    return [f"{key}={text}" for text in texts]


def _has_section(request: Request, key: str) -> bool:
    """Return False for a key within a voter that the model lacks."""
    section, *path = key.split(".")
    return section != "voters" or len(path) < 2 or path[0] in request.config.voters


def with_variants(requests: Sequence[Request], vary: Mapping[str, Sequence[Any]]) -> list[Request]:
    """Return each model with each combination of the values, named as in `default align.mode=none`."""
    for key, values in vary.items():
        _check(key, values, requests[0])
        if any(key in request.given for request in requests):
            warn(f"{key} is both set and varied, so only the values of --vary count.")
    variants = []
    for request in requests:
        # A key that no model takes is left to be refused as any setting is.
        keys = [key for key in vary if _has_section(request, key) or not any(_has_section(r, key) for r in requests)]
        for key in [key for key in vary if key not in keys]:
            warn(f"{request.config.model} has no such voter, so --vary {key} leaves it as it is.")
        choices = [list(zip(_labels(key, vary[key]), vary[key], strict=True)) for key in keys]
        for combination in product(*choices):
            variant = request.with_settings({key: value for key, (_, value) in zip(keys, combination, strict=True)})
            name = " ".join([variant.config.model, *(label for label, _ in combination)])
            variants.append(variant.with_config(variant.config.replacing(model=name)))
            if len(variants) > _MOST_MODELS:
                raise EegdlError(f"--vary gives over {_MOST_MODELS} models. To search among so many, use tune.")
    return variants
