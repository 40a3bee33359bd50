"""Users' own networks, pipelines, losses and callbacks, and the trust that their code needs."""

import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import lightning
import mne
import numpy as np
import pytest
import safetensors.torch
import torch
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.config.catalog import with_settings
from eegdl.decoder.model_file import save_model
from eegdl.usercode import resolve
from tests.builders import EEGDL, ROOT, metrics, probabilities, read_csv, shuffled

EXAMPLE = f"{ROOT / 'examples' / 'power_net.py'}:PowerNet"
SHORT = {"training.epochs": 2}
LAB = """
from pathlib import Path
import torch
from torch import nn
Path("imported").touch()

class Net(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs, sfreq, chs_info, depth=1):
        super().__init__()
        self.given = n_chans, n_times, n_outputs, sfreq, chs_info[4]["ch_name"], depth
        self.norm, self.out, self.depth = nn.BatchNorm1d(n_chans), nn.Linear(n_chans, n_outputs), depth
    def forward(self, x):
        self.last = x
        return self.out(self.norm(x.var(-1).log()))

class Flat(Net):
    def forward(self, x):
        return x

def broken(n_chans):
    return 1 / 0

def pipeline():
    from pyriemann.estimation import Covariances
    from pyriemann.classification import MDM
    from sklearn.pipeline import make_pipeline
    return make_pipeline(Covariances("oas"), MDM())

def loss(logits, targets, factor=1):
    return factor * nn.functional.cross_entropy(logits, targets)

def silence(x, y):
    return 0 * x + torch.randn_like(x), y
"""


@pytest.fixture(autouse=True)
def lab():
    Path("mylab.py").write_text(LAB)


def network(decoder, name="network"):
    return decoder.model_.ensemble.members[name].trunk.networks[0]


def test_the_example_trains_on_real_recordings_is_tuned_exports_and_streams(cli, real):
    *train, test = (real / "physionet" / "S007" / f"S007R{run}.edf" for run in ("04", "08", "12"))
    words = "--model", EXAMPLE, "--set", "focus=motor", "--set", "training.epochs=30", "--set", "training.lr=0.02"
    assert "--trust" in cli("tune", *train, "--test", test, *words, "--trials", 2, "--folds", 2, "--out", "run").out
    assert metrics("run")["untuned"]["accuracy"] >= 0.8
    cli("export", "run", "--out", "m.onnx", "--trust")
    cli("predict", "m.onnx", test, "--out", "p.csv")
    np.testing.assert_allclose(probabilities("p.csv"), probabilities("run/predictions.csv"), atol=1e-3)
    assert (
        len(cli("stream", "m.onnx", "--replay", test, "--speed", 0, "--step", 10, "--publish", "").out.splitlines())
        == 13
    )


def test_a_saved_model_imports_its_code_only_with_trust(cli, runs, tmp_path, monkeypatch):
    cli("train", *runs[:2], "--model", "mylab.py:Net", "--set", "training.epochs=1", "--out", "run")
    Path("imported").unlink()
    done = subprocess.run([*EEGDL, "predict", "run", runs[3]], capture_output=True, text=True)
    assert done.returncode == 2 and "mylab.py:Net" in done.stderr and "--trust" in done.stderr
    assert not Path("imported").exists()
    monkeypatch.setattr("eegdl.usercode._import_file", lambda _: pytest.fail("imported"))
    for words in (
        ["export", "run", "--out", "m.onnx"],
        ["stream", "run/checkpoints/last.ckpt", "--replay", runs[3]],
        ["train", runs[3], "--init", "run"],
        ["train", "--resume", "--out", "run"],
    ):
        assert "--trust" in cli(*words, code=2).err
    with pytest.raises(EegdlError, match="trust=True"):
        eegdl.load("run")
    assert "mylab.py:Net" in cli("inspect", "run").out
    monkeypatch.undo()
    monkeypatch.chdir(runs[0].parent)
    assert len(cli("predict", tmp_path / "run", runs[3], "--trust").out.splitlines()) == 21


def test_code_that_only_training_needs_is_barred_but_costs_no_prediction(easy):
    Decoder("log-power", settings=SHORT | {"training.loss": "mylab.py:loss"}).fit(easy[:20]).save("m.eegdl")
    loaded = eegdl.load("m.eegdl")
    assert loaded.predict(easy[60:]).shape == (20,)
    for again in (clone(loaded), pickle.loads(pickle.dumps(loaded))):
        with pytest.raises(EegdlError, match="mylab.py:loss.*trust"):
            again.fit(easy[:20])
    clone(eegdl.load("m.eegdl", trust=True)).fit(easy[:20])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("mylab.py:Flat", r"returns shape \(3, 11, 375\).*logits of shape \(3, 2\)"),
        ("mylab.py:broken", "cannot be built with n_chans=11: ZeroDivisionError"),
        ("mylab.py:Nett", "Did you mean"),
        ("mylab.py:pipeline", "not a torch.nn.Module"),
        ("absent.py:Net", "does not exist"),
        ("no.such.module:Net", "Cannot import"),
        ("mylab.py", "name its class"),
    ],
)
def test_a_faulty_network_is_refused_before_any_training(cli, runs, model, message):
    with pytest.raises(EegdlError, match=message):
        eegdl.train(runs[0], model, out="run")
    assert not Path("run").exists()


@pytest.mark.parametrize("form", ["class", "instance", "module path"])
def test_a_class_or_an_instance_is_fitted_saved_and_pickled(easy, form):
    kind, options = resolve("mylab.py:Net"), {"voters.network.options.depth": 3}
    info = [{"ch_name": name} for name in easy.channels]
    model = {"class": kind, "instance": kind(11, 375, 2, 125, info, 3), "module path": "mylab:Net"}[form]
    decoder = Decoder(model, settings=SHORT | ({} if form == "instance" else options)).fit(easy[:20])
    assert network(decoder).given == (11, 375, 2, 125, "C3", 3) and network(decoder) is not model
    decoder.save("m.eegdl")
    for again in (eegdl.load("m.eegdl", trust=True), pickle.loads(pickle.dumps(decoder.model_))):
        np.testing.assert_allclose(again.predict_proba(easy[70:]), decoder.predict_proba(easy[70:]), atol=1e-6)


def test_an_instance_that_cannot_be_rebuilt_predicts_but_is_never_pickled(easy):
    decoder = Decoder(torch.nn.Sequential(torch.nn.Flatten(), torch.nn.LazyLinear(2)), settings=SHORT).fit(easy[:20])
    with pytest.raises(EegdlError, match="never pickles"):
        decoder.save("m.eegdl")
    assert not Path("m.eegdl").exists() and len(decoder.predict(easy[60:])) == 20


@pytest.mark.parametrize("library", ["pyriemann", "mne"])
def test_a_scikit_learn_pipeline_is_a_decoder(easy, library):
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace

    steps = {"pyriemann": [Covariances("oas"), TangentSpace(), LogisticRegression()]}
    steps["mne"] = [mne.decoding.CSP(4), LinearDiscriminantAnalysis()]
    decoder = Decoder(make_pipeline(*steps[library])).fit(easy[:60])
    assert decoder.score(easy[60:]) >= 0.9
    decoder.save("m.eegdl")
    with pytest.raises(EegdlError, match="trust"):
        eegdl.load("m.eegdl")
    np.testing.assert_allclose(
        eegdl.load("m.eegdl", trust=True).predict_proba(easy[60:]), decoder.predict_proba(easy[60:])
    )


def test_any_number_of_voters_by_name_with_their_own_settings(cli, runs):
    Path("c.yaml").write_text(
        """voters:
  tangent: {kind: covariance, views: [{bands: first, lags: 3}]}
  cnn: {kind: network, module: scs-cnn, options: {width: 2}, spatial: csp}
  Mine: {kind: network, module: "mylab.py:Net", options: {depth: 3}, weight: 2, training: {lr: 0.02}}
  riemann: {kind: sklearn, estimator: "mylab.py:pipeline"}
training: {epochs: 1}"""
    )
    Path("space.yaml").write_text("voters.Mine.options.depth: [5, 6]")
    words = "--config", "c.yaml", "--set", "voters.cnn.weight=4", "--space", "space.yaml", "--trials", 2, "--folds", 2
    cli("tune", *runs[:3], *words, "--out", "run")
    model = eegdl.load("run", trust=True).model_
    assert list(model.ensemble.members) == ["tangent", "cnn", "Mine", "riemann"] and metrics("run")["accuracy"] > 0.8
    np.testing.assert_allclose(model.ensemble.vote.weights, np.array([1, 4, 2, 1]) / 8)
    assert "no voter 'mein'" in cli("train", runs[0], "--config", "c.yaml", "--set", "voters.mein.weight=2", code=2).err


def test_a_network_runs_at_its_own_rate_unfiltered_and_standardised(easy):
    own = {"bands": "none", "rate": 100, "standardise": True}
    slow = replace(easy, data=easy.data + np.float32(1e-4) * np.sin(2 * np.pi * 2 * np.arange(375) / 125, dtype="f4"))
    decoder = Decoder("mylab.py:Net", settings=SHORT | {f"voters.network.{k}": v for k, v in own.items()}).fit(
        slow[:40]
    )
    decoder.predict(slow[:32], align="none")
    x = network(decoder).last
    assert x.shape == (32, 11, 300) and torch.fft.rfft(x).abs().mean((0, 1)).argmax() == 6  # 2 Hz
    np.testing.assert_allclose(x.std((0, 2)), 1, atol=0.1)


@pytest.mark.parametrize("name", ["w.pt", "w.safetensors"])
def test_starting_from_weights_with_parts_frozen(easy, name):
    state = {f"module.{key}": value for key, value in resolve(EXAMPLE)(11, 4).state_dict().items()}
    torch.save({"state_dict": state}, name) if name == "w.pt" else safetensors.torch.save_file(state, name)
    settings = {"voters.network.start_from": name, "voters.network.freeze": ["spatial", "head.0"]}
    with pytest.warns(EegdlWarning, match=r"another shape: .*head.2.weight \(4, 16\) for \(2, 16\)"):
        decoder = Decoder(EXAMPLE, settings=SHORT | settings).fit(easy[:20])
    same = {key for key, value in network(decoder).state_dict().items() if torch.equal(value, state[f"module.{key}"])}
    assert same == {key[7:] for key in state if "spatial" in key or "head.0" in key}
    decoder.save("m.eegdl")
    Path(name).unlink()
    assert len(eegdl.load("m.eegdl", trust=True).predict(easy[60:])) == 20


def test_a_weights_file_is_never_unpickled_freely(easy):
    class Copies:
        def __reduce__(self):
            return shutil.copy, (sys.executable, "made")

    torch.save(Copies(), "w.pt")
    with pytest.raises(EegdlError, match="unpickles nothing else"):
        Decoder(EXAMPLE, settings={"voters.network.start_from": "w.pt"}).fit(easy[:20])
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "choice",
    [
        {"loss": {"name": "focal", "gamma": 1}},
        {"loss": {"name": "mylab.py:loss", "factor": -1}},
        {"loss": "MultiMarginLoss"},
        {"class_weights": {"left": 5}},
        {"optimizer": {"name": "sgd", "momentum": 0.9}},
        {"optimizer": torch.optim.RMSprop},
        {"schedule": "constant"},
        {"schedule": "one-cycle"},
        {"schedule": {"name": "StepLR", "step_size": 1}},
        {"augmentations": ["mylab.py:silence"]},
        {"augmentations": [{"name": "FrequencyShift", "probability": 1}, {"name": "Mixup", "alpha": 0.5}]},
    ],
    ids=str,
)
def test_each_choice_of_training_changes_the_model(easy, choice):
    plain, own = (
        Decoder("log-power", settings=SHORT | more).fit(easy[:20]).predict_proba(easy[60:])
        for more in ({}, {f"training.{key}": value for key, value in choice.items()})
    )
    assert np.isfinite(own).all() and np.abs(own - plain).max() > 1e-3


def test_balanced_class_weights_lift_the_small_class(easy):
    noise = shuffled(easy)
    imbalanced = noise[(noise.labels == "left") | (np.arange(80) < 12)]
    plain, balanced = (
        Decoder("log-power", settings={"training.steps": 60, "training.lr": 0.05, "training.class_weights": weights})
        .fit(imbalanced)
        .predict_proba(eegdl.simulate(40, seed=7))[:, 1]
        for weights in (None, "balanced")
    )
    assert balanced.mean() > plain.mean() + 0.1


@pytest.mark.parametrize(
    ("key", "value"), [("loss", "focel"), ("optimizer", "adamx"), ("logger", "nope"), ("patience", 2)]
)
def test_an_unknown_choice_is_refused_before_training(cli, runs, key, value):
    assert key in cli("train", runs[0], "--set", f"training.{key}={value}", code=2).err and not Path("runs").exists()


def test_validation_holds_out_blocks_and_patience_keeps_the_best_weights(easy):
    class Watch(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            states.append(module.network.state_dict()["networks.0.head.2.weight"].clone())
            held[:] = module.validation[0], module.batches.x

    states, held, noise = [], [], shuffled(easy)
    paired = replace(noise[np.argsort(noise.labels)], origin=replace(easy.origin, block=np.arange(80) // 4))
    settings = {"training.validation": 0.2, "training.patience": 3, "training.epochs": 90, "training.lr": 0.05}
    decoder = Decoder(EXAMPLE, settings=settings).fit(paired, callbacks=[Watch()])
    losses = [row["val_loss"] for row in decoder.model_.report.history]
    assert len(losses) == np.argmin(losses) + 4 < 90 and [len(x) for x in held] == [16, 64]
    assert torch.equal(network(decoder).head[2].weight, states[np.argmin(losses)])


def test_lightnings_own_callbacks_and_loggers(cli, easy, runs):
    stop = lightning.pytorch.callbacks.EarlyStopping("val_loss", min_delta=9, patience=1)
    decoder = Decoder("log-power", settings={"training.validation": 0.2}).fit(easy[:20], callbacks=[stop])
    assert len(decoder.model_.report.history) == 2
    logger = "training.logger={name: 'lightning.pytorch.loggers:CSVLogger', save_dir: mine}"
    words = "--model", "log-power", "--set", "training.epochs=2", "--set", "training.validation=0.2", "--set", logger
    cli("train", runs[0], "--test", runs[1], *words, "--out", "run")
    for folder in ("run/logs", "mine"):
        assert {"val_loss", "val_accuracy"} <= set(read_csv(next(Path(folder).rglob("metrics.csv")))[0])


@pytest.mark.parametrize("name", ["braindecode:EEGNet", "BrainDecode:models", "no-colon"])
def test_a_scikit_learn_voter_needs_trust_whatever_its_file_calls_it(easy, monkeypatch, name):
    model = Decoder("sklearn").fit(easy[:20]).model_
    model.config = with_settings(model.config, {"voters.sklearn.estimator": name})
    save_model(model, Path("m.eegdl"))
    monkeypatch.setattr("skops.io.loads", lambda *_, **__: pytest.fail("opened"))
    with pytest.raises(EegdlError, match="trust=True"):
        eegdl.load("m.eegdl")
