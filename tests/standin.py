"""A second torch device, "standin", for machines without a GPU. Importing this registers it.

It computes on the CPU. Like Apple's GPUs it has no float64, refuses the host's tensors, and is closed to NumPy. It says
nothing about time, or about a real device's kernels.
"""

from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("standin")
torch.__future__.set_swap_module_params_on_conversion(True)
_TRANSFERS = {aten._to_copy, aten.copy_, aten._copy_from}
_MAY_MIX = _TRANSFERS | {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}  # as on CUDA
_BLOCKING = {aten._local_scalar_dense, aten.nonzero, aten._unique2, aten.equal, aten.bincount, aten._linalg_eigh}


class StandIn(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"The stand-in has no {values.dtype}.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=torch.device("standin", 0), **layout)
        tensor.host = values
        return tensor

    def __repr__(self):
        return f"standin({self.host})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        foreign = [x for x in _tensors((args, kwargs)) if not isinstance(x, cls) and x.dim()]
        if foreign and op.overloadpacket not in _MAY_MIX:
            raise RuntimeError(f"{op} got tensors on the stand-in and on {foreign[0].device}.")
        result = _compute(op, *tree_map(_on_host, (args, kwargs)))
        if _goes_home(op, args, kwargs):
            return result
        return return_and_correct_aliasing(
            op, args, kwargs, tree_map(lambda x: cls(x) if torch.is_tensor(x) else x, result)
        )


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if torch.is_tensor(leaf)]


def _on_host(value):
    return torch.device("cpu") if isinstance(value, torch.device) else getattr(value, "host", value)


def _compute(op, args, kwargs):
    if op is aten.convolution_backward_overrideable.default:
        return aten.convolution_backward(*args[:3], [args[0].shape[1]], *args[3:])
    return aten.convolution(*args) if op is aten.convolution_overrideable.default else op(*args, **kwargs)


def _goes_home(op, args, kwargs):
    if op is aten.copy_.default:
        return not isinstance(args[0], StandIn)
    return getattr(kwargs.get("device"), "type", None) == "cpu"


def _made_on_host(op):
    def make(*args, **kwargs):
        with _disable_current_modes():
            return StandIn(op(*args, **kwargs | {"device": "cpu", "pin_memory": False}))

    return make


def _copy_from(source, target, non_blocking=False):
    _on_host(target).copy_(_on_host(source))
    return target


_LIBRARY = torch.library.Library("aten", "IMPL")
_LIBRARY.impl("_copy_from", _copy_from, "PrivateUse1")
for _op in (aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m, aten.arange.default):
    _LIBRARY.impl(_op, _made_on_host(_op), "PrivateUse1")
for _op in (aten.arange.start, aten.arange.start_step):
    _LIBRARY.impl(_op, _made_on_host(_op), "PrivateUse1")


@dataclass
class Ledger:
    """The bytes that torch's operations touch on each side; on the device also their number, and the host's waits."""

    there: int = 0
    here: int = 0
    launches: int = 0
    waits: int = 0
    unawaited_copies: int = 0  # those with `non_blocking`
    most_trials: int = 0  # the longest first axis among its tensors of four axes

    @property
    def share(self):
        return self.there / (self.there + self.here)


class _Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ledger = Ledger()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result, ledger, name = op(*args, **kwargs or {}), self.ledger, op.overloadpacket
        tensors = _tensors((args, result))
        there = [x for x in tensors if isinstance(x, StandIn)]
        ledger.waits += bool(there) and (name in _BLOCKING or _goes_home(op, args, kwargs or {}))
        ledger.unawaited_copies += bool((kwargs or {}).get("non_blocking"))
        ledger.most_trials = max([ledger.most_trials, *(len(x) for x in there if x.dim() == 4 and x.shape[-1] > 150)])
        if not (op.is_view or name in _TRANSFERS or "empty" in name.__name__):
            size = sum(x.numel() * x.element_size() for x in tensors)
            ledger.there, ledger.here = ledger.there + size * bool(there), ledger.here + size * (not there)
            ledger.launches += bool(there)
        return result


@contextmanager
def counting():
    with _Counter() as counter:
        yield counter.ledger
