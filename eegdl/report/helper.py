"""A second process that draws while the first one trains. Matplotlib cannot use two cores within one."""

import importlib
import multiprocessing
import os
import pkgutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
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
def helping(preload: Sequence[str]) -> Iterator[None]:
    """For a process that is ours alone, before it starts any thread. Forking is safe only on Linux.

    preload: modules for the helper to import while it has nothing to draw.
    """
    global _pool
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield
        return
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _follow, (os.getpid(),))
    for module in preload:
        pool.submit(_import, module)
    _pool = pool
    try:
        yield
    finally:
        _pool = None
        pool.shutdown(cancel_futures=True)


def _import(module: str) -> None:
    importlib.import_module(module)


def _call(work: Callable[..., Any] | str, *arguments: Any) -> Any:
    return (pkgutil.resolve_name(work) if isinstance(work, str) else work)(*arguments)


def ahead(work: Callable[..., Any] | str, *arguments: Any) -> Callable[[], Any]:
    """Start `work` in the helper, and return what gives its result. Without a helper, that call does the work.

    work: a function, or `module:function` to spare the caller that import. The helper imports the function's module,
    which should not bring torch.
    """
    started: Future[Any] | None
    try:
        started = _pool.submit(_call, work, *arguments) if _pool else None
    except RuntimeError:
        started = None  # the helper was killed

    def result() -> Any:
        return started.result() if started and not started.exception() else _call(work, *arguments)

    return result
