"""The config that a model file holds: one from which another process can build the same networks."""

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
from eegdl.voters.modules import SHAPES, build_networks
from eegdl.voters.network import NetworkVoter


def _options_of(instance: torch.nn.Module) -> dict[str, Any]:
    """The constructor's arguments that it keeps as plain attributes."""
    found = {}
    for name in set(usercode.arguments_of(type(instance))) - set(SHAPES):
        try:
            found[name] = json.loads(json.dumps(getattr(instance, name)))
        except (AttributeError, TypeError, ValueError):
            continue
    return found


@torch.no_grad()
def _rebuilding_options(voter: NetworkVoter, instance: torch.nn.Module) -> dict[str, Any]:
    """An instance is never pickled, so its class must give the same network again."""
    spec = voter.own_spec
    copies = voter.settings.copies
    name = usercode.name_of(type(instance))
    x = torch.randn(4, copies, len(spec.channels), spec.n_samples, generator=torch.Generator().manual_seed(0))
    expected = voter.trunk.eval()(x.to(next(voter.trunk.parameters()).device)).cpu()
    for options in (_options_of(instance), {}):
        try:
            with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rebuilt = build_networks(name, options, spec, copies, 0)
                rebuilt.load_state_dict({key: value.cpu() for key, value in voter.trunk.state_dict().items()})
            if torch.allclose(rebuilt.eval()(x), expected, atol=1e-3):
                return options
        except (EegdlError, RuntimeError):
            continue
    raise EegdlError(
        f"This {type(instance).__name__} was given as an instance, and its class alone does not build it again; eegdl "
        "never pickles one. Give a class or function, with its arguments in the setting voters.network.options, "
        "or keep this model with eegdl.export."
    )


def portable_config(model: Model) -> Config:
    changes: dict[str, Any] = {}
    for name, settings in model.config.voters.items():
        voter = model.ensemble.members[name]
        if isinstance(voter, NetworkVoter):
            source = model.given.get(voter.settings.module)
            options = voter.settings.options
            changes[f"voters.{name}.module"] = usercode.without_mark(voter.settings.module)
            changes[f"voters.{name}.options"] = (
                _rebuilding_options(voter, source) if isinstance(source, torch.nn.Module) else options
            )
            changes[f"voters.{name}.start_from"] = None
            if voter.settings.pretrained and (folder := Path(voter.settings.pretrained.source)).is_absolute():
                changes[f"voters.{name}.pretrained.source"] = folder.name  # a model keeps none of the user's paths
        elif settings.kind == "sklearn":
            changes[f"voters.{name}.estimator"] = usercode.without_mark(settings.estimator)
            changes[f"voters.{name}.options"] = settings.options
    return rename_training_code(with_settings(model.config, changes), usercode.without_mark)
