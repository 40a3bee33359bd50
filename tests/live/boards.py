"""Stand-ins for BrainFlow's boards, which count, stamp and deliver as their drivers do, on a simulated clock."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

from eegdl.live.clock import CLOCK
from eegdl.live.sources import brainflow
from eegdl.live.sources.base import Chunk, Source

UNIX_START = 1.8e9
TICK = 0.04  # seconds: the shortest sleep
# The samples in a packet, and the number of each packet.
PACKETS = {
    "cyton": (1, lambda k: k % 256),
    "cyton-daisy": (1, lambda k: 2 * k % 256),
    "ganglion": (2, lambda k: 100 + k % 100),
    "muse-2": (12, lambda k: (k + 65400) % 65536),
    "crown": (1, lambda k: k % 256),
    "freeeeg32": (1, lambda k: k % 200),
}


def noise(*shape):
    """Return something like EEG, in microvolts."""
    return 5 * lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=shape))


@dataclass
class Delivery:
    """numbers: each sample's place among all that were measured. The others are each sample's too."""

    numbers: np.ndarray
    counter: np.ndarray
    stamps: np.ndarray
    arrivals: np.ndarray
    stamps_in_a_second: float = 1.0


def delivery(board, rate, seconds=24, burst=1, lost=(), loss=0.0, jitter=0.004, pace=1.0, counter=None, seed=0):
    """lost: spans of seconds. loss: a share of the packets. pace: the seconds that one second of signal takes."""
    rng = np.random.default_rng(seed)
    size, number_of = PACKETS[board]
    packets = np.arange(seconds * rate // size)
    is_kept = rng.random(len(packets)) >= loss
    is_kept[:10] = True
    for start, stop in lost:
        is_kept[round(start * rate / size) : round(stop * rate / size)] = False
    numbers = np.flatnonzero(is_kept.repeat(size))
    together = max(burst, size)
    numbers = numbers[: len(numbers) // together * together]
    measured = (numbers + 1) * pace / rate
    ends = measured[together - 1 :: together]
    burst_arrivals = np.maximum.accumulate(ends + rng.exponential(jitter, len(ends)))
    arrivals = burst_arrivals.repeat(together)
    counts = (counter or number_of)(numbers // size)
    if board == "crown":
        return Delivery(numbers, counts, measured, arrivals, 1000)
    if board == "muse-2":  # a packet's stamps are spread over the time since the one before
        ends = arrivals[size - 1 :: size]
        stamps = np.linspace(np.r_[ends[0] - size / rate, ends[:-1]], ends, size + 1, axis=1)[:, 1:].ravel()
        return Delivery(numbers, counts, stamps, arrivals)
    return Delivery(numbers, counts, arrivals, arrivals)


class Unthreaded(Source):
    """Takes the place of `DeviceSource`, whose thread would not follow a simulated clock."""

    def __init__(self, name, connection, reconnect):
        self.name = name
        self.layout = connection.layout
        self._connection = connection

    def pull(self):
        return self._connection.read()


class Played(Source):
    """Gives each sample at its time, and counts none. It also stands for the request that opens it."""

    name = "played"

    def __init__(self, layout, samples, times):
        self.layout = layout
        self._samples = samples
        self._times = times
        self._n_sent = 0

    def open(self, *arguments, **options):
        return self

    def pull(self):
        new = slice(self._n_sent, int(np.searchsorted(self._times, CLOCK.now())))
        self._n_sent = new.stop
        if new.start == new.stop:
            return None
        return Chunk.whole(self._samples[:, new], self._times[new], self.layout, CLOCK.now())


def simulate_time(monkeypatch):
    seconds = [0.0]

    def sleep(duration):
        seconds[0] += max(duration, TICK)

    monkeypatch.setattr(CLOCK, "now", lambda: seconds[0], raising=False)
    monkeypatch.setattr(CLOCK, "sleep", sleep, raising=False)
    monkeypatch.setattr(brainflow, "time", SimpleNamespace(time=lambda: UNIX_START + seconds[0]))


def plug_in(monkeypatch, sent):
    """Make every board deliver this from the time 0. Return the list that gets each opened board."""
    shim = brainflow._board_shim()
    opened = []

    class Board:
        get_board_descr = shim.BoardShim.get_board_descr
        disable_board_logger = shim.BoardShim.disable_board_logger

        def __init__(self, board_id, parameters):
            rows = self.get_board_descr(board_id)
            self.parameters = parameters
            self.eeg = noise(len(rows["eeg_channels"]), sent.numbers[-1] + 1)
            self.data = np.zeros((rows["num_rows"], len(sent.numbers)))
            self.data[rows["eeg_channels"]] = self.eeg[:, sent.numbers]
            self.data[rows["package_num_channel"]] = sent.counter
            self.data[rows["timestamp_channel"]] = (UNIX_START + sent.stamps) * sent.stamps_in_a_second
            self.n_taken = 0
            opened.append(self)

        def prepare_session(self, *arguments):
            pass

        start_stream = release_session = prepare_session

        def get_board_data_count(self):
            return int(np.searchsorted(sent.arrivals, CLOCK.now())) - self.n_taken

        def get_board_data(self):
            first = self.n_taken
            self.n_taken += self.get_board_data_count()
            return self.data[:, first : self.n_taken]

    simulate_time(monkeypatch)
    monkeypatch.setattr(shim, "BoardShim", Board)
    monkeypatch.setattr(brainflow, "DeviceSource", Unthreaded)
    return opened
