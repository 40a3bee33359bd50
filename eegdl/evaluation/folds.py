"""Running folds here, in parallel, or on a Dask cluster, with each result saved as it comes."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from eegdl.data.trials import Trials
from eegdl.decoder.config import Config
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model import Model
from eegdl.errors import EegdlError, EegdlWarning, require, warn
from eegdl.evaluation.outcome import Outcome, widen
from eegdl.evaluation.splits import Split, clean_pool
from eegdl.files import atomic

Result = tuple[Path, np.ndarray, list[str]]


@dataclass(frozen=True)
class _Job:
    path: Path
    config: Config
    train: Trials
    test: Trials
    pool: Trials | None


def held_out_probabilities(model: Model, test: Trials) -> np.ndarray:
    return widen(model.predict_proba(test), model.card.signal.classes, test.classes)


def _run(job: _Job) -> Result:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("always", EegdlWarning)
            probabilities = held_out_probabilities(fit_model(job.config, job.train, pool=job.pool), job.test)
    finally:
        torch.set_num_threads(before)
    return job.path, probabilities, [str(w.message) for w in caught if w.category is EegdlWarning]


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
            for job in islice(jobs, max(0, 2 * max(1, len(client.nthreads())) - running.count())):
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

    A fold runs on one thread wherever it runs, so that its result depends on neither `jobs` nor `cluster`.
    """
    paths = [[folder / f"model{m}-fold{k}.npy" for k in range(len(splits))] for m in range(len(configs))]
    todo = [(m, k) for m, row in enumerate(paths) for k, path in enumerate(row) if not path.exists()]

    def pending() -> Iterator[_Job]:
        for m, k in todo:
            train, test = trials[splits[k].train], trials[splits[k].test]
            yield _Job(paths[m][k], configs[m], train, test, clean_pool(pool, train, test))

    total = len(configs) * len(splits)
    on_fold(total - len(todo), total)
    workers = max(1, min(jobs, joblib.cpu_count(), len(todo)))
    for done, (path, probabilities, messages) in enumerate(
        _execute(pending(), workers, cluster), total - len(todo) + 1
    ):
        with atomic(path) as draft:
            np.save(draft, probabilities)
        for message in messages:
            warn(message)
        on_fold(done, total)
    results = [np.concatenate([np.load(path, allow_pickle=False) for path in row]) for row in paths]
    return [Outcome(c.model, c.align.mode, trials, splits, result) for c, result in zip(configs, results, strict=True)]
