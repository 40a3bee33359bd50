"""EEG from one of BrainFlow's boards."""

import contextlib
import importlib.resources
import re
import sys
import time
from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError, require, suggestion, warn
from eegdl.live.clock import CLOCK
from eegdl.live.sources.base import Chunk, LayoutCheck, Source, Stated
from eegdl.live.sources.device import Connection, DeviceSource

PREFIX = "brainflow:"
_LOST_SECONDS = 5.0  # BrainFlow does not report a lost board
_BUFFER_SECONDS = 60
_MAC_OR_UUID = re.compile(r"([0-9a-f]{2}[:-]){5}[0-9a-f]{2}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_IP_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+|.+\.local|localhost")
_NO_DEVICES = ("NO_BOARD", "PLAYBACK_FILE_BOARD", "STREAMING_BOARD")
_STEPS_TO_LEARN = 50


class BoardLink(NamedTuple):
    """How a board is reached. port: a serial port, or a network port's number. address: IP, MAC or serial number."""

    port: str | None = None
    address: str | None = None


def _board_shim() -> Any:
    module: Any = require("brainflow.board_shim", "brainflow")
    if sys.version_info < (3, 12):
        # There BrainFlow would look for its library through pkg_resources, which setuptools no longer ships.
        module.files = lambda _: importlib.resources.files("brainflow")
    module.BoardShim.disable_board_logger()
    return module


def _board_named(name: str) -> Any:
    """Find a board by its number, or by its name, such as `cyton-daisy` or `CYTON_DAISY_BOARD`."""

    def plain(text: str) -> str:
        return "-".join(word for word in re.split(r"[\s_-]", text.lower()) if word != "board")

    boards = {plain(board.name): board for board in _board_shim().BoardIds if board.name not in _NO_DEVICES}
    for known, board in boards.items():
        if plain(name).replace("-", "") == known.replace("-", "") or name == str(board.value):
            return board
    raise EegdlError(f"eegdl knows no BrainFlow board '{name}'. {suggestion(name, boards)}")


def input_parameters(link: BoardLink) -> Any:
    """BrainFlow has a field for each kind of port and address. Their form tells which is meant."""
    parameters = _board_shim().BrainFlowInputParams()
    if link.port and link.port.isdecimal():
        parameters.ip_port = int(link.port)
    elif link.port:
        parameters.serial_port = link.port
    if link.address and _MAC_OR_UUID.fullmatch(link.address):
        parameters.mac_address = link.address
    elif link.address and _IP_ADDRESS.fullmatch(link.address):
        parameters.ip_address = link.address
    elif link.address:
        parameters.serial_number = link.address
    return parameters


class PacketCounter:
    """Counts lost samples, where a board's counter rises by one step with each sample.

    Where it wraps around differs between boards, so a loss at that moment is left to the time stamps.
    """

    def __init__(self) -> None:
        self._last: list[int] = []
        self._steps = Counter[int]()

    def _usual_step(self) -> int | None:
        if self._steps.total() < _STEPS_TO_LEARN:
            return None
        step, count = self._steps.most_common(1)[0]
        return step if step > 0 and count > 0.8 * self._steps.total() else None

    def count_lost(self, values: np.ndarray) -> np.ndarray:
        """Return how many samples are missing before each of these."""
        counts = np.nan_to_num(values).astype(int).tolist()
        steps = np.array([after - before for before, after in pairwise((self._last or counts[:1]) + counts)])
        self._last = counts[-1:]
        usual = self._usual_step()
        if usual is None:
            self._steps.update(steps.clip(-1, 9).tolist())
            return np.zeros(len(steps), int)
        return np.where((steps > usual) & (steps % usual == 0), steps // usual - 1, 0)


class _Session(Connection):
    def __init__(self, board: Any, link: BoardLink, stated: Stated, check: LayoutCheck) -> None:
        shim = _board_shim()
        self._error = shim.BrainFlowError
        self._rows = shim.BoardShim.get_board_descr(board.value)
        n_channels = len(self._rows.get("eeg_channels", ()))
        if not n_channels:
            raise EegdlError(f"BrainFlow's {board.name} has no EEG channels.")
        names = self._rows["eeg_names"].split(",") if "eeg_names" in self._rows else [""] * n_channels
        unit = None if board.name.startswith("ANT_NEURO") else "uV"
        self.layout = stated.layout(board.name, names, self._rows["sampling_rate"], [unit] * n_channels)
        check(self.layout)
        self._counter = PacketCounter()
        self._board = shim.BoardShim(board.value, input_parameters(link))
        try:
            self._board.prepare_session()
            self._board.start_stream(round(_BUFFER_SECONDS * self.layout.sfreq))
        except self._error as error:
            self.close()
            raise EegdlError(
                f"BrainFlow could not open {board.name} ({error}). Is it switched on, and free of other programs? A "
                "dongle needs --port, such as COM3 or /dev/ttyUSB0, and a board on the network --address and --port."
            ) from error

    def read(self) -> Chunk | None:
        try:
            if not self._board.get_board_data_count():
                return None
            data = self._board.get_board_data()
        except self._error:
            return None
        stamps = data[self._rows["timestamp_channel"]] - CLOCK.lead_of(time.time)
        n_lost = self._counter.count_lost(data[self._rows["package_num_channel"]])
        return Chunk(data[self._rows["eeg_channels"]], stamps, n_lost, self.layout, CLOCK.now())

    def is_alive(self, silent_seconds: float) -> bool:
        return silent_seconds < _LOST_SECONDS

    def close(self) -> None:
        with contextlib.suppress(self._error):
            self._board.release_session()


def open_board(name: str, link: BoardLink, stated: Stated, check: LayoutCheck) -> Source:
    """name: `brainflow:BOARD`."""
    board = _board_named(name[len(PREFIX) :])
    session = _Session(board, link, stated, check)
    if board.name.startswith("CYTON") and not stated.channels:
        warn(
            f"The electrodes are taken to be at OpenBCI's default places, {', '.join(session.layout.channels)}. If "
            "yours lie elsewhere, name them by --channels."
        )
    source = DeviceSource(name, session, lambda: _Session(board, link, stated, check))
    source.is_simulated = board.name == "SYNTHETIC_BOARD"
    return source
