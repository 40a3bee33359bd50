"""Choosing a device, and this process's place among several."""

import functools
import os
from typing import TYPE_CHECKING

from eegdl.config.training import Training
from eegdl.errors import EegdlError, warn
from eegdl.training.memory import is_out_of_memory

if TYPE_CHECKING:
    import torch

_UNKNOWN_MEMORY = 8 << 30
# In torch's plain RuntimeErrors. cuSOLVER's are left out, as NaN in a matrix causes them too.
_DEVICE_FAULTS = ("CUDA error", "CUDA driver", "NVIDIA driver", "cuDNN error", "cuFFT error", "HIP error")


def _count(kind: str) -> int:
    import torch

    if kind in ("cpu", "mps"):
        return 1 << 16 if kind == "cpu" else int(torch.backends.mps.is_available())
    return int(getattr(getattr(torch, kind, None), "device_count", int)())


def _local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)


@functools.cache
def _computes(kind: str, index: int) -> bool:
    """Try an operation, and warn if it fails. torch also counts cards that its build or the driver cannot use."""
    import torch

    try:
        torch.ones(2, device=torch.device(kind, index)).sum().item()
    except Exception as error:  # torch raises several types here
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        warn(
            f"The device {kind}:{index} is not used, as torch {torch.__version__} cannot compute on it: {reason}. "
            "Check that the driver and this build of torch suit the card. --device cpu avoids this warning."
        )
        return False
    return True


def _best_kind(count: int) -> str:
    """What `auto` means. Each process of a DDP job tries its own device, so as to take no memory on the others."""
    for kind in ("cuda", "mps"):
        found = _count(kind)
        if found and _computes(kind, _local_rank() % min(count, found)):
            return kind
    return "cpu"


def find_device(name: str, count: int = 1) -> "torch.device":
    """The first of `count` devices, or an error that says which is absent."""
    import torch

    try:
        device = torch.device(_best_kind(count) if name == "auto" else name)
    except (RuntimeError, TypeError):
        raise EegdlError(f"torch knows no device '{name}'. Use --device auto, cpu, cuda, cuda:1, mps or xpu.") from None
    if (found := _count(device.type)) < (device.index or 0) + count:
        or_fewer = ", or lower --devices" if count > 1 else ""
        asked = f"{count} {device.type} device(s)" if device.index is None else f"the device {name}"
        raise EegdlError(
            f"Asked for {asked}, but torch {torch.__version__} finds {found}. Use --device auto or --device cpu"
            f"{or_fewer}."
        )
    return torch.device("cpu") if device.type == "cpu" else torch.device(device.type, device.index or 0)


def resolve_device(settings: Training) -> "torch.device":
    """This process's own device."""
    first = find_device(settings.device, settings.devices)
    local = _local_rank() % settings.devices
    return first if first.type == "cpu" else type(first)(first.type, first.index + local)


def each_device(settings: Training) -> list[str]:
    """For work that is dealt over the devices: the name of each."""
    first = find_device(settings.device, settings.devices)
    if settings.devices == 1:
        return [settings.device]
    return [first.type if first.type == "cpu" else f"{first.type}:{first.index + i}" for i in range(settings.devices)]


def free_memory(device: "torch.device") -> int:
    """In bytes, as far as the device tells."""
    import torch

    if device.type == "mps":
        return int(torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory())
    if device.type == "cpu" and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    ask = getattr(getattr(torch, device.type, None), "mem_get_info", None)
    return int(ask(device)[0]) if ask else _UNKNOWN_MEMORY


def has_room(device: "torch.device", n_values: int) -> bool:
    return 4 * n_values < free_memory(device) / 2


def device_error_behind(error: BaseException) -> BaseException | None:
    """Return the fault of a device, or the lack of memory, that is `error` or has caused it."""
    import torch

    if isinstance(error, torch.AcceleratorError) or is_out_of_memory(error):
        return error
    if isinstance(error, RuntimeError) and any(words in str(error) for words in _DEVICE_FAULTS):
        return error
    return None if error.__cause__ is None else device_error_behind(error.__cause__)


def launched_rank() -> int:
    """This process's number under torchrun, Lightning or srun."""
    rank = os.environ.get("RANK") or os.environ.get("LOCAL_RANK")
    interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if rank is None and "SLURM_STEP_ID" in os.environ and not interactive:
        rank = os.environ.get("SLURM_PROCID")
    return int(rank or 0)


def is_main_process(settings: Training) -> bool:
    """False in every process of a DDP job but the one that writes. On one device, each task is a job of its own."""
    return settings.devices * settings.nodes == 1 or launched_rank() == 0
