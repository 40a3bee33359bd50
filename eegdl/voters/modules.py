"""Builds and checks every network, whether it is built in, braindecode's or the user's own."""

from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from eegdl import usercode
from eegdl.config.voters import BUILT_IN
from eegdl.data.electrodes.positions import channel_info
from eegdl.errors import EegdlError, quietly, suggestion
from eegdl.models.braindecode import braindecode_class, with_advice
from eegdl.models.voting_network import Separate
from eegdl.voters.inputs import InputSpec
from eegdl.voters.instances import copy_to_train
from eegdl.voters.probing import collected_warnings, find_logits, probe, probe_batch

SHAPE_ARGUMENTS = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info")  # by braindecode's names


def find_module(name: str) -> Any:
    """Return what a network's name stands for: a class, a function that returns a module, or an instance."""
    if name.startswith("braindecode:"):
        with quietly():  # what importing braindecode warns of is about no network
            return braindecode_class(name.removeprefix("braindecode:"))
    if name not in BUILT_IN and not usercode.is_code(name):
        hint = suggestion(name, [*BUILT_IN, "braindecode:NAME", "FILE.py:CLASS"])
        raise EegdlError(f"Unknown network '{name}'. {hint}")
    return usercode.resolve(BUILT_IN.get(name, name))


def takes_n_subjects(name: str) -> bool:
    if not usercode.is_code(name):
        return False
    source = find_module(name)
    is_given = isinstance(source, nn.Module) or "n_subjects" in getattr(source, "keywords", ())  # of a partial
    return not is_given and "n_subjects" in usercode.arguments_of(source)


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
        "n_subjects": 2,  # until a fit gives the true number as an option
    }


def build_networks(name: str, options: dict[str, Any], spec: InputSpec, copies: int, seed: int) -> nn.Module:
    """Return one module that maps (trials, copies, rows, samples) to logits (trials, copies, classes).

    The spec's channels are the rows. A built-in network that is `grouped` holds all copies itself; any other is built
    once for each copy. Warnings are kept for `check_networks`, or each fold and each load would repeat them.
    """
    messages: list[str] = []
    with collected_warnings(messages):
        source = find_module(name)
    with collected_warnings(messages):  # anew, as importing MNE sets its log level
        offered = _offered_arguments(spec)
        if not takes_n_subjects(name):
            del offered["n_subjects"]
        if name in BUILT_IN and getattr(source, "grouped", False):
            grouped: nn.Module = usercode.call(source, name, offered | {"voters": copies, "seed": seed}, **options)
            return grouped
        if isinstance(source, nn.Module):
            example = probe_batch((2, len(spec.channels), spec.n_samples))
            networks = [copy_to_train(source, example) for _ in range(copies)]
        else:
            if "chs_info" in usercode.arguments_of(source):
                offered["chs_info"] = channel_info(spec.channels)
            networks = [usercode.call(source, name, offered, **options) for _ in range(copies)]
        places = [find_logits(network, usercode.without_mark(name), spec) for network in networks]
    if name.lower() == "braindecode:eegnet":  # a third faster on a CPU; ATCNet, for one, gets slower
        networks = [network.to(memory_format=torch.channels_last) for network in networks]
    trunk = Separate(networks, spec.n_classes, places[0], usercode.is_code(name), messages)
    return trunk.train()


def check_networks(trunk: nn.Module, name: str, spec: InputSpec) -> list[str]:
    """Probe what `build_networks` gave, unless it is built in. Return what to warn of, its code's own warnings too."""
    if name in BUILT_IN or not isinstance(trunk, Separate):
        return []
    name = usercode.without_mark(name)
    messages = list(trunk.building_warnings)
    with collected_warnings(messages):
        remarks = probe(trunk, name, spec)
    return [f"{name} warns: {with_advice(message)}" for message in dict.fromkeys(messages)] + remarks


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
