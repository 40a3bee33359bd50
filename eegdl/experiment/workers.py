"""Running jobs in this process, in several, or on a Dask cluster."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import joblib
import torch
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from eegdl import usercode
from eegdl.errors import EegdlError, EegdlWarning, require, warn
from eegdl.tasks.base import Fitted, Fold, Task

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Place(NamedTuple):
    """One fit of an experiment, by the numbers of its model and its split."""

    model: int
    split: int


@dataclass(frozen=True)
class Job:
    """Folds of one model, which train at once. objects: those that its config names. devices: those it may use."""

    task: type[Task]
    places: Sequence[Place]
    folds: Sequence[Fold]
    objects: dict[str, Any]
    devices: Sequence[str]

    def for_worker(self, number: int) -> "Job":
        """Return this job on the device of a machine's worker with that number."""
        device = self.devices[number % len(self.devices)]
        folds = [replace(fold, fit=replace(fold.fit, spec=fold.fit.spec.on_device(device))) for fold in self.folds]
        return replace(self, folds=folds)

    def run(self) -> dict[Place, Fitted]:
        return dict(zip(self.places, self.task.run(self.folds), strict=True))


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def _run_in_worker(job: Job, is_alone: bool = False) -> tuple[dict[Place, Fitted], list[str]]:
    """Return the predictions without their models, and the warnings. Only a wide network gains from more threads."""
    usercode.adopt(job.objects)
    threads = torch.get_num_threads() if is_alone and len(job.folds) > 1 else 1
    with warnings.catch_warnings(record=True) as caught, _threads(threads):
        warnings.simplefilter("always", EegdlWarning)
        results = {place: Fitted(None, fitted.prediction) for place, fitted in job.run().items()}
    return results, [str(warning.message) for warning in caught if warning.category is EegdlWarning]


def _on_own_devices(jobs: Iterator[Job], count: int) -> Iterator[tuple[dict[Place, Fitted], list[str]]]:
    """Give each job to the first idle worker, which keeps one device. In a shared pool, workers have no numbers."""
    workers = [ProcessPoolExecutor(1, env=_ONE_THREAD) for _ in range(count)]
    running: dict[Future[Any], int] = {}

    def start_next_job(number: int) -> None:
        if (job := next(jobs, None)) is not None:
            running[workers[number].submit(_run_in_worker, job.for_worker(number))] = number

    try:
        for number in range(count):
            start_next_job(number)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield future.result()
                start_next_job(running.pop(future))
    finally:
        for worker in workers:
            worker.shutdown(kill_workers=bool(running))


def _run_on_cluster(job: Job) -> tuple[dict[Place, Fitted], list[str]]:
    """A Dask worker takes the device of its rank among the workers on its machine."""
    if len(set(job.devices)) > 1:
        distributed = require("distributed", "dask")
        address = distributed.get_worker().address
        host = address.rpartition(":")[0]
        neighbours = [other for other in distributed.get_client().nthreads() if other.rpartition(":")[0] == host]
        job = job.for_worker(sum(other < address for other in neighbours))
    return _run_in_worker(job)


def _on_cluster(jobs: Iterator[Job], address: str) -> Iterator[tuple[dict[Place, Fitted], list[str]]]:
    """Each job carries its own trials, so the scheduler can hand it to another worker if one dies."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise EegdlError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from error
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        threads = client.nthreads()
        if not threads:
            warn(f"The cluster at {address} has no workers yet; waiting for one.")
        elif max(threads.values()) > 1:  # folds in one process would share torch's random state
            raise EegdlError(
                "Each Dask worker must run one fold at a time. Start them with `dask worker --nthreads 1`."
            )
        running = distributed.as_completed()

        def top_up() -> None:
            wanted = 2 * max(1, len(client.nthreads()))
            for job in itertools.islice(jobs, max(0, wanted - running.count())):
                running.add(client.submit(_run_on_cluster, job, pure=False))

        top_up()
        for future in running:
            yield future.result()
            top_up()


@dataclass(frozen=True)
class Workers:
    """Where folds run. A fold's result depends on that only through rounding."""

    jobs: int = 1
    cluster: str | None = None

    def count(self, n_devices: int, n_fits: int) -> int:
        """The processes to start on this machine: one for each device at least, and no more than there is work for."""
        cores = joblib.cpu_count()
        if self.jobs > 1 and self.cluster:
            warn("--jobs has no effect: with --cluster, each of its workers runs a fold.")
        elif self.jobs > max(cores, n_devices):
            warn(f"--jobs {self.jobs} is more than this machine's {cores} core(s), so that many folds run at once.")
        return max(1, min(max(n_devices, min(self.jobs, cores)), n_fits))

    def run(self, jobs: Iterator[Job], count: int, several_devices: bool = False) -> Iterator[dict[Place, Fitted]]:
        """Yield each job's results as it ends, and repeat its warnings here."""
        if self.cluster:
            finished = _on_cluster(jobs, self.cluster)
        elif several_devices and count > 1:
            finished = _on_own_devices(jobs, count)
        else:
            with joblib.parallel_config("loky", inner_max_num_threads=1):
                parallel = joblib.Parallel(count, return_as="generator_unordered", max_nbytes=None)
                finished = parallel(joblib.delayed(_run_in_worker)(job, count == 1) for job in jobs)
        for results, messages in finished:
            for message in messages:
                warn(message)
            yield results
