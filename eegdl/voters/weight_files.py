"""Loads a user's file of weights, the setting `start_from`, into a network."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from eegdl.errors import EegdlError, listing, warn
from eegdl.shortage import raise_if_shortage

_WRAPPER_KEYS = ("state_dict", "model_state_dict", "model")  # under which checkpoints hold their weights
_MOST_NAMES_SHOWN = 6


def _is_safetensors(path: Path) -> bool:
    """Return whether it begins as such a file does: with 8 bytes of length, and then JSON."""
    with path.open("rb") as handle:
        return handle.read(9)[8:] == b"{"


def _read_weights(path: Path) -> dict[str, Tensor]:
    import safetensors.torch

    if not path.is_file():
        raise EegdlError(f"The weights file {path} does not exist.")
    try:
        state: Any
        if _is_safetensors(path):
            state = safetensors.torch.load_file(path)
        else:
            state = torch.load(path, "cpu", weights_only=True)
        for key in _WRAPPER_KEYS:
            if key in state:
                state = state[key]
                break
        return {name: value for name, value in state.items() if isinstance(value, Tensor)}
    except Exception as error:
        raise_if_shortage(error, f"reading {path}")
        raise EegdlError(
            f"{path} is neither a safetensors file nor a plain state dict, and eegdl unpickles nothing else. Save it "
            "with torch.save(network.state_dict(), FILE)."
        ) from error


def _wrapper_prefix(stored: dict[str, Tensor], state: dict[str, Tensor]) -> str:
    """Return the prefix, such as "module." or none, behind which `stored` has most of the names in `state`."""
    prefixes = {""}
    for stored_name in stored:
        for name in state:
            if stored_name.endswith(f".{name}"):
                prefixes.add(stored_name.removesuffix(name))

    def count_matches(prefix: str) -> int:
        return sum(prefix + name in stored for name in state)

    return max(sorted(prefixes), key=count_matches)


def _describe_mismatches(stored: dict[str, Tensor], state: dict[str, Tensor]) -> str:
    """Return the tensors in which the file and the network differ, as text. It is empty if they agree."""
    other_shapes = []
    for name, tensor in stored.items():
        if name in state and state[name].shape != tensor.shape:
            other_shapes.append(f"{name} {tuple(tensor.shape)} for {tuple(state[name].shape)}")
    mismatches = {
        "of another shape": other_shapes,
        "not in the file": [name for name in state if name not in stored],
        "not in the network": [name for name in stored if name not in state],
    }
    return "; ".join(f"{kind}: {listing(names, _MOST_NAMES_SHOWN)}" for kind, names in mismatches.items() if names)


def load_weights(network: nn.Module, path: Path) -> None:
    """Take the tensors that match in name and shape, also from behind a wrapper's prefix, and say which do not."""
    stored = _read_weights(path)
    state = network.state_dict()
    prefix = _wrapper_prefix(stored, state)
    stored = {name.removeprefix(prefix): tensor for name, tensor in stored.items()}
    matching = {name: tensor for name, tensor in stored.items() if name in state and state[name].shape == tensor.shape}
    mismatches = _describe_mismatches(stored, state)
    if not matching:
        raise EegdlError(f"No tensor of {path} fits the network ({mismatches}).")
    if mismatches:
        warn(
            f"{len(matching)} of the network's {len(state)} tensors start from {path}, and the rest keep their initial "
            f"values ({mismatches})."
        )
    network.load_state_dict(matching, strict=False)
