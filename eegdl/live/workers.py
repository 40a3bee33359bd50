"""Runs work in another process, so that neither torch's import nor its arithmetic can hold up a cue."""

import multiprocessing.connection
import os
import pkgutil
import signal
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Protocol


class Worker(Protocol):
    """Passes calls to a `Host`, which makes them one after another."""

    def call(self, method: str, *arguments: Any) -> Future[Any]: ...

    def close(self) -> None: ...


StartWorker = Callable[[int], Worker]  # takes by how much the worker's priority is lowered


class Host:
    """A worker's own side, which holds one object and calls its methods.

    The first call makes that object, and names its class as `module:Class`. So only the worker imports that module.
    """

    _instance: Any = None

    def call(self, method: str, *arguments: Any) -> Any:
        if ":" in method:
            self._instance = pkgutil.resolve_name(method)(*arguments)
            return None
        return getattr(self._instance, method)(*arguments)


_HOST = Host()  # each worker process has its own


def _set_up_worker(lifeline: Any, niceness: int) -> None:
    """Leave Ctrl-C to the parent, and end at once when that closes the lifeline, or is killed."""

    def exit_with_parent() -> None:
        multiprocessing.connection.wait([lifeline])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(niceness)
    warnings.simplefilter("ignore")  # the final training gives them all again
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _call_host(method: str, *arguments: Any) -> Any:
    return _HOST.call(method, *arguments)


class ProcessWorker:
    """A `Worker` in a process of its own. If that has died, each call's future holds the error."""

    def __init__(self, niceness: int) -> None:
        context = multiprocessing.get_context("spawn")
        worker_end, self._lifeline = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(
            max_workers=1, mp_context=context, initializer=_set_up_worker, initargs=(worker_end, niceness)
        )

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        try:
            return self._pool.submit(_call_host, method, *arguments)
        except BrokenProcessPool as error:
            failed = Future[Any]()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        self._lifeline.close()
        self._pool.shutdown(wait=False)
