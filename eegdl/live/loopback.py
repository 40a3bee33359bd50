"""Runs a web server that only this machine can reach, in a thread of its own."""

import asyncio
import contextlib
import errno
import logging
import socket
import threading
from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web
from aiohttp.http import HttpProcessingError

from eegdl.errors import EegdlError

ADDRESS = "127.0.0.1"
CLOSING_SECONDS = 1.0
_LONGEST_MESSAGE = 1024  # bytes, from a client

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _is_our_failure(record: logging.LogRecord) -> bool:
    """Return False for a client's malformed request, whose traceback would only alarm the user."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


_LOG = logging.getLogger(__name__)
_LOG.addFilter(_is_our_failure)


async def accept_websocket(request: web.Request) -> web.WebSocketResponse:
    connection = web.WebSocketResponse(max_msg_size=_LONGEST_MESSAGE, compress=False, timeout=CLOSING_SECONDS)
    await connection.prepare(request)
    return connection


class LoopbackServer:
    """Takes a port on 127.0.0.1, or any free one for 0, and serves from `start` on.

    Any web page can make a browser call that address. So the server refuses another Host, which keeps out a site whose
    name is made to resolve to 127.0.0.1, and any Origin that is not allowed, which keeps out other pages' scripts.
    """

    def __init__(self, port: int = 0) -> None:
        try:
            self.listener = socket.create_server((ADDRESS, port))
        except OSError as error:
            cause = "is in use by another program" if error.errno == errno.EADDRINUSE else f"cannot be opened: {error}"
            raise EegdlError(f"Port {port} {cause}. Choose another, or 0 for any that is free.") from error
        self.port: int = self.listener.getsockname()[1]
        self.host = f"{ADDRESS}:{self.port}"
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def start(
        self, routes: Mapping[str, Handler], allows_origin: Callable[[str], bool], names: tuple[str, ...] = (ADDRESS,)
    ) -> None:
        """Serve `routes`, which are by path, to the clients that call this machine by one of its `names`."""
        hosts = {f"{name}:{self.port}" for name in names}
        if self.port == 80:  # which a Host leaves out
            hosts.update(names)

        @web.middleware
        async def refuse_other_sites(request: web.Request, handler: Handler) -> web.StreamResponse:
            if request.headers.get("Host", "").lower() not in hosts:
                raise web.HTTPForbidden
            if not all(map(allows_origin, request.headers.getall("Origin", []))):
                raise web.HTTPForbidden
            return await handler(request)

        application = web.Application(middlewares=[refuse_other_sites])
        for path, handler in routes.items():
            application.router.add_get(path, handler)
        self._runner = web.AppRunner(application, logger=_LOG, access_log=None, shutdown_timeout=CLOSING_SECONDS)
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.SockSite(self._runner, self.listener).start())
        self._thread.start()

    def call_soon(self, function: Callable[[], object]) -> None:
        """Have the server's thread call `function`, and do not wait for it."""
        self._loop.call_soon_threadsafe(function)

    def close(self, take_leave: Callable[[], Awaitable[None]]) -> None:
        """Run `take_leave` in the server's thread, and stop. This waits a few seconds at most."""
        if self._loop.is_closed():
            return

        async def shut_down() -> None:
            await take_leave()
            await self._runner.cleanup()

        with contextlib.suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(shut_down(), self._loop).result(timeout=3 * CLOSING_SECONDS)
        self.call_soon(self._loop.stop)
        self._thread.join()
        self._loop.close()
