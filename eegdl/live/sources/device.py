"""Reads a device in a thread of its own, and connects again when it is lost."""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

import numpy as np

from eegdl.errors import EegdlError
from eegdl.live.clock import CLOCK
from eegdl.live.sources.base import STALL_SECONDS, Chunk, Layout, Source

_POLL_SECONDS = 0.005
_RETRY_SECONDS = 0.2
_CLOSING_SECONDS = 5.0
_MOST_CHUNKS = 12_000  # that wait to be pulled: a minute or more


class Connection(ABC):
    """One open link to a device. It is not used again once it is lost."""

    layout: Layout

    @abstractmethod
    def read(self) -> Chunk | None:
        """Take what has arrived, without waiting."""

    @abstractmethod
    def is_alive(self, silent_seconds: float) -> bool:
        """Return whether it may deliver again after a stall. This may take a second."""

    def close(self) -> None:  # noqa: B027
        """Let go of the device."""


class DeviceSource(Source):
    """A source whose thread queues the chunks of one connection after another.

    reconnect: makes one attempt. It returns None or raises an EegdlError if that fails.
    """

    def __init__(self, name: str, connection: Connection, reconnect: Callable[[], Connection | None]) -> None:
        self.name = name
        self.layout = connection.layout
        self._reconnect = reconnect
        self._chunks = deque[Chunk](maxlen=_MOST_CHUNKS)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_reading, args=(connection,), daemon=True)
        self._thread.start()

    def _read_until_lost(self, connection: Connection) -> None:
        last_arrival = CLOCK.now()
        while not self._closing.wait(_POLL_SECONDS):
            chunk = connection.read()
            if chunk:
                self.is_lost = False
                self._chunks.append(chunk)
                last_arrival = chunk.arrived
                continue
            silent_seconds = CLOCK.now() - last_arrival
            if silent_seconds > STALL_SECONDS and not connection.is_alive(silent_seconds):
                self.is_lost = True
                return

    def _connect_again(self) -> Connection | None:
        """Try until there is a new connection. Return None if the source is closed first."""
        while not self._closing.wait(_RETRY_SECONDS):
            try:
                connection = self._reconnect()
            except EegdlError as error:  # a headset's other streams may come back first
                self.refusal = str(error)
                continue
            self.refusal = ""
            if connection is not None:
                return connection
        return None

    def _keep_reading(self, connection: Connection | None) -> None:
        while connection is not None:
            with contextlib.closing(connection):
                self._read_until_lost(connection)
            del connection  # an LSL inlet closes only when nothing refers to it
            connection = self._connect_again()

    def pull(self) -> Chunk | None:
        """Return the waiting chunks joined into one, as far as they are of the same connection."""
        if not self._chunks:
            return None
        chunks = [self._chunks.popleft()]
        while self._chunks and self._chunks[0].layout is chunks[0].layout:
            chunks.append(self._chunks.popleft())
        return chunks[-1]._replace(
            samples=np.concatenate([chunk.samples for chunk in chunks], axis=1),
            stamps=np.concatenate([chunk.stamps for chunk in chunks]),
            n_lost=np.concatenate([chunk.n_lost for chunk in chunks]),
        )

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=_CLOSING_SECONDS)
