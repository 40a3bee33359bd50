"""Choosing a device, and this process's place among several."""

import os

from eegdl.errors import EegdlError
from eegdl.training.settings import Training


def resolve_device(settings: Training) -> str:
    """Return "cuda", "mps" or "cpu", or say that what was asked for is absent."""
    import torch

    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1 << 16}
    device = next(name for name, count in counts.items() if count) if settings.device == "auto" else settings.device
    if counts[device] < settings.devices:
        raise EegdlError(
            f"Asked for {settings.devices} {device} device(s), but torch {torch.__version__} finds {counts[device]}. "
            "Use --device auto or --device cpu, or lower --devices."
        )
    return device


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
