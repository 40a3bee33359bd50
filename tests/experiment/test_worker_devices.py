"""A device belongs to a worker. The devices here are only names, and the workers are threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from eegdl.config.request import load_request
from eegdl.data.opening.dataset import Dataset
from eegdl.experiment import loop, workers
from eegdl.experiment.parcels import Packer
from eegdl.experiment.resolve import resolve
from eegdl.tasks.base import Fitted


class ThreadWorker(ThreadPoolExecutor):
    def __init__(self, count, **how_to_start):
        super().__init__(count)

    def shutdown(self, kill_workers):
        super().shutdown()


def name_the_device(job, is_alone=False):
    """Stands for the fits, and gives each one's device as its prediction."""
    devices = [fold.fit.spec.config.training.device for fold in job.folds]
    return {place: Fitted(None, device) for place, device in zip(job.places, devices, strict=True)}, []


@pytest.fixture
def four_folds(easy, monkeypatch):
    settings = {"evaluation.protocol": "runs", "training.device": "cpu", "training.devices": 2}
    monkeypatch.setattr(loop, "each_device", lambda settings: ["cuda:0", "cuda:1"])
    return resolve("evaluate", [load_request("tangent-space", settings=settings)], Dataset(easy))


def test_jobs_go_to_the_idle_device_while_another_is_busy(four_folds, monkeypatch):
    last_has_started = threading.Event()

    def run(job):
        if job.places[0].split == 0:
            last_has_started.wait(10)
        if job.places[0].split == 3:
            last_has_started.set()
        return name_the_device(job)

    monkeypatch.setattr(workers, "ProcessPoolExecutor", ThreadWorker)
    monkeypatch.setattr(workers, "_run_in_worker", run)
    devices = loop.Loop(workers.Workers()).run(four_folds).predictions["tangent-space"]
    assert devices == ["cuda:0", "cuda:1", "cuda:1", "cuda:1"]


def test_dask_workers_on_one_machine_each_keep_a_device(four_folds, monkeypatch):
    threads = dict.fromkeys(["tcp://first:7", "tcp://second:3", "tcp://second:5"], 1)
    worker = SimpleNamespace()
    client = SimpleNamespace(nthreads=lambda: threads)
    distributed = SimpleNamespace(get_worker=lambda: worker, get_client=lambda: client)
    monkeypatch.setattr(workers, "require", lambda module, extra: distributed)
    monkeypatch.setattr(workers, "_run_in_worker", name_the_device)
    monkeypatch.setattr(
        workers, "_on_cluster", lambda jobs, address: (workers._run_on_cluster(*Packer().pack(job)) for job in jobs)
    )
    for address, device in zip(threads, ["cuda:0", "cuda:0", "cuda:1"], strict=True):
        worker.address = address
        results = loop.Loop(workers.Workers(cluster="mock")).run(four_folds)
        assert results.predictions["tangent-space"] == [device] * 4
