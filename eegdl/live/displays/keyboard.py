"""Single keys from a terminal, without waiting and without Enter."""

import contextlib
import os
import select
import sys
from collections.abc import Callable, Iterator


def _is_ours() -> bool:
    """A job in the background would be stopped if it touched the terminal."""
    try:
        return sys.stdin.isatty() and (sys.platform == "win32" or os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp())
    except (AttributeError, ValueError, OSError):  # there is no standard input
        return False


@contextlib.contextmanager
def keyboard() -> Iterator[Callable[[], str] | None]:
    """Yield what returns the letters typed since it was last called; None without a keyboard."""
    if not _is_ours():
        yield None
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""
    else:
        import termios
        import tty

        descriptor = sys.stdin.fileno()

        def typed() -> str:
            is_ready = select.select([descriptor], [], [], 0)[0]
            return os.read(descriptor, 64).decode(errors="ignore") if is_ready else ""

        before = termios.tcgetattr(descriptor)
        tty.setcbreak(descriptor)
        try:
            yield typed
        finally:
            with contextlib.suppress(termios.error):  # its window was closed
                termios.tcsetattr(descriptor, termios.TCSAFLUSH, before)
