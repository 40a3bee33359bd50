import errno
import gc
import os

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlWarning, read, simulate
from eegdl.data.memory import large_arrays
from eegdl.data.memory.large_arrays import allocate, is_on_disk, release_pages
from eegdl.data.trials import shared
from tests.builders import with_origin

TRIALS = with_origin(simulate(12), subject=np.arange(12) % 3)
ROWS = st.lists(st.integers(0, 11), max_size=20).map(lambda rows: np.array(rows, int))
WITHIN = st.sampled_from([(), (2,), ([3, 1],), (slice(None), slice(5, 40)), ([0, 4], slice(33))])


@given(ROWS, WITHIN)
def test_shared_samples_are_indexed_as_an_array_is(rows, within):
    part, expected = shared(TRIALS)[rows], TRIALS[rows]
    np.testing.assert_array_equal(part.data[::2, *within], expected.data[::2, *within])
    np.testing.assert_array_equal(part.data[..., 3:9], expected.data[..., 3:9])
    np.testing.assert_array_equal(np.asarray(part.data), expected.data)
    assert part.fingerprint() == expected.fingerprint()


def test_arrays_past_the_budget_lie_on_disk_apart_and_keep_their_values(monkeypatch):
    gc.collect()
    monkeypatch.setattr(large_arrays, "_in_memory", type(large_arrays._in_memory)())
    monkeypatch.setattr(large_arrays, "MEMORY_BYTES", 10_000)
    arrays = [allocate((7, 143)) for _ in range(5)]
    for value, array in enumerate(arrays):
        array[:] = value
    release_pages()
    assert [is_on_disk(array) for array in arrays] == [False, False, True, True, True]
    assert [np.unique(array).tolist() for array in arrays] == [[0], [1], [2], [3], [4]]
    del arrays[0]
    assert not is_on_disk(allocate((7, 143)))


def test_a_full_disk_is_named_and_the_array_stays_in_memory(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    monkeypatch.setattr(large_arrays, "_files", type(large_arrays._files)())
    monkeypatch.setattr(large_arrays, "MEMORY_BYTES", 0)
    with pytest.warns(EegdlWarning, match="No space left.*EEGDL_CACHE"):
        assert not is_on_disk(allocate((10, 10)))


def test_files_that_are_read_whole_go_to_disk_and_give_the_same_trials(monkeypatch):
    from eegdl.data.opening.sources import open_recordings
    from eegdl.data.options import ReadOptions

    info = mne.create_info(list(TRIALS.channels), TRIALS.sfreq, "eeg")
    events = np.c_[1000 * np.arange(12), np.zeros(12, int), TRIALS.targets + 1]
    mne.EpochsArray(TRIALS.data, info, events, 0, {"left": 1, "right": 2}, verbose="error").save("a-epo.fif")
    expected = read("a-epo.fif")
    monkeypatch.setattr(large_arrays, "MEMORY_BYTES", 0)
    (recording,) = open_recordings("a-epo.fif", ReadOptions())
    trials = read("a-epo.fif")
    assert is_on_disk(recording.source.data) and is_on_disk(trials.data)
    np.testing.assert_array_equal(trials.data, expected.data)
