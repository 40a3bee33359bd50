import io
import zipfile

import numpy as np
import pytest

from eegdl import simulate
from eegdl.config.catalog import load_config, model_names, with_settings
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import load_model, save_model
from tests.builders import accuracy

SMALL = {"training.epochs": 2, "training.pretrain_steps": 4, "select.members": 4, "select.generations": 1}
CLASSIFIERS = ["svm", "knn", "lda", "tree", "bayes", "logistic", "elm"]


def small(name):
    config = load_config(name, settings=SMALL)
    if config.networks:
        config = with_settings(config, {"network.width": 2})
    for i, step in enumerate(config.voters["classical"].steps if "classical" in config.voters else []):
        if step.name == "search":
            config = with_settings(config, {f"classical.steps.{i}.members": 4, f"classical.steps.{i}.generations": 2})
    return config


@pytest.mark.parametrize("name", [*model_names(), "braindecode:FBCNet", "braindecode:ShallowFBCSPNet"])
def test_every_model_fits_saves_loads_and_predicts(name, tmp_path):
    trials = simulate(30, 3, runs=2)
    model = fit_model(small(name), trials[:24], pool=simulate(12, 3, runs=1, seed=1))
    save_model(model, tmp_path / "model.eegdl")
    expected = model.predict_proba(trials[24:])
    assert expected.shape == (6, 3) and np.allclose(expected.sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(
        load_model(tmp_path, trust=name == "sklearn").predict_proba(trials[24:]), expected, atol=1e-6
    )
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
