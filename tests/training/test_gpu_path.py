"""What can be checked of the GPU path without a GPU, and parity tests that run wherever there is one."""

import copy

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from eegdl.config.catalog import load_config
from eegdl.data.signal import Signal
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model import as_tensor, build_ensemble
from eegdl.functional.covariance import covariance
from eegdl.layers import RegularisedCSP
from eegdl.training.batches import recombine
from eegdl.training.module import loss_of_copies
from eegdl.voters.network_training import Logits
from tests.builders import QUICK, accuracy

NETWORKS = ["default", "formula-net", "log-power", "an-csp"]
GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no Apple GPU")),
]


def parts(name, trials):
    ensemble = build_ensemble(load_config(name), Signal.of(trials))
    spec = ensemble.preprocessor.spec
    return ensemble, (4, len(spec.bands), len(spec.channels), spec.n_samples)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_step_runs_on_meta_where_any_host_sync_would_raise(easy, name):
    ensemble, shape = parts(name, easy)
    network = Logits(voter for voter in ensemble.members.values() if hasattr(voter, "logits")).to("meta").train()
    x = recombine(torch.empty(shape, device="meta"), torch.zeros(4, 6, dtype=torch.long, device="meta"))
    loss_of_copies(torch.nn.CrossEntropyLoss(), network(x), torch.zeros(4, dtype=torch.long, device="meta")).backward()
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    assert trained and all(weight.grad.is_meta for weight in trained)
    assert not any(value.dtype == torch.float64 for value in (*ensemble.parameters(), *ensemble.buffers()))


@pytest.mark.skipif(torch.version.cuda is None or torch.__version__ < "2.10", reason="needs a CUDA build of torch 2.10")
@pytest.mark.parametrize("name", NETWORKS)
def test_forward_on_fake_cuda_meets_no_stray_cpu_tensor(easy, name):
    ensemble, shape = parts(name, easy)
    with FakeTensorMode(), torch.no_grad():
        state = dict([*ensemble.named_parameters(), *ensemble.named_buffers()])
        fake = {key: torch.empty(value.shape, dtype=value.dtype, device="cuda") for key, value in state.items()}
        inputs = torch.empty(4, *easy.shape[1:], device="cuda"), torch.empty(shape[1], 11, 11, device="cuda")
        assert torch.func.functional_call(ensemble, fake, inputs).device.type == "cuda"


def test_the_default_network_compiles_without_a_graph_break(model):
    network, spec = (
        Logits(model.ensemble.members[name] for name in model.config.networks),
        model.ensemble.preprocessor.spec,
    )
    x = torch.randn(4, len(spec.bands), len(spec.channels), spec.n_samples)
    torch.testing.assert_close(torch.compile(network.forward, fullgraph=True, backend="eager")(x), network(x))
    assert torch.compile(copy.deepcopy(network).train().forward, fullgraph=True, backend="eager")(x).requires_grad


def test_bfloat16_training_learns_and_covariances_stay_in_full_precision(easy):
    with torch.autocast("cpu", torch.bfloat16):
        assert covariance(torch.randn(2, 3, 50).bfloat16()).dtype == torch.float32
    config = load_config(settings={**QUICK, "covariance": None, "training.precision": "bf16"})
    assert accuracy(fit_model(config, easy[:60]), easy[60:]) >= 0.8


@pytest.mark.parametrize("device", GPUS)
def test_gpu_gives_the_cpus_probabilities_and_filters(model, easy, device):
    eeg, white = as_tensor(easy.data[:20]), torch.eye(11).repeat(6, 1, 1)
    with torch.no_grad():
        moved = copy.deepcopy(model.ensemble).to(device)(eeg.to(device), white.to(device))
        np.testing.assert_allclose(moved.cpu(), model.ensemble(eeg, white), atol=5e-3)
        banded, targets, solve = (
            model.ensemble.preprocessor.filter(eeg)[0],
            torch.tensor(easy.targets[:20]),
            RegularisedCSP(2, 2),
        )
        np.testing.assert_allclose(
            solve(banded.to(device), targets.to(device)).cpu(), solve(banded, targets), atol=0.05
        )


@pytest.mark.parametrize("device", GPUS)
def test_training_on_a_gpu_learns(easy, device):
    config = load_config(settings={"covariance": None, "training.device": device})
    assert accuracy(fit_model(config, easy[:60]), easy[60:]) >= 0.85
