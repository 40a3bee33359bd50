"""A run outlives a worker that is replaced, explains one that is killed, and leaves none behind."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.builders import EEGDL, probabilities, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they look into /proc, and kill")

PIPELINES = """
import os, signal, time
from pathlib import Path
from joblib.externals.loky import process_executor
from sklearn.dummy import DummyClassifier

class Replaced(DummyClassifier):
    def fit(self, X, y):
        process_executor._MAX_MEMORY_LEAK_SIZE = process_executor._MEMORY_LEAK_CHECK_DELAY = -1e12  # any growth counts
        Path(f"worker-{os.getpid()}").touch()
        return super().fit(X, y)

class Killed(DummyClassifier):
    def fit(self, X, y):
        if Path("kill").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(X, y)

class Endless(DummyClassifier):
    def fit(self, X, y):
        Path(f"worker-{os.getpid()}").touch()
        time.sleep(600)
"""
TWO_WORKERS = ("--device", "cpu", "--devices", "2")  # `--jobs` gives no more workers than there are cores


def with_pipeline(name):
    Path("lab.py").write_text(PIPELINES)
    return "--model", "sklearn", "--set", f"voters.sklearn.estimator=lab.py:{name}", "--out", "run"


def worker_ids():
    return [int(path.name.removeprefix("worker-")) for path in Path().glob("worker-*")]


def is_running(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_a_worker_that_replaces_a_grown_one_gets_its_sessions(cli, runs):
    pytest.importorskip("psutil")  # without it, loky replaces none
    words = "evaluate", *runs, "--folds", 5, *with_pipeline("Replaced")  # one of two workers gets a third fold
    assert "worker stopped" not in cli(*words, *TWO_WORKERS).err
    assert len(worker_ids()) > 2
    assert np.shape(probabilities("run/predictions.csv")) == (80, 2)


@pytest.mark.parametrize("command", [("evaluate",), ("tune", "--trials", 2)], ids=["evaluate", "tune"])
def test_a_killed_worker_gives_a_plain_error_and_the_run_resumes_with_fewer(cli, runs, command):
    words = *command, *runs, *with_pipeline("Killed")
    Path("kill").touch()
    error = cli(*words, *TWO_WORKERS, code=2).err
    assert "was killed, most likely for lack of memory" in error and "Traceback" not in error
    Path("kill").unlink()
    cli(*words, "--devices", 1, "--resume")
    assert Path("run/metrics.json").exists()


def test_a_comparison_resumes_on_another_number_of_devices_but_with_no_other_change(cli, runs):
    words = "evaluate", *runs, "--model", "csp-lda", "--model", "tangent-space", "--folds", 2, "--out", "run"
    cli(*words)
    cli(*words, *TWO_WORKERS, "--resume")
    assert "align.mode" in cli(*words, "--align", "none", "--resume", code=2).err


@pytest.mark.parametrize("command", ["evaluate", "tune"])
def test_workers_end_with_a_killed_parent(runs, command):
    with subprocess.Popen([*EEGDL, command, *runs, *with_pipeline("Endless"), *TWO_WORKERS]) as parent:
        try:
            wait_for(lambda: len(worker_ids()) == 2 or parent.poll() is not None)
            lists = Path(f"/proc/{parent.pid}/task").glob("*/children")
            children = {int(child) for file in lists for child in file.read_text().split()} | set(worker_ids())
        finally:
            parent.kill()
    assert len(worker_ids()) == 2
    wait_for(lambda: not any(map(is_running, children)))
