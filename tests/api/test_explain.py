import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier
from torch import nn

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning, Trials
from eegdl.data.signal import Signal
from eegdl.data.simulate import SITES, as_measured, scalp_gains
from eegdl.decoder import signal_parts
from eegdl.decoder.log_odds import log_odds, log_probabilities
from eegdl.decoder.model_file import digest_of
from tests.builders import ROOT, read_csv, save_backbone

FIXTURES = ROOT / "tests" / "fixtures"
TIMES = 0.5 + np.arange(250) / 125


def planted(n_trials, is_burst=False):
    """The class changes a 22 Hz rhythm at C4 from 1.5 to 2 s. One at C3, 11 Hz and 0.5 to 1 s says nothing."""
    rng = np.random.default_rng(0)
    targets = np.arange(n_trials) % 2
    change = targets[:, None] * ((TIMES > 1.5) & (TIMES < 2))
    envelopes = np.stack([0.3 + 1.5 * change if is_burst else 1.5 - 1.4 * change, 0 * change + 2.5 * (TIMES < 1)], 1)
    rhythms = envelopes * np.sin(2 * np.pi * np.array([[22], [11]]) * TIMES + rng.uniform(0, 7, (n_trials, 2, 1)))
    scalp = scalp_gains(np.array([SITES["C4"], SITES["C3"]])) ** 4 @ rhythms + rng.normal(0, 0.7, (n_trials, 11, 250))
    labels = np.array(["same", "changed"])[targets]
    return Trials.from_array(as_measured(scalp, rng), labels, sfreq=125, channels=list(SITES), tmin=0.5)


def found(explanation):
    """Whether it peaks at the planted place, frequency and time."""
    return [
        explanation.electrodes.idxmax() == "C4",
        explanation.frequencies.idxmax() == 22,
        1.5 < explanation.times.idxmax() < 2,
    ]


def log_power(x):
    return np.log(np.square(x).mean(-1))


def on_log_power(classifier):
    return make_pipeline(FunctionTransformer(log_power), classifier)


class Power(nn.Module):
    def __init__(self, n_chans, n_outputs, flaw=None):
        super().__init__()
        self.flaw = flaw
        self.head = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        if self.flaw == "numpy" and not self.training:
            x = torch.from_numpy(x.numpy())
        power = x.square().mean(-1)
        if self.flaw == "detached":
            power = 0.9 * power.detach() + 0.1 * power
        if self.flaw == "draws":
            torch.rand(1), np.random.rand(), random.random()
        return self.head(power.log())


@pytest.fixture(scope="module")
def decoder(model):
    return Decoder.of(model)


@pytest.mark.parametrize(
    ("model", "is_burst", "without_gradient"),
    [
        ("default", False, ()),
        ("tangent-space", True, ()),
        ("csp-lda", False, ()),
        (on_log_power(LinearDiscriminantAnalysis()), False, ("sklearn",)),
        (on_log_power(DecisionTreeClassifier(random_state=0)), True, ("sklearn",)),
    ],
)
def test_it_finds_a_planted_sources_place_frequency_and_time(model, is_burst, without_gradient):
    trials = planted(96, is_burst)
    settings = {"training.steps": 30} if model == "default" else {}
    explanation = Decoder(model, settings=settings).fit(trials[:80]).explain(trials.data[80:])
    assert found(explanation) == [True] * 3 and explanation.without_gradient == without_gradient
    assert (explanation.signed_bands.loc[("20-30 Hz", "C4"), "changed"] > 0) == is_burst
    assert explanation.electrodes.index.tolist() == list(SITES)
    assert min(explanation.electrodes.min(), explanation.frequencies.min(), explanation.times.min()) >= 0


def test_random_weights_lose_the_planted_source():
    trials = planted(192, is_burst=True)
    decoder = Decoder("log-power", settings={"training.steps": 80}).fit(trials[:160])
    assert found(decoder.explain(trials[160:])) == [True] * 3
    findings = []
    for seed in range(8):
        generator = torch.Generator().manual_seed(seed)
        for name, weight in decoder.model_.ensemble.voters.named_parameters():
            if "bands" not in name:
                weight.data.normal_(generator=generator)
        findings.append(found(decoder.explain(trials[160:])))
    assert np.mean(findings, 0).max() <= 0.5 and not np.all(findings, 1).any()


def test_a_wave_that_is_locked_to_the_cue_is_found_though_its_power_says_nothing():
    class Linear(nn.Sequential):
        def __init__(self, n_chans, n_times, n_outputs):
            super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))

    trials = planted(96)
    data = np.random.default_rng(1).normal(0, 5e-6, trials.shape).astype(np.float32)
    wave = 1e-5 * np.sin(2 * np.pi * 22 * TIMES) * ((TIMES > 1.5) & (TIMES < 2))
    data[:, trials.channels.index("C4")] += (2 * trials.targets[:, None] - 1) * wave
    trials = replace(trials, data=data)
    decoder = Decoder(Linear, settings={"training.steps": 40}).fit(trials[:64])
    assert found(decoder.explain(trials[64:])) == [True] * 3


@pytest.mark.parametrize("reference", ["none", "average"])
def test_signed_values_are_what_scaling_an_electrode_does_to_a_vote_of_four_classes(reference):
    trials = eegdl.simulate(52, n_classes=4, depth=0.7)
    voters = {
        "mine": {
            "kind": "sklearn",
            "estimator": on_log_power(LinearDiscriminantAnalysis("lsqr", 0.5)),
            "sees": {"channels": ["C3", "Cz", "C4"], "window": [0.5, 2.5]},
        },
        "svm": {"kind": "classical", "features": "csp", "classifier": {"name": "svm"}},
    }
    settings = {f"voters.{name}": voter for name, voter in voters.items()}
    decoder = Decoder("tangent-space", settings=settings | {"reference": reference}).fit(trials[:48])
    test = trials[48:]
    explanation = decoder.explain(test, align="none")
    assert explanation.without_gradient == ("mine", "svm")
    referenced = test.data - (reference == "average") * test.data.mean(1, keepdims=True)
    for row in (4, 6):
        change = 0.01 * referenced * (np.arange(11) == row)[:, None]
        above, below = (logit(decoder.predict_proba(test.data + sign * change, align="none")) for sign in (1, -1))
        expected = (above - below).mean(0) / 0.02
        np.testing.assert_allclose(explanation.signed_electrodes.iloc[row], expected, atol=0.04 * abs(expected).max())


def test_each_voter_is_explained_and_its_logarithms_are_those_of_its_answers(decoder, easy):
    ensemble = decoder.model_.ensemble
    x = torch.randn(3, *ensemble.preprocessor.spec.shape, generator=torch.Generator().manual_seed(0))
    for name, voter in ensemble.members.items():
        torch.testing.assert_close(log_probabilities(voter, x).exp(), voter(x))
        explanation = decoder.explain(easy[60:66], name)
        assert explanation.voters == (name,) and not explanation.without_gradient and explanation.times.any()
    assert decoder.explain(easy[60:], "prior").signed_electrodes.idxmin().to_dict() == {"left": "C4", "right": "C3"}
    with pytest.raises(EegdlError, match="no voter 'priors'. Did you mean 'prior'"):
        decoder.explain(easy, "priors")


def test_saturated_probabilities_still_have_slopes(easy):
    usual, saturated = (
        Decoder("tangent-space", settings={"voters.covariance.temperature": value}).fit(easy[:60]) for value in (1, 1e4)
    )
    assert set(saturated.predict_proba(easy[60:]).flat) == {0, 1}
    expected = 1e4 * usual.explain(easy[60:]).electrodes
    np.testing.assert_allclose(saturated.explain(easy[60:]).electrodes, expected, rtol=1e-3)

    trials = planted(48, is_burst=True)
    sure = Decoder(on_log_power(LinearDiscriminantAnalysis())).fit(trials[:40])
    sure.model_.ensemble.members["sklearn"].estimator[-1].coef_ *= 1000
    assert found(sure.explain(trials[40:]))[:2] == [True, True]


@pytest.mark.parametrize("flaw", ["numpy", "detached"])
def test_a_network_with_no_gradient_or_a_wrong_one_is_scaled_instead(flaw, easy):
    decoder = Decoder(Power, settings={"training.steps": 5}).fit(easy[:20])
    by_gradient = decoder.explain(easy[20:23])
    decoder.network().flaw = flaw
    by_scaling = decoder.explain(easy[20:23])
    assert (by_gradient.without_gradient, by_scaling.without_gradient) == ((), ("network",))
    for name in ("signed_bands", "signed_frequencies", "signed_times"):
        np.testing.assert_allclose(getattr(by_scaling, name), getattr(by_gradient, name), atol=0.01)


def test_it_changes_neither_the_model_nor_any_random_state(easy):
    decoder = Decoder(Power, settings={"training.steps": 2}).fit(easy[:20])
    decoder.network().flaw = "draws"
    decoder.network().zero_grad()

    def state():
        return digest_of(decoder.model_), torch.get_rng_state().tolist(), np.random.get_state()[2], random.getstate()

    before = state()
    with torch.inference_mode():
        explanation = decoder.explain(easy[20])
    assert state() == before and all(weight.grad is None for weight in decoder.network().parameters())
    assert explanation.n_trials == 1 and explanation.times.all() and not explanation.without_gradient


def test_a_frozen_pretrained_backbone_has_a_gradient(easy, quietly):
    settings = {"training.steps": 2, "voters.network.pretrained.backbone_lr": 0}
    decoder = Decoder("braindecode:EEGNet", pretrained=save_backbone("EEGNet"), settings=settings).fit(easy[:20])
    explanation = decoder.explain(easy[20:24])
    assert explanation.electrodes.all() and not explanation.without_gradient


def test_trials_are_checked_and_filled_in_as_in_prediction(decoder, easy):
    data = easy.data[60:70].copy()
    data[:, 0] = np.nan
    data[3] = 0
    with pytest.warns(EegdlWarning) as caught:
        assert decoder.explain(data).n_trials == 9
    with pytest.warns(EegdlWarning) as in_prediction:
        decoder.predict(data)
    assert [str(warning.message) for warning in caught] == [str(warning.message) for warning in in_prediction]

    fewer = easy[60:70].pick(easy.channels[1:])
    with pytest.raises(EegdlError, match="FC3"):
        decoder.explain(fewer)
    with pytest.warns(EegdlWarning, match="FC3"):
        assert decoder.explain(fewer, fill_missing=True).electrodes.index[0] == "FC3"
    with pytest.warns(EegdlWarning), pytest.raises(EegdlError, match="No trial gets an answer"):
        decoder.explain(data[3:4])
    with pytest.raises(EegdlError, match="Unknown alignment"):
        decoder.explain(easy, align="sometimes")


@given(st.integers(16, 600), st.sampled_from([100, 125, 256.5]), st.floats(0.5, 12), st.floats(14, 45))
def test_parts_sum_to_the_signal(n_samples, sfreq, lowest, highest):
    signal = Signal(("C3",), sfreq, (0, n_samples / sfreq), n_samples, ("a", "b"), amplitude=1)
    x = torch.from_numpy(np.random.default_rng(n_samples).standard_normal(n_samples))
    hertz, frequencies = signal_parts.by_frequency(signal, highest)
    names, bands = signal_parts.by_band(signal, lowest, highest)
    seconds, stretches = signal_parts.by_time(signal, bands)
    torch.testing.assert_close(sum(frequencies.of(x)), x)
    torch.testing.assert_close(sum(stretches.of(x)), sum(bands.of(x)))
    assert (len(frequencies), len(stretches)) == (len(hertz), len(names) * len(seconds))


@given(st.lists(st.floats(-500, 500), min_size=2, max_size=5))
def test_log_odds_are_those_of_a_class_against_the_rest(logits):
    expected = [own - np.logaddexp.reduce(np.delete(logits, k)) for k, own in enumerate(logits)]
    np.testing.assert_allclose(log_odds(torch.tensor(logits, dtype=float).log_softmax(0)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        ("format-1/runs/finished", "format-1/runs/test_raw.fif", "after the cue"),
        ("format-2/runs/ensemble", "format-2/runs/test_raw.fif", "after the cue"),
        ("format-2/runs/self-paced", "format-2/runs/paced-test_raw.fif", "into the window"),
    ],
)
def test_the_command_explains_models_of_earlier_releases(cli, model, data, words):
    printed = cli("explain", FIXTURES / model, FIXTURES / data).out
    assert words in printed and "not a source" in printed and not list(Path().glob("*.csv"))


def test_the_command_writes_its_numbers_and_replaces_nothing_else(cli, decoder, runs):
    decoder.save("model.eegdl")
    command = ("explain", "model.eegdl", runs[3], "--voter", "covariance")
    Path("uses").mkdir()
    Path("uses/electrodes.csv").write_text("electrode,importance,signed_a\n")  # an earlier explanation
    Path("uses/maps.svg").touch()
    expected = decoder.explain(eegdl.read(runs[3], window=(0.5, 3.5)).data, "covariance")
    cli(*command, "--out", "uses", "--window", 0.5, 3.5)
    tables = {"electrodes.csv", "frequencies.csv", "times.csv", "bands.csv"}
    assert {file.name for file in Path("uses").iterdir()} == tables | {"importance.png", "maps.png"}
    electrodes = pd.read_csv("uses/electrodes.csv", index_col=0)
    np.testing.assert_allclose(electrodes.importance, expected.electrodes, rtol=1e-3)
    np.testing.assert_allclose(electrodes.signed_left, expected.signed_electrodes["left"], atol=1e-3)
    assert read_csv("uses/times.csv")[0]["seconds"] == "0.625"

    Path("uses/times.csv").write_text("time,C3\n0,1\n")
    assert "times.csv, which is no part" in cli(*command, "--out", "uses", code=2).err
    assert "is a file" in cli(*command, "--out", "model.eegdl", code=2).err
    assert "no part of an explanation" in cli(*command, "--out", runs[0].parent, code=2).err
    assert "Give that folder too" in cli(*command, "--figures", "pdf", code=2).err
    assert "one of pdf, svg, png" in cli(*command, "--out", "new", "--figures", "jpg", code=2).err
    assert "is an export" in cli("explain", FIXTURES / "format-2/runs/default.onnx", runs[3], code=2).err
    assert "--trust" in cli("explain", FIXTURES / "format-2/runs/own", runs[3], code=2).err
