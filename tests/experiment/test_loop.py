import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from eegdl import EegdlWarning, simulate
from eegdl.config.catalog import load_config
from eegdl.config.request import load_request
from eegdl.data.opening.dataset import Dataset
from eegdl.data.splits import make_splits
from eegdl.data.trials import concatenate
from eegdl.experiment.loop import Loop
from eegdl.experiment.resolve import resolve
from eegdl.experiment.scoring import score
from eegdl.experiment.workers import Workers
from eegdl.metrics.eyes import eye_check
from eegdl.metrics.outcome import Outcome
from eegdl.tasks.cued import task
from tests.builders import QUICK, free_port, shuffled, with_origin, with_pauses, write_raw

TANGENT = load_config("tangent-space")
BY_RUNS = {"evaluation.protocol": "runs"}


def by_runs(trials, *requests):
    return resolve("evaluate", [load_request("tangent-space", settings=BY_RUNS), *requests], Dataset(trials))


def predicted(experiment, workers=None, **more):
    results = Loop(workers or Workers(), **more).run(experiment)
    return [np.concatenate([fold.probabilities for fold in folds]) for folds in results.predictions.values()]


@pytest.mark.parametrize("protocol", ["kfold", "runs", "sessions", "subjects"])
def test_shuffled_labels_score_at_chance_under_every_protocol(protocol):
    parts = [
        with_origin(simulate(120, depth=0.7, seed=s), subject=str(s), session=np.arange(120) // 60) for s in (0, 1)
    ]
    request = load_request(settings={"training.steps": 4, "evaluation.protocol": protocol, "evaluation.folds": 2})
    experiment = resolve("evaluate", [request], Dataset(shuffled(concatenate(parts))))
    assert 0.38 < score(experiment, "default", Loop(Workers()).run(experiment)).evaluation.accuracy < 0.62


def test_a_killed_evaluation_goes_on_at_the_fold_it_reached(easy, tmp_path, monkeypatch):
    experiment, fit, calls = by_runs(easy), task.fit_models, []
    whole = predicted(experiment)

    def fit_or_die(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit(*arguments, **keywords)

    monkeypatch.setattr(task, "fit_models", fit_or_die)
    with pytest.raises(KeyboardInterrupt):
        predicted(experiment, store=tmp_path)
    np.testing.assert_array_equal(predicted(experiment, store=tmp_path), whole)
    assert len(calls) == 5


def test_parallel_folds_give_the_same_results(easy):
    np.testing.assert_array_equal(*(predicted(by_runs(easy), Workers(jobs)) for jobs in (1, 2)))


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(easy, tmp_path):
    distributed = pytest.importorskip("distributed")
    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m", "dask"]
    local_only = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", address.rpartition(":")[2], *local_only]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local_only]] * 2
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    cued = by_runs(easy, load_request("log-power", settings=QUICK))
    files = [str(write_raw(tmp_path / f"run{k}_raw.fif", with_pauses(k, cues=6))) for k in range(2)]
    paced = resolve("evaluate", [load_request("self-paced", settings=BY_RUNS | {"data.files": files})])
    local = score(paced, "self-paced", Loop(Workers()).run(paced))
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        remote = predicted(cued, Workers(cluster=address), on_fit=lambda done, _: done == 1 and processes[1].kill())
        assert processes[1].wait(10) != 0
        assert score(paced, "self-paced", Loop(Workers(cluster=address)).run(paced)).table == local.table
    finally:
        for process in processes:
            process.kill()
            process.wait()
    np.testing.assert_allclose(remote, predicted(cued), atol=1e-4)
    fold = paced.first.task.fold(paced.splits[0], None, travels=True)
    for file in files:
        Path(file).unlink()
    assert fold.test[0].recording.fetch(0, 100, [0, 1]).std() > 1e-6


def test_the_eye_check_warns_only_of_a_model_that_could_be_reading_eyes(easy):
    glance = 4e-5 * np.exp(-np.square(np.linspace(-3, 9, 375))) * (2 * easy.targets[:, None] - 1)
    data = easy.data.copy()
    data[:, 0], data[:, 2] = data[:, 0] + glance, data[:, 2] - glance
    trials = replace(easy, data=data, channels=("F7", "FCz", "F8", *easy.channels[3:]))
    splits = make_splits(trials, "runs")
    scores = Outcome("wide", "none", trials, splits, np.eye(2)[trials.targets ^ (np.arange(80) < 4)]).scores()
    assert eye_check(trials, splits, scores, TANGENT)["suspect"] is False
    wide = load_config("tangent-space", settings={"filterbank.bands": [[0.5, 40]]})
    with pytest.warns(EegdlWarning, match="eye movements"):
        assert eye_check(trials, splits, scores, wide)["accuracy"] > 0.95
    assert eye_check(easy, splits, scores, TANGENT) is None
