"""Decides which web pages may read what `stream --serve` sends."""

import re
from collections.abc import Callable, Iterable

from eegdl.errors import EegdlError, warn

_NULL = "null"  # the origin of a page from a file, but also of a sandboxed frame, which any site can make
_FILE = "file://"  # which some browsers and Electron send in its place
_ORIGIN = re.compile(r"(?P<scheme>[a-z][a-z0-9+.-]*)://(?P<host>[a-z0-9_.-]+|\[[0-9a-f:]+\])(:(?P<port>[0-9]{1,5}))?")
_DEFAULT_PORTS = {"http": 80, "https": 443}
_LAST_PORT = 65535
_MOST_REPORTED = 20  # a site can make up any number of origins
_LONGEST_SHOWN = 100  # characters of one
_SERVE_THE_FILE = (
    "Serve the page's folder with 'python -m http.server 8000 --bind 127.0.0.1', "
    "and give --origin http://127.0.0.1:8000."
)


def _as_browsers_send_it(origin: str) -> str | None:
    """Return an origin in lower case, without a last slash or a default port; None if it is not one."""
    origin = origin.lower()
    if origin in (_NULL, _FILE):
        return origin
    parts = _ORIGIN.fullmatch(origin.removesuffix("/"))
    if parts is None:
        return None
    without_port = f"{parts['scheme']}://{parts['host']}"
    if parts["port"] is None:
        return without_port
    port = int(parts["port"])
    if port > _LAST_PORT:
        return None
    return without_port if port == _DEFAULT_PORTS.get(parts["scheme"]) else f"{without_port}:{port}"


def _checked(origin: str) -> str:
    as_sent = _as_browsers_send_it(origin)
    if as_sent is None:
        raise EegdlError(
            "--origin takes a page's scheme, host and port, without a path or a wildcard, such as "
            f"http://127.0.0.1:8000; found '{origin}'. Repeat the flag for several."
        )
    return as_sent


def _refusal(origin: str) -> str:
    """Say that a page was refused, and how to let it in. Only a well-formed origin is offered for pasting."""
    if origin == _NULL:
        return f"Refused the origin null: a page from a file, or any site's sandboxed frame. {_SERVE_THE_FILE}"
    if _as_browsers_send_it(origin) != origin or len(origin) > _LONGEST_SHOWN:
        return f"Refused the malformed origin {origin[:_LONGEST_SHOWN]!a}."
    return f"Refused a page from {origin}. If it is yours, give --origin {origin}"


class Origins:
    """The origins that the user has `named`. on_message: takes a line on each other one, the first time it calls."""

    def __init__(self, named: Iterable[str], on_message: Callable[[str], None]) -> None:
        self._allowed = {_checked(origin) for origin in named}
        self._on_message = on_message
        self._reported = set[str]()
        if _NULL in self._allowed:
            warn(
                "With --origin null, any web site that is open on this machine can read the decisions, from a "
                f"sandboxed frame. There is a safer way. {_SERVE_THE_FILE}"
            )

    def allows(self, origin: str) -> bool:
        if origin in self._allowed:
            return True
        if origin not in self._reported and len(self._reported) < _MOST_REPORTED:
            self._reported.add(origin)
            self._on_message(_refusal(origin))
            if len(self._reported) == _MOST_REPORTED:
                self._on_message("Further origins are refused without a word.")
        return False
