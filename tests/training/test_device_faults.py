"""Known faults of GPUs and of Windows, imitated with mocks."""

import pytest
import torch

from eegdl import EegdlError, EegdlWarning
from eegdl.config.training import Training
from eegdl.training import devices


@pytest.fixture
def two_unusable_cards(monkeypatch):
    def fail(*shape, device):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore advice")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch, "ones", fail)
    devices._computes.cache_clear()
    yield
    devices._computes.cache_clear()


def test_auto_passes_over_a_card_that_cannot_compute_and_warns_once(two_unusable_cards):
    with pytest.warns(EegdlWarning, match="cuda:0 is not used.*no kernel image") as caught:
        assert devices.find_device("auto").type == "cpu"
        assert devices.find_device("auto").type == "cpu"
    assert len(caught) == 1
    assert devices.find_device("cuda").type == "cuda"


def test_each_rank_tries_its_own_card(two_unusable_cards, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    with pytest.warns(EegdlWarning, match="cuda:1 is not used"):
        assert devices.resolve_device(Training(devices=2)).type == "cpu"


@pytest.mark.parametrize(
    ("error", "is_the_devices"),
    [
        (MemoryError(), True),
        (torch.AcceleratorError("an illegal memory access was encountered"), True),
        (RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)"), True),
        (RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 26214400 bytes."), True),
        (RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"), True),
        (RuntimeError("The NVIDIA driver on your system is too old (found version 11040)."), True),
        (torch.linalg.LinAlgError("linalg.eigh: The algorithm failed to converge"), False),
        (RuntimeError("mat1 and mat2 shapes cannot be multiplied"), False),
    ],
)
def test_a_devices_errors_are_told_from_a_models(error, is_the_devices):
    wrapped = EegdlError("The network cannot be built.")
    wrapped.__cause__ = error
    expected = error if is_the_devices else None
    assert devices.device_error_behind(error) is expected
    assert devices.device_error_behind(wrapped) is expected
