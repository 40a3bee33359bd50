"""Copies and pickles networks that the user has built, also those of which torch refuses that."""

import copy
import copyreg
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize


def plain_attributes(network: nn.Module) -> dict[str, Any]:
    """Return the tensors, arrays and numbers that its parts hold and `state_dict` lacks, by their dotted names."""
    attributes = {}
    for prefix, part in network.named_modules():
        state = part.__dict__ | {name: part._buffers[name] for name in part._non_persistent_buffers_set}
        for name, value in state.items():
            if name != "training" and isinstance(value, Tensor | np.ndarray | np.number | int | float):
                attributes[f"{prefix}.{name}".lstrip(".")] = value
    return attributes


def set_plain_attributes(network: nn.Module, attributes: dict[str, Any]) -> None:
    for dotted_name, value in attributes.items():
        prefix, _, name = dotted_name.rpartition(".")
        setattr(network.get_submodule(prefix), name, value)


def _parametrize_anew(layer: nn.Module, plain_class: type[nn.Module], names: list[str]) -> None:
    """Give the layer a class of its own, in which the tensors `names` are computed, as torch does on registering."""
    layer.__class__ = plain_class
    parametrize._inject_new_class(layer)
    for name in names:
        parametrize._inject_property(layer, name)


def _class_and_names(layer: Any) -> tuple[type[nn.Module], list[str]]:
    return parametrize.type_before_parametrizations(layer), list(layer.parametrizations)


def copy_of(network: nn.Module) -> nn.Module:
    """Return a deep copy that shares nothing with `network`.

    `deepcopy` alone refuses a computed weight, as `weight_norm` leaves one. It also lets a parametrized layer share its
    class with the copy, so that an export of one would break the other.
    """
    computed = [value for value in plain_attributes(network).values() if getattr(value, "grad_fn", None)]
    copied = copy.deepcopy(network, {id(tensor): tensor.detach().clone() for tensor in computed})
    for layer in copied.modules():
        if parametrize.is_parametrized(layer):
            _parametrize_anew(layer, *_class_and_names(layer))
    return copied


def _runs_on(network: nn.Module, example: Tensor) -> bool:
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            copy_of(network).eval()(example.clone())
    except Exception:
        return False
    return True


def copy_to_train(network: nn.Module, example: Tensor) -> nn.Module:
    """Return a copy on the CPU. One that is wholly in float64 becomes float32, unless it converts its input itself.

    example: a batch that it will get.
    """
    copied = copy_of(network).cpu()
    dtypes = {weight.dtype for weight in copied.parameters()}
    if dtypes != {torch.float64} or _runs_on(copied, example):
        return copied
    tensors = {name: value for name, value in plain_attributes(copied).items() if isinstance(value, Tensor)}
    in_float32 = {name: tensor.float() for name, tensor in tensors.items() if tensor.dtype == torch.float64}
    set_plain_attributes(copied, in_float32)
    return copied.float()


def empty_parametrized(plain_class: type[nn.Module], names: list[str]) -> nn.Module:
    """Return a layer for a pickle to fill. Pickles name this function, so it must keep its name and its module."""
    layer = plain_class.__new__(plain_class)
    _parametrize_anew(layer, plain_class, names)
    return layer


def _pickled_layer(layer: nn.Module) -> tuple[Any, ...]:
    """Leave out the hook by which `weight_norm` reads its older weights: it is a local function."""
    hooks = layer._load_state_dict_pre_hooks.copy()
    for key, hook in list(hooks.items()):
        if getattr(hook, "__name__", "") == "_weight_norm_compat_hook":
            del hooks[key]
    return empty_parametrized, _class_and_names(layer), vars(layer) | {"_load_state_dict_pre_hooks": hooks}


def allow_pickling(*values: Any) -> None:
    """Let pickle take the parametrized layers, such as EEGNet's, of any networks among these values."""
    for network in values:
        if isinstance(network, nn.Module):
            for layer in filter(parametrize.is_parametrized, network.modules()):
                copyreg.pickle(type(layer), _pickled_layer)
