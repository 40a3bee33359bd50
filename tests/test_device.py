import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch

from eegdl import Decoder, evaluate
from eegdl.config.catalog import load_config
from eegdl.data.splits import make_splits
from eegdl.decoder.fitting import Fit, fit_model, fit_models
from eegdl.voters import network_training
from tests.builders import FAST, ROOT, metrics, shuffled


@pytest.mark.skipif(torch.__version__ < "2.14", reason="the stand-in device rests on private parts of torch 2.14")
def test_on_the_stand_in_device():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/device_checks.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]


def folds_of(trials, name="default"):
    config = load_config(name, settings={"training.steps": 4})
    return [Fit.alone(config, trials[split.train]) for split in make_splits(trials, "runs")]


@pytest.mark.parametrize("name", ["default", "scs-cnn", "formula-net"])
def test_folds_that_train_as_one_network_are_what_they_would_be_alone(easy, name, monkeypatch):
    stacked, train = [], network_training._train_stacked
    monkeypatch.setattr(network_training, "_train_stacked", lambda stages: stacked.append(len(stages)) or train(stages))
    fits = folds_of(easy, name)
    for fit, model in zip(fits[::3], fit_models(fits)[::3], strict=True):
        alone = fit_model(fit.spec.config, fit.trials)
        np.testing.assert_allclose(model.predict_proba(easy[:10]), alone.predict_proba(easy[:10]), atol=2e-3)
    assert stacked == [4]


def test_a_folds_test_trials_and_labels_leave_its_model_as_it_was(easy):
    changed = replace(easy, data=easy.data.copy(), labels=easy.labels.copy())
    changed.data[:20] *= np.random.default_rng(0).uniform(0.3, 3, (20, 11, 1)).astype("f4")
    changed.labels[:20] = shuffled(easy[:20]).labels
    before, after = (fit_models(folds_of(trials)) for trials in (easy, changed))
    torch.testing.assert_close(before[0].ensemble.state_dict(), after[0].ensemble.state_dict(), rtol=0, atol=0)
    assert not np.allclose(before[1].predict_proba(easy[:10]), after[1].predict_proba(easy[:10]), atol=1e-3)


def test_networks_that_cannot_be_grouped_run_in_turn(easy):
    settings = {"training.steps": 8, "training.class_weights": "balanced"}
    assert evaluate(easy, Decoder("log-power", settings=settings), protocol="runs", folds=2).accuracy > 0.7


def test_folds_and_trials_are_dealt_over_the_devices(cli, runs, monkeypatch):
    for devices in (1, 2):
        cli("evaluate", *runs, *FAST, "--device", "cpu", "--devices", devices, "--out", f"on{devices}")
    assert metrics("on2") == metrics("on1")
    joblib.Parallel(2)(joblib.delayed(os.getcwd)() for _ in range(2))  # these workers stay, in the folder that is left
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    cli("tune", *runs, *FAST, "--device", "cpu", "--devices", 2, "--trials", 6, "--out", "tuned")
    assert len(metrics("tuned")["tuning"]["history"]) in (6, 7) and metrics("tuned")["accuracy"] > 0.85
