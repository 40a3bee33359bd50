"""The code that a config names, and the trust that it needs when the config is not the user's own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from eegdl.config.schema import Config, Protocol, Tuning
from eegdl.errors import EegdlError, listing
from eegdl.usercode import UNTRUSTED, anchored, is_code, without_mark

_FOR_TRAINING = ("loss", "optimizer", "schedule", "augmentations", "logger")


def _renamed(value: Any, rename: Callable[[str], str]) -> Any:
    """A name, a `Named` as a dict, or a list of either."""
    if isinstance(value, list):
        return [_renamed(item, rename) for item in value]
    if isinstance(value, dict):
        return value | {"name": _renamed(value.get("name"), rename)}
    return rename(value) if isinstance(value, str) and is_code(value) else value


def rename_training_code(config: Config, rename: Callable[[str], str]) -> Config:
    tree = config.model_dump(mode="json")
    for training in (tree["training"], *(voter.get("training", {}) for voter in tree["voters"].values())):
        training |= {key: _renamed(training[key], rename) for key in _FOR_TRAINING if key in training}
    return Config.model_validate(tree)


def code_to_predict(config: Config) -> Iterator[str]:
    """A scikit-learn voter counts whatever it is named: its archive may hold any type, which loading imports."""
    for voter in config.voters.values():
        if voter.kind == "sklearn":
            yield voter.estimator
        elif voter.kind == "network" and is_code(voter.module):
            yield voter.module


def code_in_space(entry: Any) -> Iterator[str]:
    if isinstance(entry, dict):
        entry = list(entry.values())
    if isinstance(entry, list):
        for item in entry:
            yield from code_in_space(item)
    elif isinstance(entry, str) and is_code(entry):
        yield anchored(entry)


def all_code(config: Config) -> Iterator[str]:
    found = list(code_to_predict(config))
    rename_training_code(config, lambda name: found.append(name) or name)  # type: ignore[func-returns-value]
    yield from found
    yield from code_in_space(config.tuning.space)
    for rival in config.evaluation.rivals:
        yield from all_code(Config.model_validate(rival))


def refuse_untrusted(code: Iterable[str], source: object) -> None:
    if names := list(dict.fromkeys(map(without_mark, code))):
        raise EegdlError(
            f"{source} names the code {listing(names)}, and importing that runs it. If you trust it, add --trust, or "
            "in Python trust=True. An ONNX export needs no code."
        )


def from_model_file(config: Config, source: object, trust: bool) -> Config:
    """Without `trust`, refuse code that prediction needs, and bar code that only training would."""
    refuse_untrusted(() if trust else code_to_predict(config), source)
    config = config.replacing(evaluation=Protocol(), tuning=Tuning())
    mark = "" if trust else UNTRUSTED
    return rename_training_code(config, lambda name: mark + name.removeprefix(UNTRUSTED))
