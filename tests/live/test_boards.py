"""`stream` and `record` on a mock of each board: an intact stream loses nothing, and a loss is no signal."""

import functools
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from benchmarks.simulated_time import Unseen, record_at_once
from eegdl.data.readers.cued_session import CuedSession
from eegdl.deploy.runtime import open_predictor
from eegdl.live.clock import CLOCK
from eegdl.live.listening import listen
from eegdl.live.protocol import Protocol, Timing
from eegdl.live.recorder import Recorder
from eegdl.live.sources.base import Chunk, Layout, Stated
from eegdl.live.sources.counter import PacketCounter
from eegdl.live.sources.opening import SourceRequest
from eegdl.live.timeline import Timeline
from eegdl.online.decoder import OnlineOptions
from eegdl.online.faults import Fault
from tests.builders import ROOT
from tests.live.boards import PACKETS, TICK, Delivery, Played, delivery, noise, plug_in, simulate_time

pytest.importorskip("brainflow")
pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")

CHANNELS = ["Fp1", "C3", "Cz", "C4"]
# Each board's rate, and the number of its electrodes.
BOARDS = {
    "cyton": (250, 8),
    "cyton-daisy": (125, 16),
    "ganglion": (200, 4),
    "muse-2": (256, 4),
    "crown": (256, 8),
    "freeeeg32": (512, 32),
}
SECONDS = 16
WINDOW, STEP = 2.0, 0.5
SESSION = CuedSession(("left", "right"), (0.5, 3.5), "cyton", False)


def constant(packets):
    return 0 * packets


def nonsense(packets):
    return np.random.default_rng(0).integers(0, 256, len(packets))


INTACT = {
    "cyton in bursts": ("cyton", {"burst": 120}),
    "daisy in bursts": ("cyton-daisy", {"burst": 60}),
    "bursts of two seconds": ("cyton", {"burst": 500}),
    "ganglion": ("ganglion", {}),
    "muse": ("muse-2", {}),
    "crown, at 250 Hz": ("crown", {"burst": 16, "pace": 256 / 250}),
    "unknown wrap": ("freeeeg32", {"burst": 16}),
    "jitter": ("cyton", {"burst": 120, "jitter": 0.06}),
    "jitter without a counter": ("cyton", {"burst": 120, "jitter": 0.04, "counter": constant}),
    "slow clock": ("cyton", {"burst": 120, "pace": 1.005}),
    "fast clock": ("muse-2", {"pace": 0.995}),
    "nonsense counter": ("cyton", {"burst": 120, "counter": nonsense}),
    "garbled number": ("cyton", {"burst": 120, "counter": lambda k: np.where(k == 1500, 77, k % 256)}),
    "counter set anew": ("muse-2", {"counter": lambda k: np.where(k < 150, k + 900, k)}),
}
# Each loses one span of seconds.
LOSSY = {
    "in a burst": ("cyton", (7.0, 7.3), {"burst": 120}),
    "at the wrap": ("cyton", (7.1, 7.3), {"burst": 120}),
    "a whole wrap": ("cyton", (7.0, 8.024), {"burst": 120}),
    "several wraps": ("cyton", (7.0, 10.5), {"burst": 120}),
    "daisy": ("cyton-daisy", (7.0, 8.4), {"burst": 60}),
    "ganglion": ("ganglion", (6.9, 8.2), {}),
    "muse": ("muse-2", (6.0, 7.0), {}),
    "muse without a counter": ("muse-2", (7.0, 8.0), {"counter": constant}),
    "crown": ("crown", (7.0, 8.5), {"burst": 16}),
    "unknown wrap": ("freeeeg32", (7.0, 7.3), {"burst": 16}),
    "constant counter": ("cyton", (7.0, 7.3), {"burst": 120, "counter": constant}),
    "counter of received samples": ("cyton", (7.0, 7.3), {"burst": 120, "counter": lambda k: np.arange(len(k)) % 256}),
    "nonsense counter": ("cyton", (7.0, 8.0), {"burst": 120, "counter": nonsense}),
}


@functools.cache
def predictor():
    return open_predictor(ROOT / "tests" / "fixtures" / "format-2" / "runs" / "self-paced")


def sent_by(board, **options):
    return delivery(board, BOARDS[board][0], **options)


def request_for(board):
    others = [f"E{k}" for k in range(BOARDS[board][1] - len(CHANNELS))]
    return SourceRequest(f"brainflow:{board}", Stated(CHANNELS + others))


def streamed(monkeypatch, board, sent, options=None, seconds=SECONDS):
    """Return the decisions, and when each came."""
    plug_in(monkeypatch, sent)
    listening = listen(predictor(), request_for(board), options or OnlineOptions(STEP), seconds=seconds)
    decisions, times = zip(*((decision, CLOCK.now()) for decision in listening), strict=True)
    return decisions, np.array(times)


def recorded(monkeypatch, board, sent):
    """Record two trials. Return the file, its microvolts, those measured at the same slots, and the cues' times."""
    opened = plug_in(monkeypatch, sent)
    source = request_for(board).open(lambda layout: None, (), has_cues=True)
    cue_times = []
    source.follow = lambda cue, onset, seconds: cue_times.append(onset)
    timing = Timing(rest=8, cross=0.5, imagery=1.5, feedback_delay=1, pause=(0.1, 0.2))
    protocol = Protocol(("left", "right"), [["left", "right"]], timing, timing.window(None))
    (file,) = record_at_once(protocol, source, Unseen(CLOCK), Path("data"), None).files
    raw = mne.io.read_raw(file, verbose="error")
    microvolts = 1e6 * raw.get_data(reject_by_annotation=None)[:4]
    measured = opened[0].eeg[:4]
    first = np.abs(measured - microvolts[:, :1]).sum(0).argmin()
    return raw, microvolts, measured[:, first : first + raw.n_times], np.array(cue_times) - first / raw.info["sfreq"]


def onsets(raw, *texts):
    return raw.annotations.onset[np.isin(raw.annotations.description, texts)]


def gaps_of(raw):
    is_gap = raw.annotations.description == "BAD_ACQ_SKIP"
    return raw.annotations.duration[is_gap]


@pytest.mark.parametrize("case", INTACT)
def test_an_intact_stream_gets_every_decision_as_soon_as_its_samples_are_there(monkeypatch, case):
    board, options = INTACT[case]
    sent = sent_by(board, **options)
    decisions, times = streamed(monkeypatch, board, sent)
    assert not [decision.fault for decision in decisions if decision.code or decision.skipped]
    ends = np.array([decision.end for decision in decisions])
    np.testing.assert_allclose(ends, WINDOW + STEP * np.arange(len(ends)), atol=0.13)
    assert ends[-1] > SECONDS - 2.5
    if case != "jitter without a counter":  # there, a late burst waits for the next
        last_samples = np.round(ends * BOARDS[board][0]).astype(int) - 1
        assert np.all(times - sent.arrivals[last_samples] <= TICK + 1e-6)


@pytest.mark.parametrize("case", INTACT)
def test_an_intact_stream_is_recorded_whole_and_its_cues_find_their_samples(monkeypatch, case):
    board, options = INTACT[case]
    raw, microvolts, measured, cue_times = recorded(monkeypatch, board, sent_by(board, **options))
    np.testing.assert_allclose(microvolts, measured, atol=1e-3)
    pace = options.get("pace", 1.0)
    tolerance = 0.02 + options.get("jitter", 0) + 4 * abs(pace - 1)
    np.testing.assert_allclose(pace * onsets(raw, "left", "right"), cue_times, atol=tolerance)


@pytest.mark.parametrize("case", LOSSY)
def test_no_window_spans_a_loss_and_every_step_has_a_decision(monkeypatch, case):
    board, (start, stop), options = LOSSY[case]
    decisions, _ = streamed(monkeypatch, board, sent_by(board, lost=[(start, stop)], **options))
    steps = np.diff([decision.end for decision in decisions])
    np.testing.assert_allclose(steps, steps[0])
    for decision in decisions:
        if decision.end > start + 0.03 and decision.onset < stop - 0.03:
            assert (decision.code, decision.is_from_signal, decision.label) == (Fault.LOST, False, "none")
        elif decision.end < start - 0.5 or decision.onset > stop + 0.5:
            assert not decision.code
    assert not decisions[-1].code


@pytest.mark.parametrize("case", LOSSY)
def test_a_loss_is_recorded_as_a_gap_in_its_place(monkeypatch, case):
    board, (start, stop), options = LOSSY[case]
    raw, microvolts, measured, cue_times = recorded(monkeypatch, board, sent_by(board, lost=[(start, stop)], **options))
    (gap,) = gaps_of(raw)
    assert stop - start - 0.05 < gap < stop - start + 0.5
    is_exact = "counter" not in options
    n_before = round(onsets(raw, "BAD_ACQ_SKIP")[0] * raw.info["sfreq"]) - 1
    n_to_the_end = n_before + round(gap * raw.info["sfreq"]) + 2
    np.testing.assert_allclose(microvolts[:, :n_before], measured[:, :n_before], atol=1e-3)
    if is_exact:
        np.testing.assert_allclose(microvolts[:, n_to_the_end:], measured[:, n_to_the_end:], atol=1e-3)
    np.testing.assert_allclose(onsets(raw, "left", "right"), cue_times, atol=0.03)


def test_a_few_lost_packets_are_bridged_and_many_are_not(monkeypatch):
    with monkeypatch.context() as patch:
        few, _ = streamed(patch, "cyton", sent_by("cyton", burst=120, loss=0.02))
    many, _ = streamed(monkeypatch, "muse-2", sent_by("muse-2", loss=0.3))
    assert {decision.code for decision in few} == {Fault.NONE}
    assert {decision.code for decision in many} == {Fault.LOST}


def test_many_small_losses_are_recorded_as_gaps(monkeypatch):
    raw, *_ = recorded(monkeypatch, "cyton", sent_by("cyton", burst=120, lost=[(t, t + 0.08) for t in np.r_[5:8:0.2]]))
    assert gaps_of(raw).sum() > 0.8


@pytest.mark.parametrize("counter", [None, constant])
@pytest.mark.parametrize("burst", [1, 120])
@pytest.mark.parametrize("pace", [0.5, 0.8, 1.25, 2])
def test_a_wrong_rate_is_named(monkeypatch, pace, burst, counter):
    sent = sent_by("cyton", burst=burst, pace=pace, counter=counter)
    decisions, _ = streamed(monkeypatch, "cyton", sent, seconds=8 * pace)
    assert all(decision.code for decision in decisions if decision.end > 2.6)
    assert (decisions[-1].code, decisions[-1].is_from_signal) == (Fault.CLOCK, True)
    assert "not the stated 250 Hz" in decisions[-1].fault


def test_a_dead_headset_is_told_within_a_second_and_at_every_step(monkeypatch):
    options = OnlineOptions.for_commands(predictor().info)
    decisions, times = streamed(monkeypatch, "ganglion", sent_by("ganglion", lost=[(5, 11)]), options)
    np.testing.assert_allclose(np.diff([decision.end for decision in decisions]), options.step)
    assert np.diff(times).max() < 1.1
    lost = [decision for decision in decisions if not decision.is_from_signal]
    assert {decision.fault for decision in lost} >= {"the stream has stalled", "waiting for a whole window after a gap"}
    for decision in lost:
        assert np.isnan(decision.evidence).all() and len(decision.evidence) == 2
        assert (decision.threshold, decision.command) == (decisions[0].threshold, None)
        assert np.ptp(decision.probabilities) == 0
    assert np.isfinite(decisions[-1].evidence).all()


def test_a_headset_that_is_silent_from_the_start_is_told_too(monkeypatch):
    sent = sent_by("ganglion")
    late = Delivery(sent.numbers, sent.counter, sent.stamps + 6, sent.arrivals + 6)
    decisions, times = streamed(monkeypatch, "ganglion", late, seconds=10)
    np.testing.assert_allclose(np.diff([decision.end for decision in decisions]), STEP)
    assert times[0] < 3 and not decisions[0].is_from_signal and not decisions[-1].code


@pytest.mark.parametrize("held_up", [1.5, 4])
def test_a_backlog_that_comes_late_leaves_the_time_as_it_was(monkeypatch, held_up):
    simulate_time(monkeypatch)
    times = np.arange(1, 1501) / 100
    times[(times > 5) & (times < 5 + held_up)] = 5 + held_up
    source = Played(Layout(CHANNELS, 100, [1e-6] * 4), noise(4, len(times)), times)
    decisions = list(listen(predictor(), source, OnlineOptions(STEP), seconds=14.2))
    np.testing.assert_allclose([decision.end for decision in decisions], np.arange(WINDOW, 14.1, STEP))
    assert not decisions[-1].code


def test_the_command_prints_every_window_of_a_burst(monkeypatch, cli):
    plug_in(monkeypatch, sent_by("cyton", burst=120))
    eegdl.Decoder("tangent-space", sfreq=250, channels=["C3", "C4"]).fit(
        1e-6 * noise(20, 2, 500), ["left", "right"] * 10
    ).save("model.eegdl")
    flags = "--source", "brainflow:cyton", "--step", 0.1, "--duration", 5, "--publish", ""
    lines = cli("stream", "model.eegdl", *flags).out.splitlines()
    assert len(lines) == 29
    assert {line.split()[2] for line in lines} <= {"left", "right"}


def test_a_slow_consumer_skips_to_the_newest_window(monkeypatch):
    plug_in(monkeypatch, sent_by("ganglion"))
    listening = listen(predictor(), request_for("ganglion"), OnlineOptions(STEP), seconds=10)
    next(listening)
    CLOCK.sleep(3)
    assert next(listening).skipped == 5


@pytest.mark.parametrize(("board", "other_info"), [("ganglion", "fw:auto"), ("cyton", "")])
def test_a_ganglions_firmware_is_asked_for(monkeypatch, board, other_info):
    opened = plug_in(monkeypatch, sent_by(board, seconds=1))
    request_for(board).open(lambda layout: None, (), has_cues=True)
    assert opened[0].parameters.other_info == other_info


@given(
    board=st.sampled_from(["cyton", "cyton-daisy", "ganglion", "muse-2"]),
    packets_in_a_burst=st.integers(4, 10),
    losses=st.lists(st.tuples(st.floats(0, 1), st.floats(0, 4)), min_size=2, max_size=2),
    seed=st.integers(0, 9),
)
def test_with_a_counter_each_sample_keeps_its_own_slot(board, packets_in_a_burst, losses, seed):
    rate = BOARDS[board][0]
    lost = [(at + delay, at + delay + seconds) for at, (delay, seconds) in zip((3, 11), losses, strict=True)]
    sent = sent_by(board, seconds=20, burst=12 * packets_in_a_burst, lost=lost, seed=seed)
    counter = PacketCounter({"ganglion": 100, "muse-2": 65536}.get(board, 256))
    layout, timeline, pieces = Layout(["C3"], rate, [1.0]), Timeline(1, rate), []
    for arrival in np.unique(sent.arrivals):
        now = sent.arrivals == arrival
        n_lost = counter.count_lost(sent.counter[now])
        samples = sent.numbers[None, now].astype(float)
        timeline.add(Chunk(samples, sent.stamps[now], n_lost, layout, arrival, counter.samples_in_wrap))
        pieces += timeline.place(arrival)
    for piece in pieces:
        np.testing.assert_allclose(piece.samples[0], piece.first + np.arange(piece.samples.shape[1]))
    assert timeline.n_slots == sent.numbers[-1] + 1


@pytest.mark.parametrize("board", PACKETS)
def test_a_counter_of_unknown_wrap_counts_packets_across_it(board):
    size, number_of = PACKETS[board]
    wrap = 1 + np.flatnonzero(np.diff(number_of(np.arange(70_000))) < 0)[:2].max()
    if board == "muse-2":
        wrap = 300  # its wrap takes most of an hour
    packets = np.delete(np.arange(wrap + 50), [wrap - 1, wrap, wrap + 1]).repeat(size)
    counter = PacketCounter()
    n_lost = np.concatenate([counter.count_lost(part) for part in np.array_split(number_of(packets), 37)])
    assert n_lost.sum() == n_lost[(wrap - 1) * size] == 3 * size


def test_a_stated_wrap_that_the_counter_does_not_keep_is_given_up():
    counter = PacketCounter(256)
    n_lost = np.concatenate([counter.count_lost(part % 100) for part in np.array_split(np.arange(1000), 50)])
    assert not n_lost[101:].any()
    assert counter.samples_in_wrap == 0


@pytest.mark.parametrize("name", ["brainflow/left", "brainflow/right", "openbci/left", "openbci/right"])
def test_a_real_cytons_bursts_lose_nothing(monkeypatch, real, name):
    """Each file begins with what the driver had buffered, and a jump of the counter. After that it is whole."""
    (file,) = (real / "formats" / name).iterdir()
    is_brainflows = file.suffix == ".csv"
    table = np.loadtxt(file) if is_brainflows else np.loadtxt(file, delimiter=",", skiprows=5, usecols=range(23))
    counter, stamps = table[:, 0], table[:, 22] - table[0, 22] + 0.01
    sent = Delivery(np.arange(len(table)), counter, stamps, stamps)
    n_whole = len(table) - 1 - np.flatnonzero(np.diff(counter) % 256 != 1)[-1]

    with monkeypatch.context() as patch:
        decisions, _ = streamed(patch, "cyton", sent, seconds=stamps[-1] + 0.1)
    codes = [decision.code for decision in decisions]
    assert set(codes[codes.index(Fault.NONE) :]) == {Fault.NONE}
    assert codes.count(Fault.NONE) >= (n_whole / 250 - WINDOW) // STEP

    opened = plug_in(monkeypatch, sent)
    recorder = Recorder(request_for("cyton").open(lambda layout: None, (), True), SESSION, None, CLOCK, None)
    while CLOCK.now() < stamps[-1] + 0.1:
        recorder.poll()
        CLOCK.sleep(TICK)
    np.testing.assert_allclose(1e6 * recorder.recent.last(n_whole), opened[0].eeg[:, -n_whole:], atol=1e-3)
    last_of_a_burst = np.flatnonzero(np.diff(stamps) > 0.1)[-1]  # a file may end within the one after it
    its_slot = recorder.recent.end - len(table) + last_of_a_burst
    assert abs(recorder.timeline.slot_at(stamps[last_of_a_burst]) - its_slot) < 0.025 * 250
    assert not recorder.remarks()
