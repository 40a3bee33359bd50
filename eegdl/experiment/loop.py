"""Running folds here, in parallel, or on a Dask cluster, with each result saved as it comes."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from eegdl import usercode
from eegdl.config.schema import Config
from eegdl.config.trust import all_code
from eegdl.config.voters import BUILT_IN
from eegdl.data.splits import Split, clean_pool
from eegdl.data.trials import Trials
from eegdl.decoder.fitting import Fit, fit_models
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError, EegdlWarning, require, warn
from eegdl.files import atomic
from eegdl.metrics.outcome import Outcome, widen
from eegdl.training.devices import each_device

Result = tuple[list[tuple[Path, np.ndarray]], list[str]]  # each fold's probabilities, and the warnings
_MOST_FOLDS, _MOST_BYTES = 20, 512 << 20  # that one job holds, and that a kill loses; the bytes are of raw trials


@dataclass(frozen=True)
class _Job:
    """Folds of one model. objects: those that its config names."""

    paths: list[Path]
    fits: list[Fit]
    tests: list[Trials]
    objects: dict[str, Any]
    threads: int


def held_out_probabilities(model: Model, test: Trials) -> np.ndarray:
    return widen(model.predict_proba(test), model.info.signal.classes, test.classes)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _run(job: _Job) -> Result:
    usercode.adopt(job.objects)
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1, "blas"), _threads(job.threads):
        warnings.simplefilter("always", EegdlWarning)
        results = map(held_out_probabilities, fit_models(job.fits), job.tests)
        return list(zip(job.paths, results, strict=True)), [
            str(w.message) for w in caught if w.category is EegdlWarning
        ]


def _on_cluster(jobs: Iterator[_Job], address: str) -> Iterator[Result]:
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
            for job in itertools.islice(jobs, max(0, 2 * max(1, len(client.nthreads())) - running.count())):
                running.add(client.submit(_run, job, pure=False))

        top_up()
        for future in running:
            yield future.result()
            top_up()


def _execute(jobs: Iterator[_Job], workers: int, cluster: str | None) -> Iterable[Result]:
    if cluster:
        return _on_cluster(jobs, cluster)
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(workers, return_as="generator_unordered", max_nbytes=None)
        results: Any = parallel(joblib.delayed(_run)(job) for job in jobs)
    return results


def run_folds(
    configs: list[Config],
    trials: Trials,
    splits: list[Split],
    folder: Path,
    *,
    pool: Trials | None = None,
    jobs: int = 1,
    cluster: str | None = None,
    on_fold: Callable[[int, int], None] = lambda done, total: None,
) -> list[Outcome]:
    """Every model meets the same splits. Folds whose result is already in `folder` are not run again.

    A network's folds are dealt to the workers, each of which trains its share at once. A fold's result depends on
    `jobs`, `cluster` and the devices only through rounding.
    """
    paths = [[folder / f"model{m}-fold{k}.npy" for k in range(len(splits))] for m in range(len(configs))]
    todo = [[k for k, path in enumerate(row) if not path.exists()] for row in paths]
    total, left, lanes = len(configs) * len(splits), sum(map(len, todo)), configs[0].training.devices
    workers = max(1, min(max(lanes, min(jobs, joblib.cpu_count())), left))
    each = max(trials.data[:1].nbytes * len(split.train) for split in splits) + (pool.data.nbytes if pool else 0)

    def pending() -> Iterator[_Job]:
        turns = itertools.count()
        for config, row, folds in zip(configs, paths, todo, strict=True):
            stacks = config.networks and not cluster and all(n.module in BUILT_IN for n in config.networks.values())
            size = max(1, min(-(-len(folds) // workers), _MOST_BYTES // each, _MOST_FOLDS) if stacks else 1)
            devices = each_device(config.training)
            for some in (folds[start : start + size] for start in range(0, len(folds), size)):
                own = config.model_copy(update={"training": devices[next(turns) % len(devices)]})
                sides = [(trials[splits[k].train], trials[splits[k].test]) for k in some]
                fits = [Fit(own, train, clean_pool(pool, train, test)) for train, test in sides]
                threads = torch.get_num_threads() if workers == 1 and len(some) > 1 else 1
                objects = usercode.given_objects(all_code(config))
                yield _Job([row[k] for k in some], fits, [test for _, test in sides], objects, threads)

    on_fold(total - left, total)
    for finished, messages in _execute(pending(), workers, cluster):
        for path, probabilities in finished:
            with atomic(path) as draft:
                np.save(draft, probabilities)
        for message in messages:
            warn(message)
        left -= len(finished)
        on_fold(total - left, total)
    results = [np.concatenate([np.load(path, allow_pickle=False) for path in row]) for row in paths]
    return [Outcome(c.model, c.align.mode, trials, splits, result) for c, result in zip(configs, results, strict=True)]
