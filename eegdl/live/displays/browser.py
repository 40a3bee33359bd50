"""Shows the screens in a browser, from a server that only this machine's own page can use.

It listens on loopback, under a secret path, and allows no Origin but its own.
"""

import asyncio
import contextlib
import json
import math
import os
import secrets
import sys
import threading
import webbrowser
from collections import deque
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from aiohttp import WSMsgType, web

from eegdl.live.clock import CLOCK
from eegdl.live.displays.base import KEYS_BY_LETTER, Display, DrawnCue, Key, Screen
from eegdl.live.displays.transcript import Transcript
from eegdl.live.loopback import Handler, LoopbackServer, accept_websocket

# For the last part of each path that is served: its file, and its content type.
_FILES = {
    "": ("page.html", "text/html"),
    "page.js": ("page.js", "text/javascript"),
    "page.css": ("page.css", "text/css"),
}
_CLOCK_READINGS = 40  # the page sends four a second
_TAKEN_OVER = 4000  # the code with which a page is closed when another opens


def _as_json(value: Any) -> Any:
    """Return a screen, or a part of one, with its named tuples as dicts. `json` would write them as lists."""
    if isinstance(value, Screen):
        return {name: _as_json(field) for name, field in vars(value).items()}
    if hasattr(value, "_asdict"):
        return {name: _as_json(field) for name, field in value._asdict().items()}
    if isinstance(value, list) and value and hasattr(value[0], "_asdict"):
        return [_as_json(item) for item in value]
    return value


class _Page:
    """One open tab. is_stale: set while there is a screen that it has not been sent."""

    def __init__(self, connection: web.WebSocketResponse) -> None:
        self.connection = connection
        self.is_hidden = False
        self.is_stale = asyncio.Event()
        self.is_stale.set()
        self._clock_leads = deque[float](maxlen=_CLOCK_READINGS)  # of the live clock over the page's

    def note_clock_reading(self, page_seconds: float) -> None:
        self._clock_leads.append(CLOCK.now() - page_seconds)

    def on_live_clock(self, page_seconds: float) -> float:
        """Convert a time on the page's clock to the live clock.

        Each lead includes its message's time under way, so the least relates the two clocks best.
        """
        return page_seconds + min(self._clock_leads)


def _finite_number(message: dict[str, Any], key: str) -> float:
    value = float(message[key])
    if not math.isfinite(value):
        raise ValueError(key)
    return value


def _can_open_a_browser() -> bool:
    """Return False without a desktop, where `webbrowser` would start a browser that takes over the terminal."""
    if sys.platform in ("win32", "darwin"):
        return True
    return any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))


class BrowserDisplay(Display):
    """Serves the page from a thread. Of several tabs, the newest shows the screens.

    on_message: takes the lines for the terminal.
    """

    waits_for_a_key = True

    def __init__(self, on_message: Callable[[str], None]) -> None:
        self._server = LoopbackServer()
        own_origin = f"http://{self._server.host}"
        secret_path = f"/{secrets.token_urlsafe(16)}/"
        self.url = own_origin + secret_path
        self._transcript = Transcript(on_message, has_trials=False)
        self._screen: Screen | None = None
        self._page: _Page | None = None
        self._was_opened = False
        self._keys = deque[Key]()
        self._drawn: DrawnCue | None = None

        routes: dict[str, Handler] = {secret_path + name: self._serve_file for name in _FILES}
        routes[f"{secret_path}socket"] = self._serve_socket
        self._server.start(routes, allows_origin=lambda origin: origin == own_origin)

        on_message(f"Open {self.url} in a browser on this machine.")
        if _can_open_a_browser():
            threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()

    async def _serve_file(self, request: web.Request) -> web.Response:
        name, content_type = _FILES[request.path.rpartition("/")[2]]
        policy = (
            "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; "
            f"connect-src ws://{self._server.host}; frame-ancestors 'none'"
        )
        headers = {
            "Content-Security-Policy": policy,
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }
        text = files("eegdl.live.displays").joinpath(name).read_text("utf-8")
        return web.Response(text=text, content_type=content_type, headers=headers)

    async def _send_screen(self, page: _Page) -> None:
        if self._screen is not None:
            with contextlib.suppress(ConnectionError):
                await page.connection.send_str(json.dumps(_as_json(self._screen)))

    async def _keep_sending(self, page: _Page) -> None:
        """Send only the newest screen each time, so that nothing piles up for a slow page."""
        while True:
            await page.is_stale.wait()
            page.is_stale.clear()
            await self._send_screen(page)

    def _take_message(self, page: _Page, text: str) -> None:
        """Act on a JSON message from the page, whose times are seconds on the page's clock.

        Each has `now` and `hidden`. It may have `key`, a letter, or `drawn` and `at`: a cue's number and its time.
        """
        message = json.loads(text)
        page.note_clock_reading(_finite_number(message, "now"))
        if message["hidden"] and not page.is_hidden:
            self._keys.append(Key.PAUSE)
        page.is_hidden = bool(message["hidden"])
        if "drawn" in message:
            cue_number = int(_finite_number(message, "drawn"))
            time = page.on_live_clock(_finite_number(message, "at"))
            self._drawn = DrawnCue(cue_number, min(CLOCK.now(), time))
        if "key" in message:
            self._keys.append(KEYS_BY_LETTER[message["key"]])

    async def _serve_socket(self, request: web.Request) -> web.WebSocketResponse:
        """Exchange messages with one tab until it closes. It takes over from any earlier tab."""
        connection = await accept_websocket(request)
        page = _Page(connection)
        earlier_page = self._page
        self._page = page
        self._was_opened = True
        sending = asyncio.create_task(self._keep_sending(page))
        try:
            if earlier_page is not None:
                self._keys.append(Key.PAUSE)
                await earlier_page.connection.close(code=_TAKEN_OVER)
            async for message in connection:
                if message.type == WSMsgType.TEXT and self._page is page:
                    with contextlib.suppress(ValueError, KeyError, TypeError):  # a malformed message
                        self._take_message(page, message.data)
        finally:
            sending.cancel()
            if self._page is page:
                self._page = None
                self._keys.append(Key.PAUSE)  # the person must say when they are ready again
        return connection

    def show(self, screen: Screen) -> None:
        self._screen = screen
        page = self._page
        if page:
            self._server.call_soon(page.is_stale.set)
        self._transcript.add(screen)

    def drawn_at(self, cue_number: int) -> float | None:
        drawn = self._drawn
        if drawn is None or drawn.cue_number != cue_number:
            return None
        return drawn.time

    def pressed(self) -> list[Key]:
        return [self._keys.popleft() for _ in range(len(self._keys))]

    def problem(self) -> str:
        page = self._page
        if page is None and self._was_opened:
            return f"The page was closed. Open {self.url} again."
        if page is None:
            return "Waiting for the page to be opened."
        if page.is_hidden:
            return "The page is hidden."
        return ""

    async def _close_page(self) -> None:
        page = self._page
        if page:
            await self._send_screen(page)
            await page.connection.close()

    def close(self) -> None:
        self._server.close(self._close_page)
