"""Makes the config that a model file holds: one from which another process can build the same networks."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch

from eegdl import usercode
from eegdl.config.catalog import with_settings
from eegdl.config.schema import Config
from eegdl.config.trust import rename_training_code
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError
from eegdl.voters.modules import SHAPE_ARGUMENTS, build_networks
from eegdl.voters.network import NetworkVoter


def _options_of(instance: torch.nn.Module) -> dict[str, Any]:
    """Return those of the constructor's arguments that the instance keeps as attributes, and that JSON can hold."""
    options = {}
    for name in set(usercode.arguments_of(type(instance))) - set(SHAPE_ARGUMENTS):
        try:
            options[name] = json.loads(json.dumps(getattr(instance, name)))
        except (AttributeError, TypeError, ValueError):
            continue
    return options


@torch.no_grad()
def _rebuilding_options(voter: NetworkVoter, instance: torch.nn.Module) -> dict[str, Any]:
    """Return options with which the instance's class gives the same network again, as an instance is never pickled.

    The instance's attributes are tried, and then no options. With the trained weights, the outputs must agree.
    """
    spec = voter.trunk_spec
    copies = voter.settings.copies
    name = usercode.name_of(type(instance))
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4, copies, len(spec.channels), spec.n_samples, generator=generator)
    trunk = voter.trunk.eval()
    device = next(trunk.parameters()).device
    expected = trunk(x.to(device)).cpu()
    for options in (_options_of(instance), {}):
        try:
            with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rebuilt = build_networks(name, options, spec, copies, seed=0)
                rebuilt.load_state_dict({key: value.cpu() for key, value in trunk.state_dict().items()})
            if torch.allclose(rebuilt.eval()(x), expected, atol=1e-3):
                return options
        except (EegdlError, RuntimeError):
            continue
    raise EegdlError(
        f"This {type(instance).__name__} was given as an instance, and its class alone does not build it again; eegdl "
        "never pickles one. Give a class or function, with its arguments in the setting voters.network.options, "
        "or keep this model with eegdl.export."
    )


def _portable_network(voter: NetworkVoter, source: object) -> dict[str, Any]:
    """Return the changes to a network's settings. source: the object that its `module` names, if it was given one."""
    settings = voter.settings
    options = settings.options
    if isinstance(source, torch.nn.Module):
        options = _rebuilding_options(voter, source)
    # The options follow the module, as a new module's name voids them.
    changes = {"module": usercode.without_mark(settings.module), "options": options, "start_from": None}
    if settings.pretrained:
        folder = Path(settings.pretrained.source)
        if folder.is_absolute():
            changes["pretrained.source"] = folder.name  # a model keeps none of the user's paths
    return changes


def portable_config(model: Model) -> Config:
    """Return the model's config, with each object of this process replaced by a name that another can import."""
    changes: dict[str, Any] = {}
    for name, settings in model.config.voters.items():
        voter = model.ensemble.members[name]
        if isinstance(voter, NetworkVoter):
            source = model.user_objects.get(voter.settings.module)
            for key, value in _portable_network(voter, source).items():
                changes[f"voters.{name}.{key}"] = value
        elif settings.kind == "sklearn":
            changes[f"voters.{name}.estimator"] = usercode.without_mark(settings.estimator)
            changes[f"voters.{name}.options"] = settings.options
    return rename_training_code(with_settings(model.config, changes), usercode.without_mark)
