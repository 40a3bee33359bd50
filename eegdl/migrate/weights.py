"""The tensors of model files, as earlier releases named them."""

import re
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor


def in_todays_names(tensors: dict[str, Tensor], version: int, copies: Mapping[str, int]) -> dict[str, Tensor]:
    """Format 1 numbered the networks within one voter, which had a vote of its own.

    copies: how many each network has, by its name, in the voters' order.
    """
    if version > 1:
        return tensors
    names = list(copies)
    renamed = {}
    for key, tensor in tensors.items():
        key = re.sub(r"^voters\.network\.branches\.(\d)", lambda number: f"voters.{names[int(number[1])]}", key)
        key = re.sub(r"^front\.", "preprocessor.", key)
        renamed[key] = tensor
    inner_vote = renamed.pop("voters.network.vote.weights", None)
    if inner_vote is not None:
        shares = torch.stack([part.sum() for part in inner_vote.split(list(copies.values()))])
        outer_vote = renamed["vote.weights"]
        renamed["vote.weights"] = torch.cat([outer_vote[:-1], outer_vote[-1] * shares])
    return renamed


def without_class_weights(buffers: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Formats 1 and 2 weighed no classifier's classes. buffers: of a new ensemble, in which all count alike."""
    return {name: buffer for name, buffer in buffers if name.endswith(".weighting.weights")}
