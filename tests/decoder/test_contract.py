import io
import zipfile

import numpy as np
import pytest

from eegdl import simulate
from eegdl.config.catalog import load_config, model_names, with_settings
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import load_model, save_model
from tests.builders import accuracy

SMALL = {"training.steps": 15, "training.pretrain_steps": 4, "select.members": 4, "select.generations": 1}
# These classify signed samples or coefficients, which say nothing of a rhythm's power. See docs/methods.md.
AT_CHANCE = {
    "formula-coefficients", "formula-roots", "band-network", "combination-lagrange", "combination-pca", "selection-1",
    "selection-2",
}  # fmt: skip
SLOW_TO_LEARN = {"braindecode": 150, "braindecode:FBCNet": 30}  # steps
NEED_MORE_TRIALS = {
    "an-lstm",
    "an-lstm-cnn",
    "combination-csp",
    "deep-pooling",
    *(f"selection-{k}" for k in (3, 4, 5, 6)),
}
NEED_HUNDREDS_OF_EPOCHS = {"eegnet", "shallow-convnet", "atcnet", "tcformer"}  # they get one, and need not learn
CLASSIFIERS = ["svm", "knn", "lda", "tree", "bayes", "logistic", "elm"]


def small(name):
    config = load_config(name, settings=SMALL)
    if name in SLOW_TO_LEARN:
        config = with_settings(config, {"training.steps": SLOW_TO_LEARN[name]})
    if name in NEED_HUNDREDS_OF_EPOCHS:
        config = with_settings(config, {"training.epochs": 1, "training.pretrain_steps": 0})
    if config.networks:
        config = with_settings(config, {"network.width": 2})
    for i, step in enumerate(config.voters["classical"].steps if "classical" in config.voters else []):
        if step.name == "search":
            config = with_settings(config, {f"classical.steps.{i}.members": 4, f"classical.steps.{i}.generations": 2})
    return config


@pytest.mark.parametrize("name", [*model_names(), "braindecode:FBCNet", "braindecode:ShallowFBCSPNet"])
def test_every_model_learns_and_is_saved_and_loaded(name, tmp_path):
    config = small(name)
    window = (0.5, 2) if config.networks else (0, 3)  # to save time
    trials = simulate(324, 3, runs=9, depth=0.9).crop(*window)
    train = trials[: 144 if name in NEED_MORE_TRIALS else 36]
    test = trials[144:]
    model = fit_model(config, train, pool=simulate(12, 3, runs=1, depth=0.9, seed=1).crop(*window))
    probabilities = model.predict_proba(test)
    assert probabilities.shape == (180, 3) and np.allclose(probabilities.sum(1), 1, atol=1e-5)
    if name not in AT_CHANCE | NEED_HUNDREDS_OF_EPOCHS:
        assert np.mean(probabilities.argmax(1) == test.targets) > 0.43  # guessing does so once in 400 times
    save_model(model, tmp_path / "model.eegdl")
    loaded = load_model(tmp_path, trust=name == "sklearn")
    np.testing.assert_allclose(loaded.predict_proba(test[:6]), model.predict_proba(test[:6]), atol=1e-6)
    assert model.config.description


@pytest.mark.parametrize(
    "name",
    [
        "tangent-space",
        "csp-lda",
        "fbcsp",
        "scs-cnn",
        "log-power",
        "formula-net",
        "an-svm",
        "bond-graph",
        "combination-csp",
    ],
)
def test_models_that_should_learn_do(name, easy):
    assert accuracy(fit_model(load_config(name, settings={"training.steps": 30}), easy[:60]), easy[60:]) >= 0.8


@pytest.mark.parametrize("classifier", CLASSIFIERS)
def test_lip_sync_with_each_classifier(classifier, easy, tmp_path):
    save_model(
        fit_model(load_config("lip-sync", settings={"classical.classifier.name": classifier}), easy[:60]),
        tmp_path / "m",
    )
    assert accuracy(load_model(tmp_path / "m"), easy[60:]) >= 0.8
    with zipfile.ZipFile(io.BytesIO(load_model(tmp_path / "m").ensemble.members["classical"].archive)) as archive:
        assert all(name.endswith((".json", ".npy")) for name in archive.namelist())
