"""What commit d30b18c stored opens, resumes and predicts the same, and its keys keep their meaning."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl.config.catalog import as_begun, load_config, model_names, validate
from eegdl.deploy.runtime import open_predictor
from tests.builders import ROOT, metrics, probabilities

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
POOLED = "train train_raw.fif --test test_raw.fif --pool sub-2_raw.fif --set training.pretrain_steps=3"
POOLED += " --set training.steps=6 --set network.width=2 --set pooled.width=2"


@pytest.fixture(autouse=True)
def expected():
    shutil.copytree(FIXTURES / "runs", ".", dirs_exist_ok=True)
    with np.load("expected.npz") as stored:
        return dict(stored)


@pytest.mark.parametrize(
    ("path", "key"),
    [
        ("finished", "finished"),
        ("default.onnx", "finished"),
        ("unfinished/checkpoints/last.ckpt", "checkpoint"),
        ("study", "study"),
    ],
)
def test_models_checkpoints_and_exports_predict_the_same(expected, path, key):
    found = open_predictor(Path(path)).predict_proba(eegdl.read("test_raw.fif"))
    np.testing.assert_allclose(found, expected[key], atol=1e-4)


def test_an_old_model_is_saved_anew_with_all_that_it_knew(expected):
    eegdl.load("finished").save("new.eegdl")
    again = eegdl.load("new.eegdl")
    np.testing.assert_allclose(again.predict_proba(eegdl.read("test_raw.fif")), expected["finished"], atol=1e-4)
    assert again.model_.info.n_trials == 32 and len(again.model_.report.history) == 6


def test_an_unfinished_run_resumes_to_the_model_that_it_would_have_given(cli):
    cli(*POOLED.split(), "--out", "unfinished", "--resume")
    np.testing.assert_allclose(
        *(probabilities(f"{run}/predictions.csv") for run in ("unfinished", "finished")), atol=1e-3
    )


def test_a_stored_config_repeats_its_run(cli):
    cli(*POOLED.split()[:6], "--config", "finished/config.yaml", "--out", "again")
    np.testing.assert_allclose(*(probabilities(f"{run}/predictions.csv") for run in ("again", "finished")), atol=1e-3)
    assert set(metrics("again")) >= set(metrics("finished")) and "Wrote" in cli("report", "finished", "again").out


def test_an_unfinished_evaluation_goes_on(cli):
    words = (
        "evaluate train_raw.fif --folds 2 --model tangent-space --model log-power --set training.steps=3 --out folds"
    )
    assert "3 of 4 folds are done" in cli(*words.split()).err
    np.testing.assert_allclose(*map(probabilities, ("folds/models/log-power/predictions.csv", "folds.csv")), atol=1e-3)


def test_a_study_goes_on_in_its_own_space(cli):
    words = "tune train_raw.fif --test test_raw.fif --set training.steps=3 --set network.width=2 --trials 3 --out study"
    before, out = metrics("study")["tuning"]["history"], cli(*words.split()).out
    assert "Trial 2" in out and "Trial 1" not in out and metrics("study")["tuning"]["history"][:2] == before
    assert "training.steps" in cli(*words.replace("steps=3", "steps=4").split(), code=2).err


def test_each_shipped_model_is_what_it_was_but_for_the_additions():
    """`configs.json` holds them as that commit resolved them."""
    stored = json.loads((FIXTURES / "configs.json").read_text())
    assert set(stored) <= set(model_names())
    for name, tree in stored.items():
        then, now = (c.model_dump(exclude={"description"}) for c in (validate(tree), as_begun(load_config(name), 1)))
        assert then == now, name


@pytest.mark.parametrize(
    ("model", "old", "new"),
    [
        ("default", {"network.width": 4, "power": None}, {"voters.network.options.width": 4, "voters.power": None}),
        ("scs-cnn", {"network.voters": 2, "network.segments": 9}, {"voters.network.copies": 2}),
        ("default", {"covariance.views.0.lags": 2}, {"voters.covariance.views.0.lags": 2}),
        ("formula-net", {"formula.window": 5}, {"voters.network.options.window": 5}),
        ("deep-pooling", {"formula.pools.0": 3}, {"voters.classical.formula.pools.0": 3}),
        ("an-svm", {"classical.classifier.C": 2}, {"voters.classical.classifier.C": 2}),
        ("an-csp", {"network.name": "lstm"}, {"voters.network.module": "lstm", "voters.network.options.width": 32}),
        ("braindecode:EEGNet", {"network.options.F1": 4}, {"voters.network.options.F1": 4}),
        ("csp-lda", {"power": {}}, {"voters.power": {"kind": "network", "module": "log-power", "bands": "all"}}),
    ],
)
def test_released_keys_keep_their_meaning(model, old, new):
    assert load_config(model, settings=old) == load_config(model, settings=new) != load_config(model)


def test_a_released_config_file_changes_the_model_that_it_starts_from():
    Path("c.yaml").write_text("network: {width: 2}\npower: null\nclassical: {}\n")
    voters = load_config(file=Path("c.yaml")).voters
    assert list(voters) == ["covariance", "classical", "network", "pooled", "prior"]
    assert voters["network"].options == {"width": 2, "blocks": 1, "dropout": 0.5}
