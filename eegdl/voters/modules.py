"""The one door for networks: built-in ones, braindecode's and users' own are all built and checked here."""

import copy
import warnings
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from eegdl import usercode
from eegdl.config.voters import BUILT_IN
from eegdl.data.electrodes.positions import channel_info
from eegdl.errors import EegdlError, listing, suggestion, warn
from eegdl.models.braindecode import braindecode_class
from eegdl.models.voting_network import Separate
from eegdl.voters.inputs import InputSpec

SHAPES = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info")


def find_module(name: str) -> Any:
    """A class, a function that returns a module, or an instance."""
    if name.startswith("braindecode:"):
        return braindecode_class(name.partition(":")[2])
    if name not in BUILT_IN and not usercode.is_code(name):
        raise EegdlError(
            f"Unknown network '{name}'. {suggestion(name, [*BUILT_IN, 'braindecode:NAME', 'FILE.py:CLASS'])}"
        )
    return usercode.resolve(BUILT_IN.get(name, name))


def _check(network: Any, name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    name = usercode.without_mark(name)
    described = f"a batch of shape {shape} (trials, channels, samples)"
    if not isinstance(network, nn.Module):
        raise EegdlError(f"{name} gives a {type(network).__name__}, not a torch.nn.Module.")
    try:
        with torch.no_grad():
            logits = network.eval()(torch.linspace(-9, 9e3, torch.Size(shape).numel()).sin().view(shape))
    except Exception as error:
        raise EegdlError(f"{name} fails on {described}: {type(error).__name__}: {error}") from error
    found = f"shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
    if not isinstance(logits, Tensor) or logits.shape != wanted:
        raise EegdlError(f"{name} returns {found} for {described}, but must return logits of shape {wanted}.")
    if not logits.isfinite().all():
        raise EegdlError(f"{name} returns NaN for {described}. Does it need electrodes whose places are known?")


def build_networks(name: str, options: dict[str, Any], spec: InputSpec, copies: int, seed: int) -> nn.Module:
    """Map (trials, copies, rows, samples) to logits (trials, copies, classes). The spec's channels are the rows."""
    rows = len(spec.channels)
    samples = spec.n_samples
    classes = spec.n_classes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = find_module(name)
        offered: dict[str, Any] = {"n_chans": rows, "n_times": samples, "n_outputs": classes, "sfreq": spec.sfreq}
        offered |= {"n_rows": rows, "n_channels": rows, "n_samples": samples, "n_classes": classes}
        if name in BUILT_IN and getattr(source, "grouped", False):
            grouped: nn.Module = usercode.call(source, name, offered | {"voters": copies, "seed": seed}, **options)
            return grouped
        if isinstance(source, nn.Module):
            networks = [copy.deepcopy(source).cpu() for _ in range(copies)]
        else:
            offered |= {"chs_info": channel_info(spec.channels)} if "chs_info" in usercode.arguments_of(source) else {}
            networks = [usercode.call(source, name, offered, **options) for _ in range(copies)]
        for network in networks:
            _check(network, name, (3, rows, samples), (3, classes))
    if name.lower() == "braindecode:eegnet":  # a third faster on a CPU; ATCNet, for one, gets slower
        networks = [network.to(memory_format=torch.channels_last) for network in networks]
    return Separate(networks).train()


def members(trunk: nn.Module) -> list[nn.Module]:
    """The modules as their authors know them."""
    return list(trunk.networks) if isinstance(trunk, Separate) else [trunk]


def freeze(network: nn.Module, patterns: list[str]) -> None:
    """Frozen batch norms also keep their statistics."""
    parts = dict(network.named_parameters()) | dict(network.named_modules())
    for pattern in patterns:
        if not (chosen := [n for n in parts if n and (fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*"))]):
            raise EegdlError(f"freeze: the network has no part '{pattern}'. {suggestion(pattern, filter(None, parts))}")
        for part in (parts[name] for name in chosen):
            part.requires_grad_(False)
            if isinstance(part, nn.modules.batchnorm._BatchNorm):
                part.frozen = True  # type: ignore[assignment]


def _read_weights(path: Path) -> dict[str, Tensor]:
    import safetensors.torch

    if not path.is_file():
        raise EegdlError(f"The weights file {path} does not exist.")
    try:
        with path.open("rb") as handle:
            is_safetensors = handle.read(9)[8:] == b"{"
        state: Any = safetensors.torch.load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
        state = next((state[key] for key in ("state_dict", "model_state_dict", "model") if key in state), state)
        return {name: value for name, value in state.items() if isinstance(value, Tensor)}
    except Exception as error:
        raise EegdlError(
            f"{path} is neither a safetensors file nor a plain state dict, and eegdl unpickles nothing else. Save it "
            "with torch.save(network.state_dict(), FILE)."
        ) from error


def load_weights(network: nn.Module, path: Path) -> None:
    """Take the tensors that match in name and shape, also from behind a wrapper's prefix, and say which do not."""
    stored = _read_weights(path)
    state = network.state_dict()
    prefixes = {""} | {name[: -len(key)] for name in stored for key in state if name.endswith(f".{key}")}
    prefix = max(sorted(prefixes), key=lambda start: sum(start + key in stored for key in state))
    stored = {name.removeprefix(prefix): value for name, value in stored.items()}
    fitting = {name: value for name, value in stored.items() if name in state and state[name].shape == value.shape}
    misfits = {
        "of another shape": [
            f"{n} {tuple(v.shape)} for {tuple(state[n].shape)}"
            for n, v in stored.items()
            if n in state and n not in fitting
        ],
        "not in the file": [name for name in state if name not in stored],
        "not in the network": [name for name in stored if name not in state],
    }
    told = "; ".join(f"{what}: {listing(names, 6)}" for what, names in misfits.items() if names)
    if not fitting:
        raise EegdlError(f"No tensor of {path} fits the network ({told}).")
    if told:
        warn(f"{len(fitting)} of the network's {len(state)} tensors start from {path}, and the rest afresh ({told}).")
    network.load_state_dict(fitting, strict=False)
