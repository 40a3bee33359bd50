"""Makes the config that a model file holds: one from which another process can build the same networks."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from eegdl import usercode
from eegdl.config.base import without_numpy
from eegdl.config.catalog import with_settings
from eegdl.config.schema import Config
from eegdl.config.trust import rename_training_code
from eegdl.decoder.ensemble import Ensemble
from eegdl.errors import EegdlError, quietly
from eegdl.training.arithmetic import without_tf32
from eegdl.voters.modules import SHAPE_ARGUMENTS, build_networks
from eegdl.voters.network import NetworkVoter

_PROBE_TRIALS = 4


class UnsavableError(EegdlError):
    """A model's file would not open, or would answer otherwise than the model."""


@without_tf32()
@torch.no_grad()
def answer_alike(voter: NetworkVoter, other_trunk: torch.nn.Module) -> bool:
    """Return whether the voter's trunk and another give the same logits for noise, from the same random state."""
    spec = voter.trunk_spec
    shape = (_PROBE_TRIALS, voter.settings.copies, len(spec.channels), spec.n_samples)
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    device = next(voter.parameters(), x).device
    logits = []
    for trunk in (voter.trunk, other_trunk.to(device)):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            logits.append(trunk.eval()(x.to(device, copy=True)))
    return torch.allclose(logits[0], logits[1], rtol=1e-4, atol=1e-4, equal_nan=True)


def _as_in_json(value: Any) -> Any:
    return json.loads(json.dumps(without_numpy(value)))


def _options_of(instance: torch.nn.Module) -> dict[str, Any]:
    """Return those of the constructor's arguments that the instance keeps, and that JSON can hold.

    They are its attributes, or Lightning's `hparams`.
    """
    options = {}
    hparams = getattr(instance, "hparams", {})
    for name in set(usercode.arguments_of(type(instance))) - set(SHAPE_ARGUMENTS):
        try:
            options[name] = _as_in_json(hparams[name] if name in hparams else getattr(instance, name))
        except (AttributeError, TypeError, ValueError):
            continue
    return options


def _rebuilding_options(voter: NetworkVoter, instance: torch.nn.Module) -> dict[str, Any]:
    """Return options with which the instance's class gives the same network again, as an instance is never pickled.

    The instance's attributes are tried, and then no options. With the trained weights, the outputs must agree.
    """
    name = usercode.name_of(type(instance))
    for options in (_options_of(instance), {}):
        try:
            with torch.random.fork_rng(devices=[]), quietly():
                rebuilt = build_networks(name, options, voter.trunk_spec, voter.settings.copies, seed=0)
                rebuilt.load_state_dict({key: value.cpu() for key, value in voter.trunk.state_dict().items()})
                if answer_alike(voter, rebuilt):
                    return options
        except (EegdlError, RuntimeError):
            continue
    raise UnsavableError(
        f"This {type(instance).__name__} was given as an instance, and its class alone does not build it again; eegdl "
        "never pickles one. Give a class or function, with its arguments in the setting voters.network.options, "
        "or keep this model with eegdl.export."
    )


def _named_without_objects(name: str, options: dict[str, Any], source: object) -> tuple[str, dict[str, Any]]:
    """Return the name and options for a file. Of a `functools.partial`, they are its function's and its keywords."""
    if not isinstance(source, functools.partial):
        return usercode.without_mark(name), options
    function_name = usercode.without_mark(usercode.name_of(source.func))
    try:
        keywords = _as_in_json(source.keywords)
    except (TypeError, ValueError):
        keywords = None
    if source.args or keywords is None:
        raise UnsavableError(
            f"A model file cannot hold this functools.partial of {function_name}. Its arguments must be keywords with "
            "numbers, text, lists or dicts. Otherwise, write a function that builds it, and give that."
        )
    keywords = {key: value for key, value in keywords.items() if key not in SHAPE_ARGUMENTS}  # eegdl passes those
    return function_name, keywords | options


def _portable_network(voter: NetworkVoter, source: object) -> dict[str, Any]:
    """Return the changes to a network's settings. source: the object that its `module` names, if it was given one."""
    settings = voter.settings
    module, options = _named_without_objects(settings.module, settings.options, source)
    if isinstance(source, torch.nn.Module):
        options = _rebuilding_options(voter, source)
    # The options follow the module, as a new module's name voids them.
    changes = {"module": module, "options": options, "start_from": None}
    if settings.pretrained:
        folder = Path(settings.pretrained.source)
        if folder.is_absolute():
            changes["pretrained.source"] = folder.name  # a model keeps none of the user's paths
    return changes


def portable_config(config: Config, ensemble: Ensemble, user_objects: Mapping[str, Any]) -> Config:
    """Return a model's config, with each object of this process replaced by a name that another can import."""
    changes: dict[str, Any] = {}
    for name, settings in config.voters.items():
        voter = ensemble.members[name]
        if isinstance(voter, NetworkVoter):
            source = user_objects.get(voter.settings.module)
            for key, value in _portable_network(voter, source).items():
                changes[f"voters.{name}.{key}"] = value
        elif settings.kind == "sklearn":
            source = user_objects.get(settings.estimator)
            estimator, options = _named_without_objects(settings.estimator, settings.options, source)
            changes[f"voters.{name}.estimator"] = estimator
            changes[f"voters.{name}.options"] = options
    return rename_training_code(with_settings(config, changes), usercode.without_mark)
