"""Brings the tensors of earlier releases' model files into today's form."""

import re
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor


def in_todays_names(tensors: dict[str, Tensor], version: int, copies: Mapping[str, int]) -> dict[str, Tensor]:
    """Return the tensors under today's names.

    Format 1 numbered the networks within one last voter, which had a vote of its own. Each network's weight is now
    that voter's, times the sum of its copies' weights in the inner vote.

    copies: how many each network has, by its name, in the voters' order.
    """
    if version > 1:
        return tensors
    names = list(copies)
    renamed = {}
    for key, tensor in tensors.items():
        key = re.sub(r"^voters\.network\.branches\.(\d)", lambda match: f"voters.{names[int(match[1])]}", key)
        key = re.sub(r"^front\.", "preprocessor.", key)
        renamed[key] = tensor
    inner_vote = renamed.pop("voters.network.vote.weights", None)
    if inner_vote is not None:
        weights_by_network = inner_vote.split(list(copies.values()))
        shares = torch.stack([weights.sum() for weights in weights_by_network])
        outer_vote = renamed["vote.weights"]
        renamed["vote.weights"] = torch.cat([outer_vote[:-1], outer_vote[-1] * shares])
    return renamed


def default_class_weights(buffers: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Return the class weights that formats 1 and 2 lack, as they weighed no classifier's classes.

    buffers: those of a new ensemble, in which all classes count alike.
    """
    return {name: buffer for name, buffer in buffers if name.endswith(".weighting.weights")}
