"""Builds and checks every network, whether it is built in, braindecode's or the user's own."""

import copy
import warnings
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.voters import BUILT_IN
from eegdl.data.electrodes.positions import channel_info
from eegdl.errors import EegdlError, suggestion
from eegdl.models.braindecode import braindecode_class
from eegdl.models.voting_network import Separate
from eegdl.shortage import raise_if_shortage
from eegdl.voters.inputs import InputSpec

SHAPE_ARGUMENTS = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info")  # by braindecode's names
_PROBE_TRIALS = 3


def find_module(name: str) -> Any:
    """Return what a network's name stands for: a class, a function that returns a module, or an instance."""
    if name.startswith("braindecode:"):
        return braindecode_class(name.removeprefix("braindecode:"))
    if name not in BUILT_IN and not usercode.is_code(name):
        hint = suggestion(name, [*BUILT_IN, "braindecode:NAME", "FILE.py:CLASS"])
        raise EegdlError(f"Unknown network '{name}'. {hint}")
    return usercode.resolve(BUILT_IN.get(name, name))


def probe_batch(shape: tuple[int, ...]) -> Tensor:
    """Return a made-up signal between -1 and 1 to try a network on. It draws no random numbers."""
    phases = torch.linspace(-9, 9e3, torch.Size(shape).numel())
    return phases.sin().view(shape)


def _check_network(network: Any, name: str, spec: InputSpec) -> None:
    """Raise unless `network` is a module that maps (trials, channels, samples) to finite logits (trials, classes)."""
    name = usercode.without_mark(name)
    input_shape = (_PROBE_TRIALS, len(spec.channels), spec.n_samples)
    logits_shape = (_PROBE_TRIALS, spec.n_classes)
    batch = f"a batch of shape {input_shape} (trials, channels, samples)"
    if not isinstance(network, nn.Module):
        raise EegdlError(f"{name} gives a {type(network).__name__}, not a torch.nn.Module.")
    try:
        with torch.no_grad():
            logits = network.eval()(probe_batch(input_shape))
    except Exception as error:
        raise_if_shortage(error, f"trying {name}")
        raise EegdlError(f"{name} fails on {batch}: {type(error).__name__}: {error}") from error

    requirement = f"must return logits of shape {logits_shape}"
    if not isinstance(logits, Tensor):
        raise EegdlError(f"{name} returns a {type(logits).__name__} for {batch}, but {requirement}.")
    if logits.shape != logits_shape:
        raise EegdlError(f"{name} returns shape {tuple(logits.shape)} for {batch}, but {requirement}.")
    if not logits.isfinite().all():
        raise EegdlError(f"{name} returns NaN for {batch}. Does it need electrodes whose places are known?")


def _offered_arguments(spec: InputSpec) -> dict[str, Any]:
    """Return the input's shape under every name by which a constructor may ask for it."""
    n_rows = len(spec.channels)
    return {
        "n_chans": n_rows,
        "n_times": spec.n_samples,
        "n_outputs": spec.n_classes,
        "sfreq": spec.sfreq,
        "n_rows": n_rows,
        "n_channels": n_rows,
        "n_samples": spec.n_samples,
        "n_classes": spec.n_classes,
    }


def build_networks(name: str, options: dict[str, Any], spec: InputSpec, copies: int, seed: int) -> nn.Module:
    """Return one module that maps (trials, copies, rows, samples) to logits (trials, copies, classes).

    The spec's channels are the rows. A built-in network that is `grouped` holds all copies itself; any other is built
    once for each copy.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = find_module(name)
        offered = _offered_arguments(spec)
        if name in BUILT_IN and getattr(source, "grouped", False):
            grouped: nn.Module = usercode.call(source, name, offered | {"voters": copies, "seed": seed}, **options)
            return grouped
        if isinstance(source, nn.Module):
            networks = [copy.deepcopy(source).cpu() for _ in range(copies)]
        else:
            if "chs_info" in usercode.arguments_of(source):
                offered["chs_info"] = channel_info(spec.channels)
            networks = [usercode.call(source, name, offered, **options) for _ in range(copies)]
        for network in networks:
            _check_network(network, name, spec)
    if name.lower() == "braindecode:eegnet":  # a third faster on a CPU; ATCNet, for one, gets slower
        networks = [network.to(memory_format=torch.channels_last) for network in networks]
    return Separate(networks).train()


def networks_in(trunk: nn.Module) -> list[nn.Module]:
    """Return the networks in what `build_networks` gave, whose parts have the names that their authors gave them."""
    if isinstance(trunk, Separate):
        return list(trunk.networks)
    return [trunk]


def freeze(network: nn.Module, patterns: list[str]) -> None:
    """Keep the parameters and modules whose names match a pattern from being trained.

    Frozen batch norms also keep their statistics.
    """
    components = dict(network.named_parameters()) | dict(network.named_modules())
    names = [name for name in components if name]  # the network itself is named ""
    for pattern in patterns:
        matches = [name for name in names if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")]
        if not matches:
            raise EegdlError(f"freeze: the network has no part '{pattern}'. {suggestion(pattern, names)}")
        for name in matches:
            component = components[name]
            component.requires_grad_(False)
            if isinstance(component, nn.modules.batchnorm._BatchNorm):
                component.frozen = True  # type: ignore[assignment]
