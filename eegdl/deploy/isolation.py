"""Runs an exporter on the user's code in another process, as torch's exporters can crash on code that they misread."""

import contextlib
import io
import logging
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

import cloudpickle
from joblib.externals.loky import ProcessPoolExecutor

from eegdl.decoder.model import Model, in_float32, users_networks
from eegdl.errors import EegdlError
from eegdl.processes import set_up_worker
from eegdl.shortage import raise_if_shortage

Result = TypeVar("Result")


@contextlib.contextmanager
def quiet_exporters() -> Iterator[None]:
    """Silence the exporters' logs, warnings and printing."""
    disabled_level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled_level)


def cause_of(error: BaseException) -> str:
    """Return the first line of what an exporter's error comes from."""
    cause = error.__cause__ or error
    return str(cause).strip().partition("\n")[0][:300] or type(cause).__name__


def _run_parcel(parcel: bytes) -> tuple[str, Any]:
    """Return "done" and the result, "failed" and an error to raise, or "unopened" if the model cannot be built here."""
    with quiet_exporters(), in_float32():
        try:
            work, model = pickle.loads(parcel)  # from the process that started this one
        except Exception:
            return "unopened", None
        try:
            return "done", work(model)
        except (OSError, EegdlError) as error:
            return "failed", error
        except (Exception, SystemExit) as error:
            raise_if_shortage(error, "exporting")
            return "failed", RuntimeError(cause_of(error))


def isolated(work: Callable[[Model], Result], model: Model) -> Result:
    """Return `work(model)`. It runs here if the model has none of the user's code, or cannot be sent elsewhere."""
    if not users_networks(model.ensemble):
        return work(model)
    with ProcessPoolExecutor(1, initializer=set_up_worker, initargs=(os.getpid(),)) as worker:
        try:
            future = worker.submit(_run_parcel, cloudpickle.dumps((work, model)))
        except Exception:
            return work(model)
        try:
            outcome, result = future.result()
        except BrokenExecutor:
            raise RuntimeError(
                "torch's exporter crashed on the network's code, or was killed. Does `forward` change a weight, "
                "or call compiled code? Its model.eegdl still predicts."
            ) from None
    if outcome == "failed":
        raise result
    return work(model) if outcome == "unopened" else result
