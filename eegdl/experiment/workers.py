"""Runs jobs in this process, in several, or on a Dask cluster."""

import itertools
import os
import warnings
from collections.abc import Collection, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import joblib
import torch
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from eegdl import usercode
from eegdl.errors import EegdlError, EegdlWarning, require, warn
from eegdl.experiment.parcels import Packer, unpack
from eegdl.experiment.rounds import Round
from eegdl.processes import explaining_killed_workers, set_up_worker
from eegdl.shortage import ShortageError, naming_shortages
from eegdl.tasks.base import Fitted, Fold, Task

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TRIALS_FOR_THREADS = 1000  # a smaller fit is no faster on several threads
_CONNECT_SECONDS = 10
_JOBS_FOR_EACH_WORKER = 2  # that a cluster is given at a time
_held_parts: dict[str, Any] = {}  # in a local worker: the shared parts of its last job


class Place(NamedTuple):
    """One fit of an experiment, by the numbers of its model and its split, and by its round."""

    model: int
    split: int
    round: Round = Round()


Finished = tuple[dict[Place, Fitted], list[str]]  # a job's results, and its warnings


@dataclass(frozen=True)
class Job:
    """Folds of one model, which train at once.

    objects: the Python objects that its config names. devices: those that it may use.
    keeps_models: a worker sends the models back.
    """

    task: type[Task]
    places: Sequence[Place]
    folds: Sequence[Fold]
    objects: dict[str, Any]
    devices: Sequence[str]
    keeps_models: bool = False

    def for_worker(self, number: int) -> "Job":
        """Return this job on the device of a machine's worker with that number."""
        device = self.devices[number % len(self.devices)]
        folds = []
        for fold in self.folds:
            fit = replace(fold.fit, spec=fold.fit.spec.on_device(device))
            folds.append(replace(fold, fit=fit))
        return replace(self, folds=folds)

    def run(self) -> dict[Place, Fitted]:
        return dict(zip(self.places, self.task.run(self.folds), strict=True))


@contextmanager
def _limited_threads(count: int) -> Iterator[None]:
    """Give torch `count` threads, and BLAS one."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def _to_send_back(fitted: Fitted, with_model: bool) -> Fitted:
    history = None
    if fitted.model:
        history = fitted.model.report.history
    return replace(fitted, model=fitted.model if with_model else None, history=history)


@naming_shortages()  # here, as an error's causes do not reach another process
def _run_in_worker(job: Job, is_alone: bool = False) -> Finished:
    """Run a job, and return the predictions, their models only if those are kept, and the warnings.

    is_alone: no other job runs beside it, so a large one may take all of torch's threads.
    """
    usercode.adopt(job.objects)
    is_large = len(job.folds) > 1 or len(job.folds[0].fit.trials) >= _TRIALS_FOR_THREADS
    n_threads = 1
    if is_alone and is_large:
        n_threads = torch.get_num_threads()
    with warnings.catch_warnings(record=True) as caught, _limited_threads(n_threads):
        warnings.simplefilter("always", EegdlWarning)
        results = {place: _to_send_back(fitted, job.keeps_models) for place, fitted in job.run().items()}
    return results, [str(warning.message) for warning in caught if warning.category is EegdlWarning]


def _unpack_and_run(parcel: bytes, new_parts: dict[str, Any], needed: Collection[str]) -> Finished | None:
    """Run a job in a local worker, which keeps the shared parts that its next job may need again.

    new_parts: those that the worker's last job did not need. needed: the keys of all that this job needs.
    Return None if a part is missing: loky replaces a worker that has grown by 300 MB, and the new one holds none.
    """
    for key in _held_parts.keys() - needed:
        del _held_parts[key]
    _held_parts.update(new_parts)
    if len(_held_parts) < len(needed):
        return None
    return _run_in_worker(unpack(parcel, _held_parts))


def _in_processes(jobs: Iterator[Job], count: int) -> Generator[Finished, None, None]:
    """Give each job to the first idle worker, which keeps one device. In a shared pool, workers have no numbers."""
    workers = [
        ProcessPoolExecutor(1, env=_ONE_THREAD, initializer=set_up_worker, initargs=(os.getpid(),))
        for _ in range(count)
    ]
    latest_jobs: list[tuple[bytes, dict[str, Any]]] = [(b"", {}) for _ in workers]  # each one's parcel and parts
    running: dict[Future[Any], int] = {}  # with the number of its worker
    packer = Packer()

    def send_latest_job(number: int, held_keys: Collection[str]) -> None:
        parcel, parts = latest_jobs[number]
        new_parts = {key: part for key, part in parts.items() if key not in held_keys}
        running[workers[number].submit(_unpack_and_run, parcel, new_parts, set(parts))] = number

    def start_next_job(number: int) -> None:
        job = next(jobs, None)
        if job is not None:
            _, held_parts = latest_jobs[number]
            latest_jobs[number] = packer.pack(job.for_worker(number))
            send_latest_job(number, held_parts.keys())

    with warnings.catch_warnings(), explaining_killed_workers("--jobs or --devices"):
        warnings.filterwarnings("ignore", "A worker stopped while")  # loky's word for replacing one
        try:
            for number in range(count):
                start_next_job(number)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    finished = future.result()
                    if finished is None:
                        send_latest_job(running.pop(future), held_keys=())
                    else:
                        yield finished
                        start_next_job(running.pop(future))
        finally:
            for worker in workers:
                worker.shutdown(kill_workers=bool(running))


def _arrive(part: Any) -> Any:
    """Return `part`. As a task's result, unlike scattered data, the scheduler can send it again if its worker dies."""
    return part


def _host_of(address: str) -> str:
    return address.rpartition(":")[0]


def _run_on_cluster(parcel: bytes, parts: dict[str, Any]) -> Finished:
    """Run a job in a Dask worker, on the device of its rank among the workers on its machine."""
    job = unpack(parcel, parts)
    if len(set(job.devices)) > 1:
        distributed = require("distributed", "dask")
        address = distributed.get_worker().address
        all_addresses = distributed.get_client().nthreads()
        neighbours = [other for other in all_addresses if _host_of(other) == _host_of(address)]
        rank = sum(other < address for other in neighbours)
        job = job.for_worker(rank)
    return _run_in_worker(job)


def _on_cluster(jobs: Iterator[Job], address: str) -> Generator[Finished, None, None]:
    """Run the jobs on a cluster. Each session is sent to it once, and stays with every worker that has used it."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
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
        packer = Packer()
        sent: dict[str, Any] = {}

        def submit(job: Job) -> Any:
            parcel, parts = packer.pack(job)
            for key in parts.keys() - sent.keys():
                sent[key] = client.submit(_arrive, parts[key], key=key)
            return client.submit(_run_on_cluster, parcel, {key: sent[key] for key in parts}, pure=False)

        def top_up() -> None:
            n_workers = max(1, len(client.nthreads()))
            n_missing = max(0, _JOBS_FOR_EACH_WORKER * n_workers - running.count())
            for job in itertools.islice(jobs, n_missing):
                running.add(submit(job))

        top_up()
        for future in running:
            try:
                finished = future.result()
            except distributed.KilledWorker as error:
                raise ShortageError(
                    "A fold killed each Dask worker that tried it, most likely for lack of memory. Give them more."
                ) from error
            yield finished
            top_up()


@dataclass(frozen=True)
class Workers:
    """Where folds run. A fold's result depends on that only through rounding."""

    jobs: int = 1
    cluster: str | None = None

    def count(self, n_devices: int, n_fits: int) -> int:
        """Return the number of processes to start here: one for each device at least, but no more than `n_fits`."""
        cores = joblib.cpu_count()
        if self.jobs > 1 and self.cluster:
            warn("--jobs has no effect: with --cluster, each of its workers runs a fold.")
        elif self.jobs > max(cores, n_devices):
            warn(f"--jobs {self.jobs} is more than this machine's {cores} core(s), so that many folds run at once.")
        n_wanted = max(n_devices, min(self.jobs, cores))
        return max(1, min(n_wanted, n_fits))

    def run(self, jobs: Iterator[Job], count: int) -> Generator[dict[Place, Fitted], None, None]:
        """Yield each job's results as it ends, and repeat its warnings here."""
        if self.cluster:
            finished = _on_cluster(jobs, self.cluster)
        elif count > 1:
            finished = _in_processes(jobs, count)
        else:
            finished = (_run_in_worker(job, is_alone=True) for job in jobs)
        with closing(finished):
            for results, messages in finished:
                for message in messages:
                    warn(message)
                yield results
