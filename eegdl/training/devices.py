"""Choose a device, tell its memory and its faults, and find this process's place among several."""

import functools
import os
from typing import TYPE_CHECKING

from eegdl.config.training import Training
from eegdl.errors import EegdlError, warn
from eegdl.shortage import is_out_of_memory

if TYPE_CHECKING:
    import torch

_ASSUMED_MEMORY = 8 << 30  # in bytes, of a device that does not tell
_CPU_DEVICES = 1 << 16  # any number of processes may share the CPU
_FLOAT32_BYTES = 4
# In torch's plain RuntimeErrors. cuSOLVER's are left out, as NaN in a matrix causes them too.
_DEVICE_FAULTS = ("CUDA error", "CUDA driver", "NVIDIA driver", "cuDNN error", "cuFFT error", "HIP error")


def _count_devices(device_type: str) -> int:
    import torch

    if device_type == "cpu":
        return _CPU_DEVICES
    if device_type == "mps":
        return int(torch.backends.mps.is_available())
    backend = getattr(torch, device_type, None)
    if backend is None or not hasattr(backend, "device_count"):
        return 0
    return int(backend.device_count())


def _local_rank() -> int:
    """Return this process's number on its machine, under torchrun, Lightning or srun."""
    return int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)


@functools.cache
def _can_compute(device_type: str, index: int) -> bool:
    """Try an operation, and warn if it fails. torch also counts cards that its build or the driver cannot use."""
    import torch

    try:
        torch.ones(2, device=torch.device(device_type, index)).sum().item()
    except Exception as error:  # torch raises several types here
        first_line, _, _ = str(error).strip().partition("\n")
        reason = first_line.rstrip(".")
        warn(
            f"The device {device_type}:{index} is not used, as torch {torch.__version__} cannot compute on it: "
            f"{reason}. Check that the driver and this build of torch suit the card. --device cpu avoids this warning."
        )
        return False
    return True


def _best_device_type(count: int) -> str:
    """Return what `auto` means. Each process of a DDP job tries its own device, to take no memory on the others."""
    for device_type in ("cuda", "mps"):
        n_available = _count_devices(device_type)
        if n_available == 0:
            continue
        index = _local_rank() % min(count, n_available)
        if _can_compute(device_type, index):
            return device_type
    return "cpu"


def _absence_message(name: str, device: "torch.device", count: int, n_available: int) -> str:
    import torch

    asked = f"the device {name}"
    if device.index is None:
        asked = f"{count} {device.type} device(s)"
    advice = "Use --device auto or --device cpu"
    if count > 1:
        advice += ", or lower --devices"
    return f"Asked for {asked}, but torch {torch.__version__} finds {n_available}. {advice}."


def find_device(name: str, count: int = 1) -> "torch.device":
    """Return the first of `count` devices, or raise an error that says which is absent."""
    import torch

    try:
        device = torch.device(_best_device_type(count) if name == "auto" else name)
    except (RuntimeError, TypeError):
        raise EegdlError(f"torch knows no device '{name}'. Use --device auto, cpu, cuda, cuda:1, mps or xpu.") from None
    first_index = device.index or 0
    n_available = _count_devices(device.type)
    if first_index + count > n_available:
        raise EegdlError(_absence_message(name, device, count, n_available))
    if device.type == "cpu":
        return torch.device("cpu")
    return torch.device(device.type, first_index)


def resolve_device(settings: Training) -> "torch.device":
    """Return this process's own device."""
    import torch

    first = find_device(settings.device, settings.devices)
    offset = _local_rank() % settings.devices
    if first.type == "cpu":
        return first
    return torch.device(first.type, first.index + offset)


def each_device(settings: Training) -> list[str]:
    """Return the name of each device, for work that is dealt over them."""
    first = find_device(settings.device, settings.devices)
    if settings.devices == 1:
        return [settings.device]
    if first.type == "cpu":
        return ["cpu"] * settings.devices
    return [f"{first.type}:{first.index + offset}" for offset in range(settings.devices)]


def free_memory(device: "torch.device") -> int:
    """Return the free bytes, as far as the device tells. For the CPU, that is half of the machine's memory."""
    import torch

    if device.type == "mps":
        return int(torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory())
    if device.type == "cpu" and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    backend = getattr(torch, device.type, None)
    memory_info = getattr(backend, "mem_get_info", None)
    if memory_info is None:
        return _ASSUMED_MEMORY
    return int(memory_info(device)[0])


def has_room(device: "torch.device", n_values: int) -> bool:
    """Return whether so many float32 values take less than half of the device's free memory."""
    return _FLOAT32_BYTES * n_values < free_memory(device) / 2


def device_error_behind(error: BaseException) -> BaseException | None:
    """Return the fault of a device, or the lack of memory, that is `error` or has caused it."""
    import torch

    if isinstance(error, torch.AcceleratorError) or is_out_of_memory(error):
        return error
    if isinstance(error, RuntimeError) and any(words in str(error) for words in _DEVICE_FAULTS):
        return error
    if error.__cause__ is None:
        return None
    return device_error_behind(error.__cause__)


def launched_rank() -> int:
    """Return this process's number under torchrun, Lightning or srun."""
    rank = os.environ.get("RANK") or os.environ.get("LOCAL_RANK")
    is_interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if rank is None and "SLURM_STEP_ID" in os.environ and not is_interactive:
        rank = os.environ.get("SLURM_PROCID")
    return int(rank or 0)


def is_main_process(settings: Training) -> bool:
    """Return whether this process writes. In a DDP job only one does; on one device, each task is its own job."""
    return settings.devices * settings.nodes == 1 or launched_rank() == 0
