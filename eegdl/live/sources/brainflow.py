"""Reads EEG from one of BrainFlow's boards."""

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

# Learning a packet counter's usual step.
_STEPS_TO_LEARN = 50
_USUAL_SHARE = 0.8  # of the steps, which the usual one must exceed
_STEP_RANGE = (-1, 9)  # steps beyond it are counted as its ends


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


class PacketCounter:
    """Counts lost samples, where a board's counter rises by one step with each sample.

    Where it wraps around differs between boards, so a loss at that moment is left to the time stamps.
    """

    def __init__(self) -> None:
        self._last_number: int | None = None
        self._step_counts = Counter[int]()

    def _usual_step(self) -> int | None:
        """Return the step by which the counter nearly always rises; None as long as there is no such step."""
        n_steps = self._step_counts.total()
        if n_steps < _STEPS_TO_LEARN:
            return None
        step, count = self._step_counts.most_common(1)[0]
        if step > 0 and count > _USUAL_SHARE * n_steps:
            return step
        return None

    def count_lost(self, packet_numbers: np.ndarray) -> np.ndarray:
        """Return how many samples are missing before each, (samples,). A rise of k usual steps means k - 1."""
        numbers = np.nan_to_num(packet_numbers).astype(int).tolist()
        if not numbers:
            return np.zeros(0, int)
        previous = numbers[0] if self._last_number is None else self._last_number
        steps = np.array([after - before for before, after in pairwise([previous, *numbers])])
        self._last_number = numbers[-1]
        usual_step = self._usual_step()
        if usual_step is None:
            self._step_counts.update(steps.clip(*_STEP_RANGE).tolist())
            return np.zeros(len(steps), int)
        follows_loss = (steps > usual_step) & (steps % usual_step == 0)
        return np.where(follows_loss, steps // usual_step - 1, 0)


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
        self._counter = PacketCounter()
        self._board = shim.BoardShim(board.value, input_parameters(link))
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
        stamps = data[self._description["timestamp_channel"]] - CLOCK.lead_of(time.time)
        n_lost = self._counter.count_lost(data[self._description["package_num_channel"]])
        return Chunk(data[self._description["eeg_channels"]], stamps, n_lost, self.layout, CLOCK.now())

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
