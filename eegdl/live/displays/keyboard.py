"""Reads single keys from a terminal, without waiting and without Enter."""

import contextlib
import os
import select
import sys
from collections.abc import Callable, Iterator

_MOST_BYTES = 64  # in one read


def _has_terminal() -> bool:
    """Return whether standard input is a terminal that this process may use.

    A job in the background would be stopped if it touched the terminal.
    """
    try:
        if not sys.stdin.isatty():
            return False
        return sys.platform == "win32" or os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except (AttributeError, ValueError, OSError):  # there is no standard input
        return False


@contextlib.contextmanager
def keyboard() -> Iterator[Callable[[], str] | None]:
    """Yield a function that returns the letters typed since it was last called; None without a keyboard."""
    if not _has_terminal():
        yield None
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""
    else:
        import termios
        import tty

        descriptor = sys.stdin.fileno()

        def read_typed() -> str:
            readable, _, _ = select.select([descriptor], [], [], 0)
            if not readable:
                return ""
            return os.read(descriptor, _MOST_BYTES).decode(errors="ignore")

        earlier_modes = termios.tcgetattr(descriptor)
        tty.setcbreak(descriptor)
        try:
            yield read_typed
        finally:
            with contextlib.suppress(termios.error):  # its window was closed
                termios.tcsetattr(descriptor, termios.TCSAFLUSH, earlier_modes)
