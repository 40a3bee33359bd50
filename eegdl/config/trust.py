"""Finds the code that a config names, and refuses or bars it when the config is not the user's own or trusted."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from eegdl.config.schema import Config, Protocol, Tuning
from eegdl.errors import EegdlError, listing
from eegdl.usercode import UNTRUSTED, anchored, is_code, without_mark

_TRAINING_KEYS_WITH_CODE = ("loss", "optimizer", "schedule", "augmentations", "logger")


def _renamed(value: Any, rename: Callable[[str], str]) -> Any:
    """Apply `rename` to the code in `value`: a name, a `Named` as a dict, or a list of either."""
    if isinstance(value, list):
        return [_renamed(item, rename) for item in value]
    if isinstance(value, dict):
        return value | {"name": _renamed(value.get("name"), rename)}
    if isinstance(value, str) and is_code(value):
        return rename(value)
    return value


def rename_training_code(config: Config, rename: Callable[[str], str]) -> Config:
    """Return the config with `rename` applied to the name of each piece of code that only training runs."""
    tree = config.model_dump(mode="json")
    voter_sections = [voter.get("training", {}) for voter in tree["voters"].values()]
    for training in [tree["training"], *voter_sections]:
        for key in _TRAINING_KEYS_WITH_CODE:
            if key in training:
                training[key] = _renamed(training[key], rename)
    return Config.model_validate(tree)


def _code_to_train(config: Config) -> list[str]:
    """Return the names that `rename_training_code` would rename."""
    names = []

    def note(name: str) -> str:
        names.append(name)
        return name

    rename_training_code(config, note)
    return names


def code_to_predict(config: Config) -> Iterator[str]:
    """Yield the names of the code that prediction runs.

    A scikit-learn voter counts whatever it is named: its archive may hold any type, which loading imports.
    """
    for voter in config.voters.values():
        if voter.kind == "sklearn":
            yield voter.estimator
        elif voter.kind == "network" and is_code(voter.module):
            yield voter.module


def code_in_space(entry: Any) -> Iterator[str]:
    """Yield the names of the code in a search space, or in any entry of one."""
    if isinstance(entry, dict):
        entry = list(entry.values())
    if isinstance(entry, list):
        for item in entry:
            yield from code_in_space(item)
    elif isinstance(entry, str) and is_code(entry):
        yield anchored(entry)


def all_code(config: Config) -> Iterator[str]:
    """Yield the names of all code that the config, its search space and its rivals name."""
    yield from [*code_to_predict(config), *_code_to_train(config)]
    yield from code_in_space(config.tuning.space)
    for rival in config.evaluation.rivals:
        yield from all_code(Config.model_validate(rival))


def refuse_untrusted(code: Iterable[str], source: object) -> None:
    """Raise if there is any `code`. source: the file that names it."""
    names = list(dict.fromkeys(map(without_mark, code)))
    if names:
        raise EegdlError(
            f"{source} names the code {listing(names)}, and importing that runs it. If you trust it, add --trust, or "
            "in Python trust=True. An ONNX export needs no code."
        )


def from_model_file(config: Config, source: object, trust: bool) -> Config:
    """Return a model file's config as it may be used, without its evaluation and tuning.

    Without `trust`, code that prediction needs is refused, and code that only training would run is barred.
    """
    if not trust:
        refuse_untrusted(code_to_predict(config), source)
    config = config.replacing(evaluation=Protocol(), tuning=Tuning())
    prefix = "" if trust else UNTRUSTED
    return rename_training_code(config, lambda name: prefix + name.removeprefix(UNTRUSTED))
