"""Ends a worker process with its parent, and explains the end of one that was killed."""

import functools
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from eegdl.shortage import ShortageError

_PARENT_CHECK_SECONDS = 0.5


@functools.cache  # one watch is enough
def end_with_parent(parent_id: int) -> None:
    """End this process as soon as its parent has ended, also if that was killed."""

    def exit_when_orphaned() -> None:
        while os.getppid() == parent_id:
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(0)

    threading.Thread(target=exit_when_orphaned, daemon=True).start()


def set_up_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the parent process, and end with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent(parent_id)


@contextmanager
def explaining_killed_workers(flag: str) -> Iterator[None]:
    """Turn the death of one of loky's workers into a plain error. flag: the one that sets their number."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    try:
        yield
    except TerminatedWorkerError as error:
        ending = re.search(r"\{(\w+)\(", str(error))  # loky names it only in its message, as {SIGKILL(-9)}
        if ending and ending[1] != "SIGKILL":
            message = f"A worker process ended in the middle of a fit ({ending[1]}). Without {flag}, none is used."
        else:
            message = f"A worker process was killed, most likely for lack of memory. Free some, or lower {flag}."
        raise ShortageError(message) from error
