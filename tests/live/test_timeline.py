"""Stamps that come late are no loss, and a loss keeps its place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl.live.recent import RecentSignal
from eegdl.live.sources.base import Chunk, Layout
from eegdl.live.sources.counter import PacketCounter
from eegdl.live.timeline import Piece, Timeline

RATE = 250
LAYOUT = Layout(["C3"], RATE, [1.0])


def placed(numbers, stamps, arrivals, n_lost=None):
    """Each sample's value is its number. Return the value in each slot, and the timeline."""
    timeline, recent = Timeline(1, RATE), RecentSignal(1, 100 * RATE)
    n_lost = np.zeros(len(numbers), int) if n_lost is None else n_lost
    for arrival in np.unique(arrivals):
        now = arrivals == arrival
        timeline.add(Chunk(numbers[None, now].astype(float), stamps[now], n_lost[now], LAYOUT, arrival))
        for piece in timeline.place(arrival):
            recent.add(piece)
    for piece in timeline.place(np.inf):
        recent.add(piece)
    return recent.last(100 * RATE)[0], timeline


def in_bursts(times, size, seed=0):
    """Each burst arrives up to 20 ms after its last sample."""
    lasts = np.minimum(np.arange(len(times)) // size * size + size - 1, len(times) - 1)
    return np.maximum.accumulate((times + np.random.default_rng(seed).uniform(0, 0.02, len(times)))[lasts])


@given(size=st.integers(6, 125), drift=st.floats(-0.005, 0.005), by_host=st.booleans(), seed=st.integers(0, 9))
def test_bursts_and_drift_lose_nothing_and_a_cue_finds_its_sample(size, drift, by_host, seed):
    numbers = np.arange(30 * RATE)
    times = 100 + numbers / RATE * (1 + drift)
    arrivals = in_bursts(times, size, seed)
    values, timeline = placed(numbers, arrivals if by_host else times, arrivals)
    np.testing.assert_array_equal(values, numbers)
    assert abs(timeline.slot_at(times[-1]) - numbers[-1]) < 0.025 * RATE


@pytest.mark.parametrize("by_host", [False, True])
def test_a_late_backlog_is_no_gap(by_host):
    numbers = np.arange(10 * RATE)
    times = numbers / RATE
    arrivals = in_bursts(times, 10)
    arrivals[750:1500] = arrivals[1499] + np.repeat(np.arange(-5, 0), 150) * 0.001
    values, timeline = placed(numbers, arrivals if by_host else times, arrivals)
    assert not timeline.is_timed_by_arrival
    np.testing.assert_array_equal(values, numbers)


@given(first=st.integers(50, 150), n_lost=st.integers(15, 2000))
def test_a_loss_keeps_its_slots_and_only_a_short_one_is_bridged(first, n_lost):
    every = np.arange(20 * RATE)
    is_lost = (every >= 10 * first) & (every < 10 * first + n_lost)
    numbers = every[~is_lost]
    values, timeline = placed(numbers, numbers / RATE, in_bursts(numbers / RATE, 10))
    is_gap = is_lost & (n_lost > 0.1 * RATE)
    np.testing.assert_allclose(values, np.where(is_gap, np.nan, every))
    assert (timeline.n_in_gaps, timeline.n_bridged) == (is_gap.sum(), n_lost - is_gap.sum())


@pytest.mark.parametrize("step", [1, 2])
def test_a_packet_counter_shows_losses_that_stamps_cannot(step):
    numbers = np.delete(np.arange(1000), [300, 601, 602])
    counter = PacketCounter()
    n_lost = np.concatenate([counter.count_lost(part * step % 256) for part in np.array_split(numbers, 50)])
    arrivals = in_bursts(numbers / RATE, 30)
    values, timeline = placed(numbers, arrivals, arrivals, n_lost)
    np.testing.assert_allclose(values, np.arange(1000))
    assert timeline.n_bridged == 3


def test_a_counter_of_packets_with_several_samples_is_not_taken_for_losses():
    counter = PacketCounter()
    assert not any(counter.count_lost(part // 12 * 5).any() for part in np.array_split(np.arange(1200), 40))


WRONG_STAMPS = {
    "Unix time": lambda t: t + 1.7e9,
    "from its start": lambda t: t - 500,
    "in the future": lambda t: t + 0.8,
    "set forward": lambda t: t + 60 * (t > 4.01),
    "set forward a little": lambda t: t + 0.4 * (t > 4.01),
    "set back": lambda t: t - 60 * (t > 4.01),
    "set back a little": lambda t: t - 0.2 * (t > 4.01),
    "falling behind": lambda t: 0.97 * t,
    "constant": lambda t: 0 * t,
    "whole seconds": np.floor,
    "one too early": lambda t: t - 0.4 * (t == 4),
    "none": lambda t: np.nan * t,
}


@pytest.mark.parametrize("kind", WRONG_STAMPS)
def test_samples_whose_stamps_do_not_keep_time_are_timed_by_arrival(kind):
    numbers = np.arange(10 * RATE)
    times = numbers / RATE
    values, timeline = placed(numbers, WRONG_STAMPS[kind](times), in_bursts(times, 10))
    np.testing.assert_array_equal(values, numbers)
    assert abs(timeline.slot_at(times[-1]) - numbers[-1]) < 0.025 * RATE
    assert timeline.is_timed_by_arrival


def test_stamps_that_only_count_samples_hide_no_silence():
    numbers = np.delete(np.arange(10 * RATE), slice(1000, 1250))
    values, timeline = placed(numbers, np.arange(len(numbers)) / RATE, in_bursts(numbers / RATE, 10))
    assert timeline.is_timed_by_arrival
    assert np.isnan(values[1000:1245]).all()
    assert abs(len(values) - 10 * RATE) < 0.025 * RATE


def test_a_slow_link_moves_no_cue_if_the_stamps_are_true():
    times = np.arange(10 * RATE) / RATE
    _, timeline = placed(np.arange(len(times)), times, in_bursts(times, 10) + 0.4)
    assert timeline.slot_at(9.0) == 9 * RATE


def test_the_ring_forgets_what_is_old_and_what_a_gap_passed_over():
    recent = RecentSignal(1, 10)
    recent.add(Piece(0, np.arange(25.0)[None]))
    recent.add(Piece(28, np.array([[28.0]])))
    expected = [np.nan, 19, 20, 21, 22, 23, 24, np.nan, np.nan, np.nan, 28, np.nan]
    np.testing.assert_array_equal(recent.between(18, 30)[0], expected)


@pytest.mark.parametrize("burst", [10, 120])
@pytest.mark.parametrize("every", [100, 1000])
def test_garbled_packet_numbers_are_no_loss_and_no_wrong_rate(burst, every):
    numbers = np.arange(40 * RATE)
    counted = np.where((numbers % every == 50) & (numbers > 10 * RATE), 7, numbers % 256)
    arrivals = in_bursts(numbers / RATE, burst)
    _, timeline = placed(numbers, arrivals, arrivals, PacketCounter(256).count_lost(counted))
    assert (timeline.wrong_rate, timeline.lasting_wrong_rate, timeline.n_in_gaps) == (None, None, 0)
