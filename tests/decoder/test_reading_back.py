"""What is saved opens and answers alike; what cannot is refused, before training where that shows."""

import functools
import gc
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.deploy.fixed_ensemble import FixedEnsemble
from eegdl.usercode import resolve

SHORT = {"training.steps": 2}


class Plain(nn.Module):
    def __init__(self, n_chans, n_outputs, width=8):
        super().__init__()
        self.width = width
        self.spatial, self.out = nn.Conv1d(n_chans, width, 1), nn.Linear(width, n_outputs)

    def forward(self, x):
        return self.out(self.spatial(x).var(-1).log())


class Shifted(Plain):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.shift = torch.tensor(np.random.default_rng().normal(size=2), dtype=torch.float32)

    def forward(self, x):
        return super().forward(x) + self.shift


class Cooling(Plain):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.temperature = 1.0

    def forward(self, x):
        if self.training:
            self.temperature *= 0.8
        return super().forward(x) / self.temperature


def with_a_lambda():
    return make_pipeline(FunctionTransformer(lambda x: np.log(x.var(-1))), LinearDiscriminantAnalysis())


def assert_alike(first, second, trials):
    np.testing.assert_allclose(first.predict_proba(trials), second.predict_proba(trials), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Shifted, "Its shift would have other values.*register_buffer"),
        (with_a_lambda(), "A lambda has no name"),
        (lambda n_chans: Plain(n_chans, 2), "top level of a file"),
        (functools.partial(Plain, width=4, n_outputs=object()), "functools.partial"),
    ],
)
def test_what_would_not_open_is_refused_on_saving_and_before_a_run(easy, monkeypatch, model, cause):
    decoder = Decoder(model, settings={} if hasattr(model, "fit") else SHORT).fit(easy[:20])
    Path("m.eegdl").write_text("an earlier file")
    with pytest.raises(EegdlError, match=cause):
        decoder.save("m.eegdl")
    assert Path("m.eegdl").read_text() == "an earlier file"
    monkeypatch.setattr("eegdl.tasks.cued.task.fit_models", lambda _: pytest.fail("trained"))
    for run in (eegdl.train, eegdl.tune, functools.partial(eegdl.evaluate, keep_models=True)):
        with pytest.raises(EegdlError, match=cause):
            run(easy[:40], decoder, out="run", **({"space": {"seed": [1, 2]}} if run is eegdl.tune else {}))
        assert not Path("run").exists()


def test_a_fault_that_only_training_brings_costs_no_score(easy):
    with pytest.raises(EegdlError, match="Its temperature.*scores and checkpoints are in run"):
        eegdl.train(easy[:40], Decoder(Cooling, settings=SHORT), out="run")
    assert Path("run/metrics.json").exists() and not Path("run/model.eegdl").exists()


def test_a_partial_is_saved_by_its_keywords(easy):
    decoder = Decoder(functools.partial(Plain, width=np.int64(4)), settings=SHORT).fit(easy[:20])
    decoder.save("m.eegdl")
    loaded = eegdl.load("m.eegdl", trust=True)
    assert loaded.network().width == 4
    assert_alike(decoder, loaded, easy[70:])


def test_saving_warns_of_a_class_in_the_script(easy, monkeypatch):
    in_script = type("InScript", (Plain,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "InScript", in_script, raising=False)
    with pytest.warns(EegdlWarning, match="script or notebook defines InScript"):
        Decoder(in_script, settings=SHORT).fit(easy[:20]).save("m.eegdl")


def test_an_edit_during_training_loses_no_model(easy):
    code = f"from {__name__} import Plain as Net"
    Path("edited.py").write_text(code)
    decoder = Decoder("edited.py:Net", settings=SHORT).fit(easy[:20])
    Path("edited.py").write_text("half a thought")
    with pytest.warns(EegdlWarning, match="edited.py:Net has changed"):
        decoder.save("m.eegdl")
    Path("edited.py").write_text(code)
    assert_alike(decoder, eegdl.load("m.eegdl", trust=True), easy[70:])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("constrain", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_an_instance_with_constrained_weights_is_cloned_pickled_and_left_whole(easy, constrain):
    network = Shifted(11, 2)
    constrain(network.spatial)
    decoder = clone(pickle.loads(pickle.dumps(Decoder(network, settings=SHORT)))).fit(easy[:20])
    assert_alike(decoder, pickle.loads(pickle.dumps(decoder)), easy[70:])
    gc.collect()  # the copy that the pickle gave is gone, and the original must still be found
    before = decoder.predict_proba(easy[70:], align="none")
    np.testing.assert_allclose(FixedEnsemble(decoder.model_)(torch.tensor(easy[70:].data)), before, atol=1e-5)
    np.testing.assert_array_equal(decoder.predict_proba(easy[70:], align="none"), before)
    assert decoder.model.spatial.weight.shape == (8, 11, 1)


def test_a_pickle_keeps_what_a_file_cannot(easy):
    decoder = Decoder(Shifted, settings=SHORT).fit(easy[:20])
    assert_alike(decoder, pickle.loads(pickle.dumps(decoder)), easy[70:])


def test_numpy_values_are_settings(easy):
    settings = {
        "training.steps": np.int64(2),
        "training.class_weights": {np.str_("left"): np.float32(2), "right": 1},
        "training.optimizer": {"name": "adam", "betas": np.array([0.5, 0.75]), "amsgrad": np.True_},
        "filterbank.bands": np.array([[8, 30]]),
        "voters.network.options.width": np.arange(4, 9)[0],
    }
    Decoder(Plain, settings=settings).fit(easy[:20]).save("m.eegdl")
    config = eegdl.load("m.eegdl", trust=True).config()
    assert config.voters["network"].options == {"width": 4}
    assert config.training.optimizer.options == {"betas": [0.5, 0.75], "amsgrad": True}


@pytest.fixture
def restoring_float32():
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("kind", ["default", "instance"])
def test_float64_as_torchs_default_changes_nothing(easy, restoring_float32, kind):
    network = Plain(11, 2)
    expected = Decoder(network if kind == "instance" else kind, settings=SHORT).fit(easy[:20]).partial_fit(easy[20])
    torch.set_default_dtype(torch.float64)
    decoder = Decoder(network.double() if kind == "instance" else kind, settings=SHORT)
    decoder.fit(easy[:20]).partial_fit(easy[20]).save("m.eegdl")
    assert_alike(expected, eegdl.load("m.eegdl", trust=True), easy[70:])
    assert torch.get_default_dtype() == torch.float64


def test_a_file_does_not_change_torchs_default(restoring_float32):
    Path("doubling.py").write_text("import torch\ntorch.set_default_dtype(torch.float64)\nNet = torch.nn.Identity")
    assert resolve("doubling.py:Net") is nn.Identity and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("labels", [np.linspace(0, 1, 40), np.arange(40) * 7, np.arange(40) % 13 / 10])
def test_continuous_labels_are_refused(easy, labels):
    with pytest.raises(EegdlError, match="continuous.*no regression"):
        Decoder("tangent-space", sfreq=125).fit(easy.data[:40], labels)
    with pytest.raises(EegdlError, match="continuous.*no regression"):
        eegdl.evaluate(eegdl.Trials.from_array(easy.data[:40], labels, sfreq=125), "tangent-space")


def test_a_few_fractions_are_classes(easy):
    assert Decoder("tangent-space").fit(easy[:20], easy.targets[:20] + 0.5).classes_.tolist() == [0.5, 1.5]
