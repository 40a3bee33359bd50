import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError
from eegdl.config.catalog import load_config
from eegdl.config.training import Training
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import load_model
from eegdl.training.batches import Batches
from eegdl.training.devices import resolve_device
from eegdl.training.memory import network_memory_advice
from eegdl.training.module import VoterModule
from eegdl.training.workspace import Workspace
from tests.builders import QUICK, ROOT, free_port, metrics, read_csv


@given(st.integers(4, 70), st.integers(2, 64), st.integers(1, 3))
def test_an_epoch_covers_every_trial_in_equal_batches_of_two_or_more(n, size, world):
    x, seen = torch.arange(n).float()[:, None].expand(-1, 12), []
    for rank in range(world):
        batches = Batches(
            x, torch.arange(n) % 2, torch.zeros(n).long(), Training(batch_size=size, augment=0, devices=world), 0
        )
        batches.place(torch.device("cpu"), rank)
        seen += [batch[:, 0] for batch, _ in batches]
    assert len({len(batch) for batch in seen}) == 1 and len(seen[0]) >= 2
    assert set(torch.cat(seen).tolist()) == set(range(n))


def test_recombined_trials_keep_class_subject_and_time():
    index = torch.arange(40)
    x = 100 * index[:, None] + torch.arange(13.0)
    batch, targets = next(iter(Batches(x, index % 2, index // 20, Training(batch_size=40, augment=1), 0)))
    donors = (batch // 100).long()
    assert (batch % 100 == torch.arange(13)).all() and (donors % 2 == targets[:, None]).all()
    assert (donors // 20 == donors[:, :1] // 20).all() and (donors != donors[:, :1]).any(1).all()


def test_an_interrupted_fit_resumes_to_the_same_model(easy, tmp_path, monkeypatch):
    config, step = load_config(settings={"training.epochs": 4}), VoterModule.training_step
    whole = fit_model(config, easy[:40]).predict_proba(easy[60:])
    epochs = []

    def interrupt(self, *arguments):
        epochs.append(self.current_epoch)
        if len(epochs) == 4:
            raise KeyboardInterrupt
        return step(self, *arguments)

    monkeypatch.setattr(VoterModule, "training_step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_model(config, easy[:40], workspace=Workspace(tmp_path))
    resumed = fit_model(config, easy[:40], workspace=Workspace(tmp_path, resume=True))
    assert epochs == [0, 0, 1, 1, 1, 1, 2, 2, 3, 3]
    np.testing.assert_array_equal(resumed.predict_proba(easy[60:]), whole)
    np.testing.assert_array_equal(load_model(tmp_path / "checkpoints" / "last.ckpt").predict_proba(easy[60:]), whole)


def test_logs_in_csv_and_tensorboard(easy, tmp_path):
    config = load_config("log-power", settings={"training.epochs": 3, "training.logger": "tensorboard"})
    fit_model(config, easy[:20], workspace=Workspace(tmp_path))
    assert [row["epoch"] for row in read_csv(next(tmp_path.rglob("metrics.csv")))] == ["1", "2", "3"]
    assert list(tmp_path.rglob("events.out.tfevents*"))


def test_divergence_is_named(easy):
    with pytest.raises(EegdlError, match="diverged"):
        fit_model(load_config("scs-cnn", settings={**QUICK, "training.lr": 1e30}), easy[:20])


@pytest.mark.parametrize(("cuda", "mps", "expected"), [(1, True, "cuda"), (0, True, "mps"), (0, False, "cpu")])
def test_auto_takes_cuda_then_mps_then_the_cpu(monkeypatch, cuda, mps, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    monkeypatch.setattr("eegdl.training.devices._can_compute", lambda kind, index: True)
    assert resolve_device(Training()).type == expected


def test_running_out_of_memory_gives_advice():
    with pytest.raises(EegdlError, match="batch_size"), network_memory_advice():
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")


RANK_SCRIPT = """
import os, sys, torch
import eegdl.tasks.cued.task as job
from eegdl.cli.main import main
fit = job.fit_models
def fit_and_keep(fits):
    (model,) = fit(fits)
    torch.save(model.ensemble.state_dict(), f"rank{os.environ['LOCAL_RANK']}.pt")
    return [model]
job.fit_models = fit_and_keep
main(sys.argv[1:])
"""


@pytest.mark.parametrize(
    ("launcher", "model"),
    [
        ("lightning", "default"),
        ("torchrun", "braindecode:MSVTNet"),
        ("lightning", f"{ROOT / 'examples' / 'self_supervised.py'}:SelfSupervised"),
    ],
    ids=["default", "MSVTNet", "own step"],
)
def test_two_processes_end_with_equal_weights_and_one_writes(runs, monkeypatch, launcher, model):
    """MSVTNet has parameters that its output does not depend on, and the own step uses others in each phase."""
    Path("script.py").write_text(RANK_SCRIPT)
    port = str(free_port())
    for name, value in {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "GLOO_SOCKET_IFNAME": "lo",
        "PYTHONPATH": ROOT,
    }.items():
        monkeypatch.setenv(name, str(value))
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    words = ["train", *runs, "--devices", "2", "--device", "cpu", "--set", "training.epochs=3", "--model", model]
    command = [sys.executable, *(torchrun if launcher == "torchrun" else []), "script.py", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert [path.name for path in Path("runs").iterdir()] == ["train-1"] and done.stdout.count("Accuracy") == 1
    assert metrics("runs/train-1")["n_trials"] == len(read_csv("runs/train-1/predictions.csv")) == 20
