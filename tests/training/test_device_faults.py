"""Known faults of GPUs and of Windows, imitated with mocks."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch

from eegdl import EegdlError, EegdlWarning
from eegdl.config.catalog import load_config
from eegdl.config.training import Training
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model import Model
from eegdl.deploy.export import TOLERANCE, export_model
from eegdl.functional.covariance import covariance, inverse_sqrt
from eegdl.functional.logarithm import log_shrunk
from eegdl.layers import TangentSpace
from eegdl.training import devices
from eegdl.training.arithmetic import without_tf32
from eegdl.training.seeding import repeatable_on, seed_generators
from eegdl.training.trainer import _placement


@pytest.fixture
def two_unusable_cards(monkeypatch):
    def fail(*shape, device):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore advice")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch, "ones", fail)
    devices._can_compute.cache_clear()
    yield
    devices._can_compute.cache_clear()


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


def test_an_export_is_compared_without_tf32(easy, tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    vote = Model.vote

    def vote_as_cudnn_would(*arguments):
        return vote(*arguments) + 1e-3 * (torch.backends.cudnn.conv.fp32_precision == "tf32")

    model = fit_model(load_config("csp-lda"), easy[:20])
    monkeypatch.setattr(Model, "vote", vote_as_cudnn_would)
    assert export_model(model, tmp_path / "model.onnx") <= TOLERANCE
    assert torch.backends.cudnn.allow_tf32


def test_tf32_is_put_back_also_where_torchs_two_switches_disagree(request):
    cudnn = torch.backends.cudnn
    request.addfinalizer(lambda: setattr(cudnn, "allow_tf32", True))
    cudnn.conv.fp32_precision = "ieee"
    with without_tf32():
        assert not cudnn.allow_tf32
    assert cudnn.conv.fp32_precision == "ieee"
    assert cudnn.rnn.fp32_precision == "tf32"


def test_seeding_is_confined_to_one_card_and_undone_and_cudnn_is_deterministic(monkeypatch):
    cards = SimpleNamespace(current=0, states=["first", "second"])

    @contextmanager
    def select(device):
        before = cards.current
        cards.current = device.index
        yield
        cards.current = before

    def set_state(state, device=None):
        cards.states[cards.current if device is None else device.index] = state

    monkeypatch.setattr(torch.cuda, "device", select)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: cards.states[device.index])
    monkeypatch.setattr(torch.cuda, "set_rng_state", set_state)
    monkeypatch.setattr(torch.cuda, "manual_seed", set_state)
    cudnn = torch.backends.cudnn
    monkeypatch.setattr(cudnn, "benchmark", True)
    second = torch.device("cuda:1")
    with torch.random.fork_rng(devices=[]), repeatable_on(second):
        seed_generators(7, second)
        assert cards.states == ["first", 7]
        assert cudnn.deterministic and not cudnn.benchmark
    assert cards == SimpleNamespace(current=0, states=["first", "second"])
    assert cudnn.benchmark and not cudnn.deterministic


def fitted_tangent_space(x):
    layer = TangentSpace(1, 6)
    layer.fit(x)
    return layer(x)


@pytest.mark.parametrize(
    "function",
    [fitted_tangent_space, lambda x: log_shrunk(covariance(x), 0.05), lambda x: inverse_sqrt(covariance(x))],
)
def test_the_tangent_space_stays_out_of_bfloat16(function):
    x = torch.randn(4, 1, 6, 50, generator=torch.Generator().manual_seed(0))
    with torch.autocast("cpu", torch.bfloat16):
        mixed = function(x)
    torch.testing.assert_close(mixed, function(x), rtol=0, atol=0)


@pytest.mark.parametrize(("has_nccl", "backend"), [(False, "gloo"), (True, None)])
def test_ddp_on_cuda_takes_gloo_where_torch_has_no_nccl(monkeypatch, has_nccl, backend):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    assert _placement(Training(device="cuda", devices=2))["strategy"].process_group_backend == backend
