"""The shipped models that follow a network's authors. Their scores cannot be checked here, but their sizes can."""

import pytest
import torch

from eegdl import Trials
from eegdl.config.catalog import load_config
from eegdl.decoder.checks import check_model


@pytest.mark.parametrize(
    ("name", "n_samples", "n_weights"),
    [
        ("eegnet", 256, 1_716),  # table 3 of its paper
        ("shallow-convnet", 1125, 47_364),  # this and the next from the README of EEG-ATCNet
        ("atcnet", 1125, 113_732),
        ("tcformer", 1000, 77_820),  # "77.8 k" in its README
    ],
)
def test_on_trials_like_those_of_iv_2a_a_network_has_its_published_size(name, n_samples, n_weights):
    config = load_config(name)
    start, stop = config.data.window
    noise = 1e-5 * torch.randn(8, 22, round(250 * (stop - start)), generator=torch.Generator().manual_seed(0))
    trials = Trials.from_array(noise.numpy(), list("abcd") * 2, sfreq=250, tmin=start)
    voter = check_model(config, trials).members["network"]
    assert voter.trunk_spec.n_samples == n_samples
    assert sum(weight.numel() for weight in voter.trunk.parameters()) == n_weights
    assert (config.training.label_smoothing, config.training.optimizer.name) == (0, "adam")
