"""A second process that draws while the first one trains. Matplotlib cannot use two cores within one."""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

_pool: ProcessPoolExecutor | None = None


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def helping(preload: str) -> Iterator[None]:
    """For a process that is ours alone, before it starts any thread. Forking is safe only on Linux.

    preload: a module for the helper to import while it has nothing to draw.
    """
    global _pool
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield
        return
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _follow, (os.getpid(),))
    pool.submit(_import, preload)
    _pool = pool
    try:
        yield
    finally:
        _pool = None
        pool.shutdown(cancel_futures=True)


def _import(module: str) -> None:
    importlib.import_module(module)


def ahead(work: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Start `work` in the helper, and return what gives its result. Without a helper, that call does the work."""
    started: Future[Any] | None
    try:
        started = _pool.submit(work, *arguments) if _pool else None
    except RuntimeError:
        started = None  # the helper was killed

    def result() -> Any:
        return started.result() if started and not started.exception() else work(*arguments)

    return result
