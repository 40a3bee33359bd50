"""A fitted decoder's networks can be looked into, and `evaluate` keeps its folds' models."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from tests.builders import FAST, probabilities

SHORT = {"training.steps": 2}


class TwoHeads(nn.Module):
    """Its second head, and a norm, run after the layer that gives the logits."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.spatial, self.memory, self.unused = nn.Conv1d(n_chans, 6, 1), nn.GRU(6, 5), nn.Linear(2, 2)
        self.out, self.norm, self.other = nn.Linear(5, n_outputs), nn.BatchNorm1d(n_outputs), nn.Linear(6, 3)

    def steps(self, x):
        return self.spatial(x).unflatten(-1, (3, -1)).var(-1).log().permute(2, 0, 1)  # time first

    def forward(self, x):
        steps = self.steps(x)
        return self.norm(self.out(self.memory(steps)[0][-1])), self.other(steps[0])


@pytest.fixture(scope="module")
def decoder(easy):
    return Decoder(TwoHeads, settings=SHORT).fit(easy[:20])


@pytest.mark.parametrize("align", [None, "none", "session"])
def test_the_network_on_its_input_gives_the_prediction(decoder, easy, align):
    two_sessions = replace(easy, origin=replace(easy.origin, session=np.resize(["a", "b"], len(easy))))
    network = decoder.network()
    assert isinstance(network, TwoHeads) and not network.training
    for trials in (two_sessions, easy[70]):
        logits, _ = network(decoder.network_input(trials, align=align))
        np.testing.assert_allclose(logits.softmax(1).detach(), decoder.predict_proba(trials, align=align), atol=1e-5)


@torch.no_grad()
def test_features_are_those_before_the_last_layer_or_of_a_named_one(decoder, easy):
    network, trials = decoder.network(), easy[60:63]
    states = network.memory(network.steps(decoder.network_input(trials)))[0]
    np.testing.assert_allclose(decoder.embed(trials), states[-1], atol=1e-6)
    np.testing.assert_allclose(decoder.embed(trials, "memory"), states.transpose(0, 1).flatten(1), atol=1e-6)
    np.testing.assert_allclose(decoder.embed(trials[0]), states[-1, :1], atol=1e-6)


class Halves(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.early, self.late = nn.Linear(n_chans, n_outputs), nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        early, late = x.chunk(2, -1)
        return self.early(early.var(-1)) + self.late(late.var(-1))


def test_the_features_of_several_last_layers_stand_side_by_side(easy):
    decoder = Decoder(Halves, settings=SHORT).fit(easy[:20])
    powers = [half.var(-1) for half in decoder.network_input(easy[:3]).chunk(2, -1)]
    np.testing.assert_allclose(decoder.embed(easy[:3]), torch.cat(powers, 1), atol=1e-6)


def test_a_trial_without_an_answer_keeps_its_row(decoder, easy):
    trials = replace(easy[60:66], data=easy.data[60:66].copy())
    trials.data[2] = 0
    with pytest.warns(EegdlWarning):
        features = decoder.embed(trials)
    assert np.isnan(features).any(1).tolist() == [False, False, True, False, False, False]


def test_what_is_not_there_is_named(decoder, model, easy):
    with pytest.raises(EegdlError, match="Did you mean 'spatial'"):
        decoder.embed(easy[60], "spacial")
    with pytest.raises(EegdlError, match="'unused' gives a tensor 0 times"):
        decoder.embed(easy[60], "unused")
    with pytest.raises(EegdlError, match="Did you mean 'network'"):
        decoder.network("netwrk")
    with pytest.raises(EegdlError, match="several networks"):
        Decoder.of(model).network()
    with pytest.raises(EegdlError, match="has no network"):
        Decoder("tangent-space").fit(easy[:20]).network()


def test_the_built_in_networks_open_too(model, easy):
    decoder = Decoder.of(model)
    for name, settings in model.config.networks.items():
        logits = decoder.network(name)(decoder.network_input(easy[60:64], name))
        assert logits.shape == (4, settings.copies, 2)
        assert np.isfinite(decoder.embed(easy[60:64], name=name)).all()


def test_copies_of_a_network_are_one_module_with_their_features_side_by_side(easy):
    decoder = Decoder(TwoHeads, settings=SHORT | {"voters.network.copies": 2}).fit(easy[:20])
    assert decoder.network()(decoder.network_input(easy[:3])).shape == (3, 2, 2)
    assert decoder.embed(easy[:3]).shape == (3, 10)


def test_the_kept_models_repeat_their_folds_and_a_resumed_run_makes_the_missing_ones(cli, runs):
    words = "evaluate", *runs[:3], *FAST, "--protocol", "runs", "--out", "run"
    cli(*words)
    assert not Path("run/models").exists()
    cli(*words, "--resume", "--keep-models")
    files = [Path(f"run/models/tangent-space/fold-{number}.eegdl") for number in (1, 2, 3)]
    again = [eegdl.load(file).predict_proba(eegdl.read(run)) for file, run in zip(files, runs, strict=False)]
    np.testing.assert_allclose(np.concatenate(again), probabilities("run/predictions.csv"), atol=1e-3)
    written = files[0].stat().st_mtime_ns
    files[1].unlink()
    cli(*words, "--resume", "--keep-models")
    assert files[1].exists() and files[0].stat().st_mtime_ns == written
    cli(*words, "--overwrite")
    assert not Path("run/models").exists()


def test_workers_send_back_the_models(easy):
    decoder = Decoder("tangent-space")
    with pytest.raises(EegdlError, match="Give that as `out`"):
        eegdl.evaluate(easy, decoder, keep_models=True)
    result = eegdl.evaluate(easy[:60], {"mine": decoder}, protocol="runs", jobs=2, keep_models=True, out="run")
    for number, fold in enumerate(result.per_fold):
        kept = eegdl.load(f"run/models/mine/fold-{number + 1}.eegdl")
        assert kept.score(easy[20 * number : 20 * number + 20]) == pytest.approx(fold["accuracy"])
