"""The mistakes that a user's network may hold: each is named before training, or does no harm."""

import random
import re
import warnings
from collections import namedtuple
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from eegdl import Decoder, EegdlError, usercode
from eegdl.voters.inputs import InputSpec
from eegdl.voters.modules import build_networks, check_networks
from tests.builders import probabilities

SPEC = InputSpec([(8, 30)], ("C3", "Cz", "C4", "Pz", "Fz"), 200, 100.0, ("left", "right"))
Output = namedtuple("Output", "domains logits")
LAB = """
import warnings
from torch import nn
warnings.warn("a word on import")

class Net(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        warnings.warn("a word on building", stacklevel=2)
        self.out = nn.Linear(n_chans, n_outputs)
    def forward(self, x):
        if not self.training:
            warnings.warn("a word on running", RuntimeWarning)
        power = x.var(-1, keepdim=True).log().squeeze()
        return {"features": power, "scores": self.out(power)}
"""


class Net(nn.Module):
    """A network whose forward pass is the function `run` of it and its input."""

    def __init__(self, run):
        super().__init__()
        self.run = run
        self.spatial = nn.Conv1d(5, 4, 1)
        self.image = nn.Conv2d(1, 4, (5, 1))
        self.norm = nn.BatchNorm1d(4)
        self.memory = nn.LSTM(4, 4)
        self.out = nn.Linear(4, 2)

    def power(self, x):
        return self.spatial(x).var(-1).log()

    def logits(self, x):
        return self.out(self.power(x))

    def forward(self, x):
        return self.run(self, x)


class OwnStep(Net):
    def training_step(self, batch, batch_idx):
        raise NotImplementedError


def built(run, kind=Net, **attributes):
    def make():
        network = kind(run)
        vars(network).update(attributes)
        return network

    with torch.random.fork_rng():
        torch.manual_seed(0)
        return build_networks(usercode.name_of(make), {}, SPEC, copies=2, seed=0)


def remarks(trunk):
    return check_networks(trunk, "lab.py:Net", SPEC)


def trials(count=6):
    return torch.randn(count, 2, 5, 200, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda net, x: net.logits(x).softmax(1), "Remove the last softmax"),
        (lambda net, x: net.logits(x) if net.training else net.logits(x).softmax(1), "Remove the last softmax"),
        (lambda net, x: net.logits(x).sigmoid(), "Remove the last sigmoid"),
        (lambda net, x: net.logits(functional.dropout(x, 0.1)), "training=self.training"),
        (lambda net, x: net.out(net.memory(net.power(x)[:, None])[0][:, -1]), "their order.*batch_first"),
        (lambda net, x: net.logits(x / x.std()), "one trial alone"),
        (lambda net, x: net.logits(x).log_softmax(0), "one trial alone"),
    ],
)
def test_a_mistake_that_spoils_the_answers_is_warned_of(run, words):
    (remark,) = set(remarks(built(run)))
    assert re.search(words, remark)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda net, x: net.out(net.image(x).var(-1).flatten(1)), r"4 axes.*x = x.unsqueeze\(1\)"),
        (lambda net, x: net.logits(x.transpose(1, 2)), r"x = x.transpose\(1, 2\)"),
        (lambda net, x: net.out(net.norm(net.power(x).squeeze())), r"one trial.*squeeze\(-1\)"),
        (lambda net, x: net.out(net.power(x).view(3, 4)), "any number of trials"),
        (lambda net, x: net.power(x) if net.training else net.logits(x), r"shape \(4, 4\).*in training mode"),
        (lambda net, x: nn.Linear(4, 2)(net.power(x)), "in __init__ and not in forward"),
        (lambda net, x: net.logits(x).detach(), "cannot learn"),
        (lambda net, x: net.out(net.power(x).exp().add_(1)), "gradient cannot be computed"),
        (lambda net, x: (net.logits(x), -net.logits(x)), r"tuple in which \[0\], \[1\].*key 'logits'"),
        (lambda net, x: (net.logits(x), -net.logits(x)) if net.training else net.logits(x), "training mode.*'logits'"),
        (lambda net, x: {"features": net.power(x)}, r"without logits.*\['features'\] of shape \(4, 4\)"),
        (lambda net, x: None, "NoneType without logits"),
    ],
)
def test_a_network_that_cannot_work_is_refused_with_the_cure(run, words):
    with pytest.raises(EegdlError, match=words):
        remarks(built(run))


@pytest.mark.parametrize("parts", [[nn.Linear(4, 2)], {0: nn.Linear(4, 2)}, (nn.Linear(4, 2),)])
def test_layers_in_a_plain_container_are_named(parts):
    def run(net, x):
        return net.parts[0](net.power(x))

    with pytest.raises(EegdlError, match="weights in parts.*nn.ModuleList"):
        remarks(built(run, parts=parts))
    (remark,) = remarks(built(Net.logits, OwnStep, parts=parts))
    assert "weights in parts" in remark


@pytest.mark.parametrize(
    "run",
    [
        lambda net, x: net.out(net.power(x).squeeze()),
        lambda net, x: (net.power(x).squeeze(), net.logits(x).squeeze()),
        lambda net, x: (net.power(x), net.logits(x)) if net.training else net.logits(x),
        lambda net, x: net.logits(x) if net.training else [None, (net.logits(x), net.power(x))],
        lambda net, x: {"domains": -net.logits(x), "logits": net.logits(x)},
        lambda net, x: Output(-net.logits(x), net.logits(x)),
        lambda net, x: (net.logits(x), net.power(x) @ net.power(x).T),
        lambda net, x: net.logits(x.unsqueeze_(1)[:, 0]),
        lambda net, x: net.logits(x) + torch.zeros(2, requires_grad=True),
    ],
)
def test_the_logits_are_found_in_either_mode_and_for_any_number_of_trials(run):
    trunk = built(run)
    assert remarks(trunk) == []
    for is_training in (False, True):
        for count in (1, 2, 6):
            x = trials(count)
            torch.testing.assert_close(trunk.train(is_training)(x)[:, 1], trunk.networks[1].logits(x[:, 1]))


def test_a_network_that_writes_into_its_input_writes_into_a_copy():
    trunk = built(lambda net, x: net.logits(x.mul_(2)))
    x = trials()
    trunk(x)
    assert torch.equal(x, trials()) and remarks(trunk) == []


def test_a_network_with_its_own_step_may_return_anything_in_training():
    assert remarks(built(lambda net, x: None if net.training else net.logits(x), OwnStep)) == []


def test_the_probe_leaves_no_trace():
    def run(net, x):
        if net.training:
            net.out.weight.data = net.out.weight.data / 2
            x = functional.dropout(x) + random.random() + np.random.rand()
        return net.out(net.norm(net.power(x)))

    def state():
        tensors = {name: value.tolist() for name, value in trunk.state_dict().items()}
        return tensors, torch.get_rng_state().tolist(), random.getstate(), str(np.random.get_state()), trunk.training

    trunk = built(run).eval()
    before = state()
    assert remarks(trunk) == []
    assert state() == before and all(weight.grad is None for weight in trunk.parameters())


@pytest.mark.parametrize("name", ["EEGNet", "ShallowFBCSPNet", "ATCNet", "EEGConformer"])
def test_braindecodes_models_raise_no_alarm(name):
    spec = InputSpec(SPEC.bands, SPEC.channels, 750, 250.0, SPEC.classes)
    name = f"braindecode:{name}"
    assert check_networks(build_networks(name, {}, spec, copies=1, seed=0), name, spec) == []


def test_a_shrunken_network_is_warned_of_once_even_if_mne_is_silenced(easy):
    with mne.use_log_level("error"), warnings.catch_warnings(record=True, action="always") as caught:
        Decoder("braindecode:ATCNet", settings={"training.steps": 1}).fit(easy[:20])
    (message,) = [str(warning.message) for warning in caught if "616" in str(warning.message)]
    assert "smaller network than the published one" in message and "voters.network.rate=250" in message


def test_its_warnings_are_printed_once_and_a_dict_exports(cli, runs):
    Path("wordy.py").write_text(LAB)
    printed = cli("train", *runs[:2], "--model", "wordy.py:Net", "--set", "training.steps=2", "--out", "run").err
    assert [printed.count(f"a word on {stage}") for stage in ("import", "building", "running")] == [1, 1, 1]
    cli("export", "run", "--trust", "--out", "m.pt2")
    cli("predict", "run", runs[3], "--trust", "--out", "model.csv")
    cli("predict", "m.pt2", runs[3], "--trust", "--out", "export.csv")
    np.testing.assert_allclose(probabilities("export.csv"), probabilities("model.csv"), atol=1e-3)
