"""What commit 302e30b stored opens, predicts the same and goes on."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl.deploy.runtime import open_predictor
from tests.builders import ROOT, metrics, probabilities, read_csv


@pytest.fixture(autouse=True)
def expected():
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-3" / "runs", ".", dirs_exist_ok=True)
    for file in Path().glob("*/config.yaml"):  # as if the runs had been made here
        file.write_text(file.read_text().replace("/recordings", str(Path.cwd())))
    with np.load("expected.npz") as stored:
        return dict(stored)


@pytest.mark.parametrize(
    ("path", "key"),
    [
        *((name, name) for name in ("default", "own", "study", "updated.eegdl")),
        ("default.onnx", "default"),
        ("own.onnx", "own"),
        ("own.pt2", "own"),
        ("updated.onnx", "updated.eegdl"),
    ],
)
def test_models_and_exports_predict_the_same(expected, path, key):
    predictor = open_predictor(Path(path), trust=path == "own")
    np.testing.assert_allclose(predictor.predict_proba(eegdl.read("test_raw.fif")), expected[key], atol=1e-4)


@pytest.mark.parametrize("path", ["self-paced", "self-paced.onnx"])
def test_a_self_paced_model_gives_the_same_commands(cli, path):
    cli("predict", path, "paced-test_raw.fif", "--commands", "--out", "now.csv")
    then, now = ([(row["time"], row["command"]) for row in read_csv(f)] for f in ("self-paced/commands.csv", "now.csv"))
    assert then == now and len(now) > 5


@pytest.mark.parametrize("path", ["self-paced", "self-paced.onnx"])
def test_a_stored_model_notices_a_stop(path):
    decoder = eegdl.CommandDecoder(path)
    shape = len(decoder.channels), round(5 * decoder.sfreq)
    samples = np.random.default_rng(0).normal(0, 1e-5, shape)
    decoder.push(samples)
    assert decoder.push(np.repeat(samples[:, -1:], round(decoder.sfreq / 4), 1)) == [] and "stopped" in decoder.fault


def test_an_updated_model_learns_on():
    decoder = eegdl.load("updated.eegdl").partial_fit(eegdl.read("test_raw.fif")[4:])
    decoder.save("again.eegdl")
    assert eegdl.load("again.eegdl").model_.info.n_later == 8


def test_a_recorded_folder_gives_its_trials_and_its_model(expected):
    with pytest.warns(UserWarning, match="simulated"):
        recorded = eegdl.read("recorded")
    assert recorded.labels.tolist() == expected["recorded_labels"].tolist()
    np.testing.assert_allclose(eegdl.load("recorded").predict_proba(recorded), expected["recorded"], atol=1e-4)


def test_a_stored_config_repeats_its_run(cli):
    cli("train", "--config", "default/config.yaml", "--out", "again")
    np.testing.assert_allclose(*(probabilities(f"{run}/predictions.csv") for run in ("again", "default")), atol=1e-3)
    assert set(metrics("again")) >= set(metrics("default"))


@pytest.mark.parametrize("run", ["default", "self-paced", "study"])
def test_reports_are_drawn_again(cli, run):
    assert "Wrote" in cli("report", run).out


def test_an_unfinished_evaluation_goes_on(cli):
    words = "evaluate train_raw.fif --folds 2 --model tangent-space,log-power --set training.steps=3 --out folds"
    assert "3 of 4 folds are done" in cli(*words.split()).err
    np.testing.assert_allclose(*map(probabilities, ("folds/models/log-power/predictions.csv", "folds.csv")), atol=1e-3)


def test_a_study_goes_on(cli):
    before = metrics("study")["tuning"]["history"]
    words = "tune train_raw.fif --test test_raw.fif --set training.steps=20 --set voters.network.options.width=2"
    out = cli(*words.split(), "--trials", 3, "--out", "study").out
    assert "Trial 2" in out and "Trial 1" not in out and metrics("study")["tuning"]["history"][:2] == before


@pytest.fixture
def renamed():
    """The commands of stored runs on files whose people and sessions now read otherwise."""
    fixtures = ROOT / "tests" / "fixtures" / "format-3"
    shutil.rmtree("study")
    shutil.copytree(fixtures / "renamed", ".", dirs_exist_ok=True)
    for file in Path().glob("*/config.yaml"):
        file.write_text(file.read_text().replace("/recordings", str(Path.cwd())))
    script = runpy.run_path(str(fixtures / "make_renamed.py"))
    script["lay_out"]()
    return {name: line.split() for name, line in script["COMMANDS"].items()}


@pytest.mark.parametrize(("name", "run"), [("people", "people-run"), ("days", "days-run"), ("train", "trained")])
def test_a_run_whose_names_now_read_otherwise_goes_on_as_it_began(cli, renamed, name, run):
    before, folds = probabilities(f"{run}/predictions.csv"), [fold["fold"] for fold in metrics(run)["per_fold"]]
    for words in (renamed[name], [renamed[name][0], "--out", run]):
        assert "Found 1 person" in cli(*words, "--resume").out
        assert [fold["fold"] for fold in metrics(run)["per_fold"]] == folds
        np.testing.assert_allclose(probabilities(f"{run}/predictions.csv"), before, atol=1e-3)


def test_a_new_run_on_those_files_reads_them_anew(cli, renamed):
    cli(*renamed["days"], "--overwrite")
    assert [fold["fold"] for fold in metrics("days-run")["per_fold"]] == ["session post"]
    assert "Found 2 people" in cli(*renamed["train"], "--overwrite").out


def test_a_study_whose_names_now_read_otherwise_goes_on(cli, renamed):
    out = cli(*["3" if word == "2" else word for word in renamed["study"]]).out
    assert "Trial 2" in out and "Trial 1" not in out and "Found 1 person" in out


@pytest.mark.parametrize(("data", "protocol"), [("days", "sessions"), ("people", "runs")])
def test_it_goes_on_with_trials_that_are_read_anew_in_python(renamed, quietly, data, protocol):
    before = metrics(f"{data}-run")
    result = eegdl.evaluate(eegdl.read(data), "csp-lda", protocol=protocol, out=f"{data}-run", resume=True)
    assert result.folds.fold.tolist() == [fold["fold"] for fold in before["per_fold"]]
    assert result.accuracy == before["accuracy"] and len(result.per_subject) == 1


def test_stored_runs_make_a_table():
    frame = eegdl.table("default", "own", "study", "self-paced")
    assert frame.model.tolist() == ["default", "mylab.py:PowerNet", "default, tuned", "self-paced"]
    assert frame.accuracy[0] == metrics("default")["accuracy"] and frame.train_seconds.isna().all()
