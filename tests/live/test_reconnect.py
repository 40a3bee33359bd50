"""A live stream that stalls or reconnects, on loopback: its time runs on, and commands fire again."""

import threading
import time
import uuid
from dataclasses import replace

import numpy as np
import pytest

from eegdl import EegdlError
from eegdl.deploy.runtime import open_predictor
from eegdl.live.listening import listen
from eegdl.live.sources.opening import SourceRequest
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from tests.builders import ROOT, wait_for, with_pauses

lsl = pytest.importorskip("mne_lsl.lsl")

CHANNELS = ["Fp1", "C3", "Cz", "C4"]
RATE = 100
SECONDS = 26  # of signal before the interruption, and again after it: two cues
CHUNK_SECONDS = 2


@pytest.fixture(scope="module")
def predictor():
    return open_predictor(ROOT / "tests" / "fixtures" / "format-2" / "runs" / "self-paced")


def volts(channels=CHANNELS, rate=RATE):
    raw = with_pauses(2).resample(rate, verbose="error")
    return raw.get_data(channels, stop=SECONDS * rate)


class Listener(threading.Thread):
    """Takes the commands of a live stream, as `eegdl stream` does."""

    def __init__(self, predictor):
        super().__init__(daemon=True)
        self.predictor = predictor
        self.stream_name = uuid.uuid4().hex
        self.messages = []
        self.decisions = []
        self.steps = []  # those without a window too
        self.evidence = []
        self.commands = []
        self.is_stopping = False

    def on_message(self, message):
        if self.is_stopping:
            raise InterruptedError
        self.messages.append(message)

    def run(self):
        options = OnlineOptions.for_commands(self.predictor.info)
        source = SourceRequest(self.stream_name)
        try:
            for decision in listen(self.predictor, source, options, seconds=60, on_message=self.on_message):
                self.steps.append(decision)
                if not decision.is_from_signal:
                    continue
                if command := decision.command:
                    self.commands.append(command)
                self.evidence.append(decision.evidence)
                self.decisions.append(decision)
        except InterruptedError:
            return

    def wait_for_message(self, word):
        wait_for(lambda: any(word in message for message in self.messages), 15)


class Headset:
    def __init__(self, listener, channels=CHANNELS, rate=RATE):
        info = lsl.StreamInfo(listener.stream_name, "EEG", len(channels), rate, "float32", uuid.uuid4().hex)
        info.set_channel_names(channels)
        info.set_channel_units("volts")
        self.outlet = lsl.StreamOutlet(info)
        self.listener = listener
        self.rate = rate
        self.samples = np.ascontiguousarray(volts(channels, rate).T, np.float32)

    def play(self):
        """Send the signal as fast as it is decoded, and return the commands that it fired.

        It is never sent more slowly than in real time, which would be another gap.
        """
        assert self.outlet.wait_for_consumers(15)
        time.sleep(0.5)
        n_commands = len(self.listener.commands)
        n_decisions = len(self.listener.decisions)
        stamps = lsl.local_clock() + np.arange(len(self.samples)) / self.rate
        size = CHUNK_SECONDS * self.rate
        for start in range(0, len(self.samples), size):
            self.outlet.push_chunk(self.samples[start : start + size], stamps[start : start + size])
            # The first window takes 2 s, and one more follows every 0.25 s.
            expected = n_decisions + 1 + 4 * start // self.rate
            next_is_due = stamps[start] + CHUNK_SECONDS
            while len(self.listener.decisions) < expected and lsl.local_clock() < next_is_due:
                time.sleep(0.01)
        wait_for(lambda: len(self.listener.decisions) >= expected, 15)
        return [command.command for command in self.listener.commands[n_commands:]]


def stall(headset, monkeypatch):
    headset.listener.wait_for_message("stalled")
    return headset


def reconnect(headset, monkeypatch, **layout):
    del headset.outlet
    headset.listener.wait_for_message("lost")
    return Headset(headset.listener, **layout)


def reconnect_with_other_channels(headset, monkeypatch):
    return reconnect(headset, monkeypatch, channels=CHANNELS[::-1])


def reconnect_at_another_rate(headset, monkeypatch):
    return reconnect(headset, monkeypatch, rate=2 * RATE)


def break_the_connection_only(headset, monkeypatch):
    """As after a network fault: the source still answers, but the open inlet is lost for good."""

    def pull_chunk(*arguments, **options):
        raise RuntimeError("The stream connection has been lost.")

    with monkeypatch.context() as patch:
        patch.setattr(lsl.StreamInlet, "pull_chunk", pull_chunk)
        headset.listener.wait_for_message("lost")
    time.sleep(2)  # the old inlet may still count as a consumer, so give the new one time to open
    return headset


@pytest.mark.parametrize(
    "interrupt", [stall, reconnect, reconnect_with_other_channels, reconnect_at_another_rate, break_the_connection_only]
)
def test_commands_fire_again_and_time_runs_on(predictor, monkeypatch, interrupt):
    listener = Listener(predictor)
    headset = Headset(listener)
    listener.start()
    try:
        commands_before = headset.play()
        n_before = len(listener.decisions)
        headset = interrupt(headset, monkeypatch)
        commands_after = headset.play()
    finally:
        listener.is_stopping = True
        listener.join(15)
    assert commands_before == ["left", "right"]
    assert commands_after == ["left", "right"]
    np.testing.assert_allclose(np.diff([decision.end for decision in listener.steps]), 0.25)
    assert np.all(np.diff([command.time for command in listener.commands]) > 0)
    assert np.isnan(listener.evidence[n_before]).all()
    assert listener.decisions[n_before].onset > listener.decisions[n_before - 1].end


def test_the_shortest_gap_is_a_gap_even_if_a_step_is_as_long_as_the_window(predictor):
    info = replace(predictor.info, commands=replace(predictor.info.commands, step=2.0))
    predictor = replace(predictor, info=info)
    decoder = OnlineDecoder(predictor, CHANNELS, RATE, 1.0, OnlineOptions.for_commands(info))
    assert np.isfinite(decoder.push(volts())[-1].evidence).all()
    decoder.restart()
    first = decoder.push(volts())[0]
    assert not first.fault
    assert np.isnan(first.evidence).all()


def test_a_source_that_does_not_fit_changes_nothing(predictor):
    decoder = OnlineDecoder(predictor, CHANNELS, RATE, 1.0, OnlineOptions.for_commands(predictor.info))
    last = decoder.push(volts())[-1]
    with pytest.raises(EegdlError, match="less than one sample"):
        decoder.change_source(CHANNELS[::-1], 1.0, 1.0)
    assert decoder.push(volts())[0].end == pytest.approx(last.end + 0.25)
