"""Runs the `eegdl` command: it sets up the process, and turns errors and warnings into plain lines."""

import atexit
import gc
import os
import sys
import tempfile
import threading
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from eegdl import __version__
from eegdl.cli.check_device import check_device
from eegdl.cli.counters import StepCounter
from eegdl.cli.evaluate import evaluate
from eegdl.cli.exit_codes import EXIT_INTERRUPTED, EXIT_MISTAKE
from eegdl.cli.explain import explain
from eegdl.cli.export import export
from eegdl.cli.inspect import inspect
from eegdl.cli.models import models
from eegdl.cli.predict import predict
from eegdl.cli.printing import pass_encoding_to_workers, print_last_words, set_up_streams, to_stderr, to_stdout
from eegdl.cli.record import record
from eegdl.cli.report import report
from eegdl.cli.stream import stream
from eegdl.cli.table import table
from eegdl.cli.train import train
from eegdl.cli.tune import tune
from eegdl.cli.words import check_single_values, repeat_list_flags
from eegdl.errors import EegdlError, EegdlWarning, naming_missing_packages
from eegdl.locks import remove_leftovers
from eegdl.progress import showing
from eegdl.shortage import ShortageError, naming_shortages, raise_if_shortage

app = typer.Typer(
    help="From motor-imagery EEG recordings to an honest score and one model file.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
_COMMANDS = (
    record, inspect, train, evaluate, tune, predict, explain, export, stream, report, table, models, check_device,
)  # fmt: skip
for _command in _COMMANDS:
    app.command()(_command)


def _show_version(is_asked_for: bool) -> None:
    if is_asked_for:
        to_stdout(f"eegdl {__version__}")
        raise typer.Exit


@app.callback()
def _options_before_a_command(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


_HOW_TO_GO_ON = "Finished work is kept, and --resume goes on from it."
_FITTING_COMMANDS = ("train", "evaluate", "tune")


def _tune_process() -> None:
    """Tune the collector, threads and memory of a process that is ours alone, before NumPy and torch are loaded."""
    # Importing torch makes millions of objects, which the collector would scan again and again, and once more at exit.
    gc.set_threshold(200_000, 30, 100)
    atexit.register(gc.freeze)
    # Our operations are small. On a busy machine, threads that spin for each other make them much slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    os.environ.setdefault("KMP_BLOCKTIME", "0")
    os.environ.setdefault("EEGDL_REUSE_MEMORY", "1")


def _show_only_our_warnings() -> None:
    """Print each `EegdlWarning` once, as a plain line, and no other warning."""
    shown = set()

    def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if category is EegdlWarning and str(message) not in shown:
            shown.add(str(message))
            to_stderr(f"Warning: {message}")

    warnings.simplefilter("always", EegdlWarning)
    warnings.showwarning = show  # type: ignore[assignment]


def _exit_on_shortage_in_thread(failure: threading.ExceptHookArgs) -> None:
    """End a run when a library's thread dies for lack of memory or disk space. The run might wait for it for ever."""
    try:
        raise_if_shortage(failure.exc_value or failure.exc_type())
    except ShortageError as shortage:
        print_last_words(f"Error: {shortage} {_HOW_TO_GO_ON}")
        os._exit(EXIT_MISTAKE)
    threading.__excepthook__(failure)


def _remove_leftovers_of_killed_commands() -> None:
    from eegdl.data.memory.cache import cache_path

    with suppress(OSError, RuntimeError):  # there may be no temporary folder, or no home
        remove_leftovers(Path(tempfile.gettempdir()))
        remove_leftovers(cache_path())


def main(arguments: list[str] | None = None) -> None:
    """Exit 0 on success, 2 for a user's mistake or a lack of memory or disk space, and 130 when interrupted.

    arguments: for a call from another program, whose process is then not tuned. By default, the command line's.
    """
    is_own_process = arguments is None
    words = sys.argv[1:] if arguments is None else arguments
    is_fitting = bool(words) and words[0] in _FITTING_COMMANDS
    asks_for_help = "-h" in words or "--help" in words

    set_up_streams()
    if is_own_process:
        _tune_process()
        pass_encoding_to_workers()
    with warnings.catch_warnings(), showing(StepCounter), ExitStack() as stack:
        if is_own_process and is_fitting and not asks_for_help:
            from eegdl.report.background import background_process

            threading.excepthook = _exit_on_shortage_in_thread
            stack.enter_context(background_process(preload=("eegdl.report.page", "mne.channels.montage")))
        _show_only_our_warnings()
        try:
            with naming_shortages(), naming_missing_packages():
                if words and not words[0].startswith("-") and not asks_for_help:
                    _remove_leftovers_of_killed_commands()
                    check_single_values(words)
                app(repeat_list_flags(words), prog_name="eegdl")
        except EegdlError as error:
            message = f"Error: {error}"
            if isinstance(error, ShortageError) and is_fitting:
                message += f" {_HOW_TO_GO_ON}"
            print_last_words(message)
            sys.exit(EXIT_MISTAKE)
        except SystemExit as stop:
            if stop.code == EXIT_INTERRUPTED and is_fitting:
                to_stderr("Interrupted. To go on, repeat the command with --resume.")
            raise
