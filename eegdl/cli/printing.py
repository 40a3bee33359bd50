"""Prints safely, on any terminal, pipe and system."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def set_up_streams() -> None:
    """Let no letter fail to print, and write pipes and files in UTF-8, as `--out` does.

    Windows gives redirected output a code page such as cp1252, which lacks the Greek mu and most scripts.
    A terminal keeps its encoding, and so does a stream for which PYTHONIOENCODING names one.
    """
    is_chosen = bool(os.environ.get("PYTHONIOENCODING"))
    for stream in (sys.stdout, sys.stderr):
        if not hasattr(stream, "reconfigure"):
            continue
        if is_chosen or stream.isatty():
            stream.reconfigure(errors="replace")
        else:
            stream.reconfigure(encoding="utf-8", errors="replace")


def pass_encoding_to_workers() -> None:
    """Hand our encoding to the processes of `tune --devices`. They print to the same streams, but set up their own."""
    encoding = getattr(sys.stdout, "encoding", None)
    if encoding:
        os.environ["PYTHONIOENCODING"] = f"{encoding}:replace"


def printable(text: object) -> str:
    """Replace each control character but a line break by ?, as names from files must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


def to_stdout(text: str) -> None:
    print(printable(text), flush=True)


def to_stderr(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_last_words(text: str) -> None:
    """Print an error before the exit. Drop the output that a full disk does not take, or Python would try again."""
    with suppress(OSError):
        to_stderr(text)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def status_line(text: str) -> Iterator[None]:
    """Show `text` on a terminal during a wait in which nothing else is printed."""
    is_terminal = sys.stderr.isatty()
    if is_terminal:
        print(text, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if is_terminal:
            print(" " * len(text), end="\r", file=sys.stderr, flush=True)


def command_line(*words: object) -> str:
    """Return an `eegdl` command to paste, quoted for this system's shell."""
    arguments = ["eegdl", *map(str, words)]
    if os.name == "nt":
        return subprocess.list2cmdline(arguments)
    return shlex.join(arguments)
