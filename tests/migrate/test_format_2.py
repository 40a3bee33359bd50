"""What commit 89a06f0 stored opens, predicts the same and goes on."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl.config.catalog import load_config
from eegdl.deploy.runtime import open_predictor
from tests.builders import ROOT, metrics, probabilities, read_csv

TESTED = "train_raw.fif --test test_raw.fif"
POOLED = f"train {TESTED} --pool sub-2_raw.fif --set training.pretrain_steps=3 --set training.steps=20"
POOLED += " --set voters.network.options.width=2 --set voters.pooled.options.width=2"


@pytest.fixture(autouse=True)
def expected():
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-2" / "runs", ".", dirs_exist_ok=True)
    for file in Path().glob("*/config.yaml"):  # as if the runs had been made here
        file.write_text(file.read_text().replace("/recordings", str(Path.cwd())))
    with np.load("expected.npz") as stored:
        return dict(stored)


def assert_same_predictions(run, other):
    np.testing.assert_allclose(*(probabilities(f"{name}/predictions.csv") for name in (run, other)), atol=1e-3)


@pytest.mark.parametrize(
    ("path", "key"),
    [
        *((name, name) for name in ("default", "prior", "own", "pipeline", "ensemble", "study", "updated.eegdl")),
        ("default.onnx", "default"),
        ("ensemble.pt2", "ensemble"),
        ("unfinished/checkpoints/last.ckpt", "unfinished"),
    ],
)
def test_models_checkpoints_and_exports_predict_the_same(expected, path, key):
    predictor = open_predictor(Path(path), trust=key in ("own", "pipeline"))
    np.testing.assert_allclose(predictor.predict_proba(eegdl.read("test_raw.fif")), expected[key], atol=1e-4)


def test_a_self_paced_model_gives_the_same_commands_and_is_fine_tuned(cli):
    cli("predict", "self-paced", "paced-test_raw.fif", "--commands", "--out", "now.csv")
    then, now = ([(row["time"], row["command"]) for row in read_csv(f)] for f in ("self-paced/commands.csv", "now.csv"))
    assert then == now and len(now) > 5
    cli("train", "paced-test_raw.fif", "--self-paced", "--init", "self-paced", "--out", "next")
    assert eegdl.load("next").model_.info.n_trials > eegdl.load("self-paced").model_.info.n_trials


def test_an_updated_model_learns_on():
    decoder = eegdl.load("updated.eegdl").partial_fit(eegdl.read("train_raw.fif")[12:])
    assert decoder.model_.info.n_later == 40 and decoder.score(eegdl.read("test_raw.fif")) >= 0.75


def test_a_pickled_decoder_is_found_where_it_was():
    assert pickle.loads(b"ceegdl.decoder.estimator\nDecoder\n.") is eegdl.Decoder


@pytest.mark.parametrize("words", [POOLED, "train"])
def test_an_unfinished_run_resumes_to_the_model_that_it_would_have_given(cli, words):
    assert "seed" in cli(*words.split(), "--seed", 1, "--out", "unfinished", "--resume", code=2).err
    cli(*words.split(), "--out", "unfinished", "--resume")
    assert_same_predictions("unfinished", "default")
    assert json.loads(Path("unfinished/run.json").read_text())["first_format"] == 2


@pytest.mark.parametrize("run", ["default", "prior", "own", "pipeline"])
def test_a_stored_config_repeats_its_run(cli, run):
    cli("train", "--config", f"{run}/config.yaml", "--out", "again")
    assert_same_predictions("again", run)
    assert set(metrics("again")) >= set(metrics(run))


def test_reports_are_drawn_again(cli):
    for run in ("default", "self-paced", "ensemble"):
        assert "Wrote" in cli("report", run).out
    assert "too small" in Path("ensemble/report.html").read_text()


def test_code_that_a_run_kept_no_record_of_is_named_once_and_then_watched(cli):
    words = "train", "--out", "own", "--resume", "--trust"
    assert "no record of mylab.py:PowerNet" in cli(*words).err and "no record" not in cli(*words).err
    Path("mylab.py").write_text(Path("mylab.py").read_text().replace("0.3", "0.4"))
    assert "other code" in cli(*words, code=2).err


def test_an_unfinished_evaluation_goes_on(cli):
    words = "evaluate train_raw.fif --folds 2 --model tangent-space,log-power --set training.steps=3 --out folds"
    assert "3 of 4 folds are done" in cli(*words.split()).err
    np.testing.assert_allclose(*map(probabilities, ("folds/models/log-power/predictions.csv", "folds.csv")), atol=1e-3)


def test_the_rivals_relative_paths_are_those_of_the_first_model():
    typed = {"data.files": ["../a_raw.fif"], "data.pool": ["others"]}
    whole = {"data.files": ["/lab/work/../a_raw.fif"], "data.pool": ["/lab/work/others"]}
    rival = load_config("prior", settings=typed).model_dump(mode="json")
    config = load_config(settings=whole | {"evaluation.rivals": [rival]})
    assert config.evaluation.rivals[0]["data"] == config.data.model_dump(mode="json")


def test_folds_that_were_fitted_on_the_wrong_channels_are_run_again(cli):
    assert "2 stored fit(s)" in cli("evaluate", "--resume", "--out", "wrong-folds").err
    as_released = {"cleaning": {"sway": None, "mains": [], "fill": None, "outlier": None}}
    alone = eegdl.Decoder("tangent-space", settings={"data.channels": ["Cz"]} | as_released)
    eegdl.evaluate("train_raw.fif", alone, folds=2, out="alone")
    assert_same_predictions("wrong-folds/models/one", "alone")


@pytest.mark.parametrize(
    ("run", "words", "done"),
    [
        ("study", "--set training.steps=3 --set voters.network.options.width=2", 2),
        ("ensemble", "--model csp-lda --set filterbank.bands=[[26,34]] --space space.yaml", 6),
    ],
)
def test_a_study_goes_on(cli, run, words, done):
    before, command = metrics(run)["tuning"]["history"], f"tune {TESTED} {words} --trials {done + 1} --out {run}"
    out = cli(*command.split()).out
    assert f"Trial {done}" in out and "Trial 1" not in out and metrics(run)["tuning"]["history"][:done] == before
    assert "seed" in cli(*command.split(), "--seed", 1, code=2).err
    assert "another study" in cli(*command.split(), "--study", "second", code=2).err
