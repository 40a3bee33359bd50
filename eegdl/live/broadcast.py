"""Sends each step of a stream to the clients of a WebSocket, and never waits for one."""

import asyncio
import contextlib
import socket
from collections import deque
from typing import NamedTuple

from aiohttp import WSCloseCode, web

from eegdl.live.loopback import ADDRESS, CLOSING_SECONDS, LoopbackServer, accept_websocket
from eegdl.live.origins import Origins

_LONGEST_BACKLOG = 256  # steps
_SEND_BUFFER = 16_384  # bytes; left to itself, the system would keep hours of old steps for a slow client


class Step(NamedTuple):
    text: str
    has_command: bool


def make_room(backlog: deque[Step], longest: int) -> bool:
    """Drop the oldest steps without a command until `longest` are left. Return False if that is not enough."""
    while len(backlog) > longest:
        oldest = next((step for step in backlog if not step.has_command), None)
        if oldest is None:
            return False
        backlog.remove(oldest)
    return True


class _Client:
    """One connection, and the steps that it has yet to be sent."""

    def __init__(self, connection: web.WebSocketResponse, transport: asyncio.Transport) -> None:
        self._connection = connection
        self._transport = transport
        self._backlog = deque[Step]()
        self._has_news = asyncio.Event()
        self._is_ending = False
        self._sending = asyncio.create_task(self._keep_sending())

    async def _keep_sending(self) -> None:
        with contextlib.suppress(ConnectionError):
            while self._backlog or not self._is_ending:
                if self._backlog:
                    await self._connection.send_str(self._backlog.popleft().text)
                else:
                    await self._has_news.wait()
                    self._has_news.clear()
            await self._connection.close(code=WSCloseCode.GOING_AWAY)

    def add(self, step: Step) -> None:
        """Queue a step. A client that would lose a command is cut off, so that it knows."""
        self._backlog.append(step)
        self._has_news.set()
        if not make_room(self._backlog, _LONGEST_BACKLOG):
            self._transport.abort()

    async def finish(self) -> None:
        """Send what is left, and close. A client that does not take it soon is cut off."""
        self._is_ending = True
        self._has_news.set()
        await asyncio.wait([self._sending], timeout=CLOSING_SECONDS)
        self._sending.cancel()
        self._transport.abort()


class Broadcaster:
    """Serves a WebSocket on loopback, to local programs and to the pages of `origins`. What they send is ignored."""

    def __init__(self, port: int, origins: Origins) -> None:
        self._clients = set[_Client]()  # only the server's thread touches them
        self._server = LoopbackServer(port)
        self._server.listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        self._server.start({"/": self._serve}, origins.allows, names=(ADDRESS, "localhost"))
        self.url = f"ws://{self._server.host}"

    async def _serve(self, request: web.Request) -> web.WebSocketResponse:
        connection = await accept_websocket(request)
        if request.transport is None:  # it has left already
            return connection
        client = _Client(connection, request.transport)
        self._clients.add(client)
        try:
            async for _ in connection:  # reading answers its pings, and notices when it leaves
                pass
        finally:
            self._clients.remove(client)
            await client.finish()
        return connection

    def send(self, text: str, has_command: bool) -> None:
        """Queue a step for every client, and return at once."""

        def add_to_backlogs() -> None:
            for client in self._clients:
                client.add(Step(text, has_command))

        self._server.call_soon(add_to_backlogs)

    async def _finish_clients(self) -> None:
        await asyncio.gather(*(client.finish() for client in self._clients))

    def close(self) -> None:
        self._server.close(self._finish_clients)
