"""Reads EEG from one of BrainFlow's boards."""

import contextlib
import importlib.resources
import re
import sys
import time
from typing import Any, NamedTuple

import numpy as np

from eegdl.errors import EegdlError, require, suggestion, warn
from eegdl.live.clock import CLOCK
from eegdl.live.sources.base import Chunk, LayoutCheck, Source, Stated
from eegdl.live.sources.counter import PacketCounter
from eegdl.live.sources.device import Connection, DeviceSource

PREFIX = "brainflow:"
_LOST_SECONDS = 5.0  # BrainFlow does not report a lost board
_BUFFER_SECONDS = 60
_MAC_OR_UUID = re.compile(r"([0-9a-f]{2}[:-]){5}[0-9a-f]{2}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_IP_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+|.+\.local|localhost")
_NO_DEVICES = ("NO_BOARD", "PLAYBACK_FILE_BOARD", "STREAMING_BOARD")
# After how many numbers the counter starts again, for the boards that are known to count packets as they send them.
_COUNTER_WRAPS = {
    r"CYTON.*|SYNTHETIC_BOARD": 256,
    r"GANGLION(_NATIVE)?_BOARD": 100,
    r"MUSE_(2016|2|S)(_BLED)?_BOARD": 65536,
}
_WITH_TWO_FIRMWARES = ("GANGLION_BOARD", "GANGLION_NATIVE_BOARD")
_STAMP_UNITS = (1e3, 1e6, 1e9)  # in a second


class BoardLink(NamedTuple):
    """How a board is reached. port: a serial port, or a network port's number. address: IP, MAC or serial number."""

    port: str | None = None
    address: str | None = None


def _board_shim() -> Any:
    """Import and return BrainFlow's module of boards, with its logging turned off."""
    module: Any = require("brainflow.board_shim", "brainflow")
    if sys.version_info < (3, 12):
        # There BrainFlow would look for its library through pkg_resources, which setuptools no longer ships.
        module.files = lambda _: importlib.resources.files("brainflow")
    module.BoardShim.disable_board_logger()
    return module


def _board_named(name: str) -> Any:
    """Find a board by its number, or by its name, such as `cyton-daisy` or `CYTON_DAISY_BOARD`."""

    def normalised(text: str) -> str:
        words = re.split(r"[\s_-]", text.lower())
        return "-".join(word for word in words if word != "board")

    boards = {normalised(board.name): board for board in _board_shim().BoardIds if board.name not in _NO_DEVICES}
    wanted = normalised(name).replace("-", "")
    for board_name, board in boards.items():
        if wanted == board_name.replace("-", "") or name == str(board.value):
            return board
    raise EegdlError(f"eegdl knows no BrainFlow board '{name}'. {suggestion(name, boards)}")


def input_parameters(link: BoardLink) -> Any:
    """Return BrainFlow's parameters. It has a field for each kind of port and address; their form tells which."""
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


def _counter_wrap(board_name: str) -> int | None:
    return next((wrap for names, wrap in _COUNTER_WRAPS.items() if re.fullmatch(names, board_name)), None)


def _in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Return Unix times in seconds. A board that stamps its own samples, as a Crown does, may use a smaller unit."""
    for per_second in _STAMP_UNITS:
        if 0.5 < stamps[-1] / per_second / time.time() < 2:
            return stamps / per_second
    return stamps


class _BoardConnection(Connection):
    def __init__(self, board: Any, link: BoardLink, stated: Stated, check: LayoutCheck) -> None:
        shim = _board_shim()
        self._brainflow_error = shim.BrainFlowError
        self._description = shim.BoardShim.get_board_descr(board.value)  # also says which row holds what
        n_channels = len(self._description.get("eeg_channels", ()))
        if not n_channels:
            raise EegdlError(f"BrainFlow's {board.name} has no EEG channels.")
        names = [""] * n_channels
        if "eeg_names" in self._description:
            names = self._description["eeg_names"].split(",")
        unit = None if board.name.startswith("ANT_NEURO") else "uV"
        self.layout = stated.layout(board.name, names, self._description["sampling_rate"], [unit] * n_channels)
        check(self.layout)
        self._counter = PacketCounter(_counter_wrap(board.name))
        parameters = input_parameters(link)
        if board.name in _WITH_TWO_FIRMWARES:
            parameters.other_info = "fw:auto"  # else BrainFlow decodes firmware 2 as if it were 3
        self._board = shim.BoardShim(board.value, parameters)
        try:
            self._board.prepare_session()
            self._board.start_stream(round(_BUFFER_SECONDS * self.layout.sfreq))
        except self._brainflow_error as error:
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
        except self._brainflow_error:
            return None
        stamps = _in_seconds(data[self._description["timestamp_channel"]]) - CLOCK.lead_of(time.time)
        n_lost = self._counter.count_lost(data[self._description["package_num_channel"]])
        eeg = data[self._description["eeg_channels"]]
        return Chunk(eeg, stamps, n_lost, self.layout, CLOCK.now(), self._counter.samples_in_wrap)

    def is_alive(self, silent_seconds: float) -> bool:
        return silent_seconds < _LOST_SECONDS

    def close(self) -> None:
        with contextlib.suppress(self._brainflow_error):
            self._board.release_session()


def open_board(name: str, link: BoardLink, stated: Stated, check: LayoutCheck) -> Source:
    """Open the board that `name` gives as `brainflow:BOARD`."""
    board = _board_named(name[len(PREFIX) :])
    connection = _BoardConnection(board, link, stated, check)
    if board.name.startswith("CYTON") and not stated.channels:
        warn(
            f"The electrodes are taken to be at OpenBCI's default places, {', '.join(connection.layout.channels)}. If "
            "yours lie elsewhere, name them by --channels."
        )
    source = DeviceSource(name, connection, lambda: _BoardConnection(board, link, stated, check))
    source.is_simulated = board.name == "SYNTHETIC_BOARD"
    return source
