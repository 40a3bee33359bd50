"""The `eegdl` command."""

import atexit
import gc
import os
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import typer

from eegdl.cli.check_device import check_device
from eegdl.cli.counters import Counter
from eegdl.cli.evaluate import evaluate
from eegdl.cli.export import export
from eegdl.cli.inspect import inspect
from eegdl.cli.models import models
from eegdl.cli.predict import predict
from eegdl.cli.printing import aside, pass_encoding_to_workers, set_up_streams
from eegdl.cli.record import record
from eegdl.cli.report import report
from eegdl.cli.stream import stream
from eegdl.cli.train import train
from eegdl.cli.tune import tune
from eegdl.errors import EegdlError, EegdlWarning
from eegdl.progress import showing

app = typer.Typer(
    help="From motor-imagery EEG recordings to an honest score and one model file.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (record, inspect, train, evaluate, tune, predict, export, stream, report, models, check_device):
    app.command()(_command)

_MANY = ("--test", "--pool", "--calibrate")
_SWITCHES = ("--resume", "--overwrite", "--json", "--details", "--trust", "--self-paced", "--commands", "--single")
_VALUES = dict.fromkeys(_SWITCHES, 0) | {"--window": 2}


def spread(words: list[str]) -> list[str]:
    """Once DATA has been given, all files after `--test` are test files.

    A shell turns `--test *R12.edf` into several words, and all but the first would otherwise be trained on.
    """
    result = words[:1]
    owed = 0
    flag = ""
    has_data = False
    for word in words[1:]:
        if owed:
            owed -= 1
        elif word.startswith("--"):
            flag = word.partition("=")[0]
            owed = 0 if "=" in word else _VALUES.get(word, 1)
        elif has_data and (
            flag in _MANY or (words[0], flag, Path(word[:250]).exists()) == ("evaluate", "--model", False)
        ):
            result.append(flag)
        else:
            has_data = True
            flag = ""
        result.append(word)
    return result


def _tune_process() -> None:
    """For a process that is ours alone, before NumPy and torch are loaded."""
    # Importing torch makes millions of objects, which the collector would scan again and again, and once more at exit.
    gc.set_threshold(200_000, 30, 100)
    atexit.register(gc.freeze)
    # Our operations are small. On a busy machine, threads that spin for each other make them much slower.
    for name, value in {"OPENBLAS_NUM_THREADS": "1", "GOMP_SPINCOUNT": "2000", "KMP_BLOCKTIME": "0"}.items():
        os.environ.setdefault(name, value)
    os.environ.setdefault("EEGDL_REUSE_MEMORY", "1")


def main(arguments: list[str] | None = None) -> None:
    """Exit 0 on success, 2 for a user's mistake, and 130 when interrupted."""
    words = sys.argv[1:] if arguments is None else arguments
    shown = set()

    def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if category is EegdlWarning and str(message) not in shown:
            shown.add(str(message))
            aside(f"Warning: {message}")

    set_up_streams()
    if arguments is None:
        _tune_process()
        pass_encoding_to_workers()
    with warnings.catch_warnings(), showing(Counter), ExitStack() as stack:
        if arguments is None and words[:1] in (["train"], ["evaluate"], ["tune"]) and not {"-h", "--help"} & set(words):
            from eegdl.report.helper import helping

            stack.enter_context(helping(preload=("eegdl.report.page", "mne.channels.montage")))
        warnings.simplefilter("always", EegdlWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(spread(words), prog_name="eegdl")
        except EegdlError as error:
            aside(f"Error: {error}")
            sys.exit(2)
        except SystemExit as stop:
            if stop.code == 130 and words[0] in ("train", "evaluate", "tune"):
                aside("Interrupted. To go on, repeat the command with --resume.")
            raise
