"""The LSL streams of a Unicorn and of an Emotiv, on loopback: which channels are electrodes, and what was lost."""

import contextlib
import uuid

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError, EegdlWarning
from eegdl.data.electrodes.channels import match_channels
from eegdl.live.run_files import eeg_rows
from eegdl.live.sources.base import Chunk, Layout, Stated
from eegdl.live.sources.opening import SourceRequest
from eegdl.live.sources.status_channels import StatusChannels
from tests.builders import wait_for

lsl = pytest.importorskip("mne_lsl.lsl")

UNICORN = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
EMOTIV = ["Timestamp", "Counter", "Interpolate", "AF3", "T7", "Pz", "T8", "AF4", "HardwareMarker", "Markers"]


@contextlib.contextmanager
def opened(kind, n_channels, rate, names=None, channels=None, wanted=()):
    """Yield an outlet, and the source that reads it. channels: as by `--channels`. wanted: a model's."""
    info = lsl.StreamInfo(uuid.uuid4().hex, kind, n_channels, rate, "float32", uuid.uuid4().hex)
    if names:
        info.set_channel_names(names)
    outlet = lsl.StreamOutlet(info)
    request = SourceRequest(info.name, Stated(channels), wait=30)
    source = request.open(lambda layout: match_channels(wanted, layout.channels), (), has_cues=True)
    with contextlib.closing(source):
        yield outlet, source


def electrodes(source):
    return [source.layout.channels[row] for row in eeg_rows(source.layout)]


def losses_in(outlet, source, samples, n_expected):
    """Send (channels, samples), and return the number of lost samples before each that has any."""
    n_lost = []

    def has_all():
        if chunk := source.pull():
            n_lost.extend(chunk.n_lost.tolist())
        return len(n_lost) >= n_expected

    assert outlet.wait_for_consumers(30)
    outlet.push_chunk(np.ascontiguousarray(samples.T, np.float32))
    wait_for(has_all, 30)
    return {index: count for index, count in enumerate(n_lost) if count}


def test_a_unicorns_first_eight_channels_are_its_electrodes_and_its_counter_shows_a_loss():
    samples = np.ones((17, 100))
    samples[15] = np.delete(np.arange(103), [50, 51, 52])
    with pytest.warns(EegdlWarning, match="looks like a Unicorn's"), opened("Data", 17, 250) as (outlet, source):
        assert electrodes(source) == UNICORN
        assert source.layout.scales[:8] == [1e-6] * 8
        assert losses_in(outlet, source, samples, 100) == {50: 3}


@pytest.mark.parametrize("n_names", [8, 17])
def test_channels_names_a_unicorns_electrodes_or_all_of_its_channels(n_names):
    names = [*UNICORN[::-1], *(f"AUX{k}" for k in range(9))]
    with opened("Data", 17, 250, channels=names[:n_names]) as (_, source):
        assert electrodes(source) == UNICORN[::-1]


@pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")
def test_a_model_that_knows_a_unicorns_channels_by_number_finds_them():
    with opened("Data", 17, 250, wanted=["EEG1", "EEG8"]) as (_, source):
        assert source.layout.channels[:2] == ["EEG1", "EEG2"]


def test_another_stream_of_17_channels_is_no_unicorn():
    with opened("EEG", 17, 250) as (_, source):
        assert len(electrodes(source)) == 17


def test_an_emotivs_flags_are_no_electrodes_and_what_it_interpolated_is_lost():
    samples = np.zeros((len(EMOTIV), 200))
    samples[1] = np.arange(200) % 128
    samples[2, 60:90] = 1
    with opened("EEG", len(EMOTIV), 128, EMOTIV) as (outlet, source):
        assert electrodes(source) == EMOTIV[3:8]
        assert losses_in(outlet, source, samples, 170) == {60: 30}


def test_a_wrong_number_of_names_is_refused_with_both_right_ones():
    with pytest.raises(EegdlError, match=r"10 channels, but 2 names.*its 5 electrodes"):
        Stated(["C3", "C4"]).layout("emotiv", EMOTIV, 128, [None] * 10)


@given(st.lists(st.booleans(), max_size=40), st.integers(1, 10))
def test_measured_samples_keep_their_places_among_interpolated_ones(flags, chunk_size):
    samples = np.array([[0, *flags], range(len(flags) + 1)], float)
    layout = Layout(["Interpolate", "C3"], 128, [None, None])
    status = StatusChannels(layout.channels)
    parts = np.split(samples, range(chunk_size, samples.shape[1], chunk_size), axis=1)
    chunks = list(filter(None, (status.with_losses(Chunk.whole(part, part[1], layout, 0.0)) for part in parts)))
    slots = np.cumsum(1 + np.concatenate([chunk.n_lost for chunk in chunks])) - 1
    np.testing.assert_array_equal(slots, np.flatnonzero(samples[0] == 0))
    np.testing.assert_array_equal(slots, np.concatenate([chunk.samples[1] for chunk in chunks]))
