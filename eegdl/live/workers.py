"""Work in another process, so that neither torch's import nor its arithmetic can hold up a cue."""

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
    """Has a `Host` make its calls in turn."""

    def call(self, method: str, *arguments: Any) -> Future[Any]: ...

    def close(self) -> None: ...


StartWorker = Callable[[int], Worker]  # takes by how much the worker's priority is lowered


class Host:
    """A worker's own side. The first call makes its object, and names the class as `module:Class`.

    So only the worker imports that module.
    """

    _made: Any = None

    def call(self, method: str, *arguments: Any) -> Any:
        if ":" in method:
            self._made = pkgutil.resolve_name(method)(*arguments)
            return None
        return getattr(self._made, method)(*arguments)


_HOST = Host()


def _set_up(lifeline: Any, niceness: int) -> None:
    """Leave Ctrl-C to the parent, and end at once when that closes the lifeline, or is killed."""

    def watch() -> None:
        multiprocessing.connection.wait([lifeline])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(niceness)
    warnings.simplefilter("ignore")  # the final training gives them all again
    threading.Thread(target=watch, daemon=True).start()


def _call(method: str, *arguments: Any) -> Any:
    return _HOST.call(method, *arguments)


class ProcessWorker:
    def __init__(self, niceness: int) -> None:
        context = multiprocessing.get_context("spawn")
        far_end, self._lifeline = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(1, context, _set_up, (far_end, niceness))

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        try:
            return self._pool.submit(_call, method, *arguments)
        except BrokenProcessPool as error:
            failed = Future[Any]()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        self._lifeline.close()
        self._pool.shutdown(wait=False)
