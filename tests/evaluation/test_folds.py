import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from eegdl import EegdlWarning, simulate
from eegdl.config.catalog import load_config
from eegdl.data.splits import make_splits
from eegdl.data.trials import concatenate
from eegdl.experiment import loop as folds
from eegdl.experiment.loop import run_folds
from eegdl.metrics.eyes import eye_check
from eegdl.metrics.outcome import Outcome
from tests.builders import QUICK, free_port, shuffled, with_origin

TANGENT = load_config("tangent-space")


@pytest.mark.parametrize("protocol", ["kfold", "runs", "sessions", "subjects"])
def test_shuffled_labels_score_at_chance_under_every_protocol(protocol, tmp_path):
    parts = [
        with_origin(simulate(120, depth=0.7, seed=s), subject=str(s), session=np.arange(120) // 60) for s in (0, 1)
    ]
    trials = shuffled(concatenate(parts))
    (outcome,) = run_folds(
        [load_config(settings={"training.steps": 4})], trials, make_splits(trials, protocol, 2), tmp_path
    )
    assert 0.38 < outcome.hits.mean() < 0.62


def test_a_killed_evaluation_goes_on_at_the_fold_it_reached(easy, tmp_path, monkeypatch):
    splits, fit, calls = make_splits(easy, "runs"), folds.fit_models, []
    (whole,) = run_folds([TANGENT], easy, splits, tmp_path / "whole")

    def fit_or_die(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit(*arguments, **keywords)

    monkeypatch.setattr(folds, "fit_models", fit_or_die)
    with pytest.raises(KeyboardInterrupt):
        run_folds([TANGENT], easy, splits, tmp_path / "cut")
    np.testing.assert_array_equal(
        run_folds([TANGENT], easy, splits, tmp_path / "cut")[0].probabilities, whole.probabilities
    )
    assert len(calls) == 5


def test_parallel_folds_give_the_same_results(easy, tmp_path):
    splits = make_splits(easy, "runs")
    one, two = (run_folds([TANGENT], easy, splits, tmp_path / str(jobs), jobs=jobs)[0] for jobs in (1, 2))
    np.testing.assert_array_equal(one.probabilities, two.probabilities)


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(easy, tmp_path):
    distributed = pytest.importorskip("distributed")
    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m", "dask"]
    local_only = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", address.rpartition(":")[2], *local_only]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local_only]] * 2
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    splits, configs = make_splits(easy, "runs"), [TANGENT, load_config("log-power", settings=QUICK)]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        remote = run_folds(
            configs,
            easy,
            splits,
            tmp_path / "a",
            cluster=address,
            on_fold=lambda done, _: done == 1 and processes[1].kill(),
        )
        assert processes[1].wait(10) != 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for theirs, ours in zip(remote, run_folds(configs, easy, splits, tmp_path / "b"), strict=True):
        np.testing.assert_allclose(theirs.probabilities, ours.probabilities, atol=1e-4)


def test_the_eye_check_warns_only_of_a_model_that_could_be_reading_eyes(easy):
    glance = 4e-5 * np.exp(-np.square(np.linspace(-3, 9, 375))) * (2 * easy.targets[:, None] - 1)
    data = easy.data.copy()
    data[:, 0], data[:, 2] = data[:, 0] + glance, data[:, 2] - glance
    trials = replace(easy, data=data, channels=("F7", "FCz", "F8", *easy.channels[3:]))
    outcome = Outcome(
        "wide", "none", trials, make_splits(trials, "runs"), np.eye(2)[trials.targets ^ (np.arange(80) < 4)]
    )
    assert eye_check(outcome, TANGENT)["suspect"] is False
    with pytest.warns(EegdlWarning, match="eye movements"):
        assert (
            eye_check(outcome, load_config("tangent-space", settings={"filterbank.bands": [[0.5, 40]]}))["accuracy"]
            > 0.95
        )
    assert eye_check(replace(outcome, trials=easy), TANGENT) is None
