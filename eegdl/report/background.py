"""Runs a second process that draws while the first one trains. Matplotlib cannot use two cores within one."""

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

Work = Callable[..., Any] | str  # a function, or its name as `module:function`

_PARENT_CHECK_SECONDS = 0.5
_executor: ProcessPoolExecutor | None = None


def _tie_to_parent(parent_id: int) -> None:
    """Leave Ctrl-C to the parent process, and end if that is killed."""

    def exit_when_orphaned() -> None:
        while os.getppid() == parent_id:
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_when_orphaned, daemon=True).start()


def _import(module: str) -> None:
    """Import a module without returning it, as it could not be pickled back to the parent."""
    importlib.import_module(module)


@contextmanager
def background_process(preload: Sequence[str]) -> Iterator[None]:
    """Keep a second process for `start_in_background`, if there are two cores and this is Linux.

    Forking is safe only on Linux. Enter this only in a process that is eegdl's alone, before that starts any thread.

    preload: modules for the second process to import while it has nothing to draw.
    """
    global _executor
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield
        return
    executor = ProcessPoolExecutor(
        max_workers=1,
        mp_context=multiprocessing.get_context("fork"),
        initializer=_tie_to_parent,
        initargs=(os.getpid(),),
    )
    for module in preload:
        executor.submit(_import, module)
    _executor = executor
    try:
        yield
    finally:
        _executor = None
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
