"""Make a seed repeat on a GPU, while the caller's generators stay as they were."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def _deterministic_cudnn() -> Iterator[None]:
    """Make cuDNN repeat its results, for a while.

    Some of its algorithms sum in a varying order, and its benchmark mode chooses among them by the clock.
    """
    cudnn = torch.backends.cudnn
    was_deterministic = cudnn.deterministic
    was_benchmarking = cudnn.benchmark
    cudnn.deterministic = True
    cudnn.benchmark = False
    try:
        yield
    finally:
        cudnn.deterministic = was_deterministic
        cudnn.benchmark = was_benchmarking


@contextmanager
def repeatable_on(device: torch.device) -> Iterator[None]:
    """Make `device` the current one of its kind, and afterwards put back that choice and its generator's state."""
    backend = getattr(torch, device.type, None)
    with ExitStack() as stack:
        if device.type == "cuda":
            stack.enter_context(_deterministic_cudnn())
        if backend is not None and hasattr(backend, "device"):
            stack.enter_context(backend.device(device))
        if backend is not None and hasattr(backend, "get_rng_state"):
            callers_state = backend.get_rng_state(device)
            stack.callback(backend.set_rng_state, callers_state, device)
        yield


@contextmanager
def keeping_python_and_numpy() -> Iterator[None]:
    """Put back the state of Python's and of NumPy's global generator afterwards."""
    of_python, of_numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)


def seed_python_and_numpy(seed: int) -> None:
    """Seed them within `keeping_python_and_numpy`. A user's training step may draw from either."""
    random.seed(seed)
    np.random.seed(seed % 2**32)


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed the host and `device`, within `repeatable_on(device)`. `torch.manual_seed` would seed every GPU."""
    torch.default_generator.manual_seed(seed)
    backend = getattr(torch, device.type, None)
    seed_device = getattr(backend, "manual_seed", None) or getattr(backend, "manual_seed_all", None)
    if seed_device is not None:
        seed_device(seed)
