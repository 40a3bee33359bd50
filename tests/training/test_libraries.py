"""Agreement with SLURM, torch, glibc and braindecode."""

import ctypes
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.model_selection import cross_validate

import eegdl
from eegdl.config.catalog import load_config
from eegdl.experiment.folder import RunFolder
from eegdl.models.scs_cnn import SCSCNN
from tests.builders import FAST, metrics

ONE_EPOCH = {"training.epochs": 1}


def test_a_later_task_of_srun_is_a_job_of_its_own(cli, runs, monkeypatch):
    for name, value in {"STEP_ID": 0, "PROCID": 1, "LOCALID": 1, "NTASKS": 2, "JOB_NAME": "job"}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 1)
    assert "Accuracy" in cli("train", *runs[:2], "--model", "log-power", "--set", "training.epochs=1").out
    assert Path("runs/train-1/model.eegdl").exists() and list(Path("runs/train-1/logs").rglob("metrics.csv"))
    cli("tune", *runs, *FAST, "--trials", 2, "--out", "tuned")
    assert metrics("tuned")["accuracy"] > 0.8


def test_jobs_that_start_together_get_a_folder_each():
    folders = [RunFolder.choose(None, "train") for _ in range(2)]
    for folder in folders:
        with folder.claim(load_config().training) as writes:
            assert writes
    assert [folder.path.name for folder in folders] == ["train-1", "train-2"]


@pytest.mark.parametrize(("device", "last"), [("cpu", True), ("meta", False)])
def test_channels_last_is_used_only_where_it_is_known_to_be_safe(device, last):
    network, inputs = SCSCNN(3, 100, 2, voters=2).to(device), []
    network.stem.register_forward_pre_hook(lambda _, given: inputs.extend(given))
    network(torch.zeros(4, 2, 3, 100, device=device))
    assert inputs[0].is_contiguous(memory_format=torch.channels_last) == last


@pytest.mark.parametrize("name", ["EEGSym", "DGCNN"])
def test_networks_that_need_electrode_positions_train(easy, name):
    decoder = eegdl.Decoder(f"braindecode:{name}", settings=ONE_EPOCH).fit(easy[:8])
    assert np.isfinite(decoder.predict_proba(easy[60:62])).all()


@pytest.mark.parametrize("name", ["EEGNet", "ATCNet", "FBCNet"])
def test_fitted_networks_can_be_pickled(easy, name):
    decoder = eegdl.Decoder(f"braindecode:{name}", settings=ONE_EPOCH).fit(easy[:8])
    again = pickle.loads(pickle.dumps(decoder))
    np.testing.assert_allclose(again.predict_proba(easy[60:64]), decoder.predict_proba(easy[60:64]), atol=1e-6)


def test_parallel_cross_validation_returns_its_networks(easy):
    decoder = eegdl.Decoder("braindecode:EEGNet", settings=ONE_EPOCH)
    fitted = cross_validate(decoder, easy[:16], easy.labels[:16], cv=2, n_jobs=2, return_estimator=True)["estimator"]
    assert [each.predict_proba(easy[60:63]).shape for each in fitted] == [(3, 2)] * 2


def test_a_fit_leaves_torch_and_malloc_as_it_found_them(easy, monkeypatch):
    opened = []
    monkeypatch.delenv("EEGDL_REUSE_MEMORY", raising=False)
    ours = SimpleNamespace(CDLL=lambda name: opened.append(name) or ctypes.CDLL(name))  # other libraries open libc too
    monkeypatch.setattr("eegdl.training.memory.ctypes", ours)
    cuda, cpu = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before, cuda.fp32_precision = (cuda.fp32_precision, cpu.fp32_precision), "tf32"
    try:
        eegdl.Decoder("log-power", settings=ONE_EPOCH).fit(easy[:8])
        assert (cuda.fp32_precision, cpu.fp32_precision) == ("tf32", before[1])
    finally:
        cuda.fp32_precision = before[0]
    assert "libc.so.6" not in opened
