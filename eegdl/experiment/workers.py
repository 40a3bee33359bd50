"""Running jobs in this process, in several, or on a Dask cluster."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import joblib
import torch
from threadpoolctl import threadpool_limits

from eegdl import usercode
from eegdl.errors import EegdlError, EegdlWarning, require, warn
from eegdl.tasks.base import Fitted, Fold, Task


class Place(NamedTuple):
    """One fit of an experiment, by the numbers of its model and its split."""

    model: int
    split: int


@dataclass(frozen=True)
class Job:
    """Folds of one model, which train at once. objects: those that its config names."""

    task: type[Task]
    places: Sequence[Place]
    folds: Sequence[Fold]
    objects: dict[str, Any]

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
                running.add(client.submit(_run_in_worker, job, pure=False))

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

    def run(self, jobs: Iterator[Job], count: int) -> Iterator[dict[Place, Fitted]]:
        """Yield each job's results as it ends, and repeat its warnings here."""
        if self.cluster:
            finished = _on_cluster(jobs, self.cluster)
        else:
            with joblib.parallel_config("loky", inner_max_num_threads=1):
                parallel = joblib.Parallel(count, return_as="generator_unordered", max_nbytes=None)
                finished = parallel(joblib.delayed(_run_in_worker)(job, count == 1) for job in jobs)
        for results, messages in finished:
            for message in messages:
                warn(message)
            yield results
