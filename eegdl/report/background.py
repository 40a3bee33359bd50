"""Runs a second process that draws while the first one trains. Matplotlib cannot use two cores within one."""

import importlib
import multiprocessing
import os
import pkgutil
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from eegdl.processes import set_up_worker

Work = Callable[..., Any] | str  # a function, or its name as `module:function`

_executor: ProcessPoolExecutor | None = None


def _import(module: str) -> None:
    """Import a module without returning it, as it could not be pickled back to the parent."""
    importlib.import_module(module)


def _start_process(preload: Sequence[str]) -> ProcessPoolExecutor | None:
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        return None
    try:
        executor = ProcessPoolExecutor(
            max_workers=1,
            mp_context=multiprocessing.get_context("fork"),
            initializer=set_up_worker,
            initargs=(os.getpid(),),
        )
        for module in preload:
            executor.submit(_import, module)
    except OSError:  # there is no room for the process or its semaphores
        return None
    return executor


@contextmanager
def background_process(preload: Sequence[str]) -> Iterator[None]:
    """Keep a second process for `start_in_background`, if there are two cores and this is Linux.

    Forking is safe only on Linux. Enter this only in a process that is eegdl's alone, before that starts any thread.

    preload: modules for the second process to import while it has nothing to draw.
    """
    global _executor
    executor = _executor = _start_process(preload)
    try:
        yield
    finally:
        _executor = None
        if executor:
            executor.shutdown(cancel_futures=True)


def _call(work: Work, *arguments: Any) -> Any:
    function = pkgutil.resolve_name(work) if isinstance(work, str) else work
    return function(*arguments)


def _submit(work: Work, *arguments: Any) -> Future[Any] | None:
    if _executor is None:
        return None
    try:
        return _executor.submit(_call, work, *arguments)
    except RuntimeError:  # the second process was killed
        return None


def start_in_background(work: Work, *arguments: Any) -> Callable[[], Any]:
    """Start `work` in the second process, and return a function that waits for its result.

    If there is no second process, or the work fails there, that function does the work itself.

    work: a function, or `module:function` to spare the caller that import. The second process imports the function's
    module, which should not bring torch.
    """
    future = _submit(work, *arguments)

    def result() -> Any:
        if future is None or future.exception():
            return _call(work, *arguments)
        return future.result()

    return result
