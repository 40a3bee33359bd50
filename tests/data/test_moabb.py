"""`moabb:NAME`, on MOABB's own fake data set, which downloads nothing."""

import weakref

import numpy as np
import pytest

import eegdl
from eegdl import EegdlError
from eegdl.data.memory.large_arrays import is_on_disk
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from tests.builders import with_pauses

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def hands(monkeypatch, tmp_path):
    """The data set `moabb:Hands`. It notes how many earlier runs are in memory as each subject is loaded."""
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    fake = pytest.importorskip("moabb.datasets.fake")
    arrays = []

    class Hands(fake.FakeDataset):
        n_held = []  # noqa: RUF012

        def __init__(self):
            events = ("left_hand", "right_hand", "feet")
            super().__init__(events, n_sessions=1, n_subjects=4, seed=0, duration=60, n_events=12)
            self.subject_list = [1, 2, 4]

        def _get_single_subject_data(self, subject):
            self.n_held.append(sum(array() is not None for array in arrays))
            sessions = super()._get_single_subject_data(subject)
            arrays.extend(weakref.ref(raw._data) for raw in sessions["0"].values())
            return sessions

    monkeypatch.setattr(fake, "Hands", Hands, raising=False)
    return Hands


def test_one_subject_is_in_memory_at_a_time(hands, monkeypatch):
    monkeypatch.setattr("eegdl.data.memory.large_arrays.MEMORY_BYTES", 0)
    monkeypatch.setattr("eegdl.data.memory.large_arrays._FILE_BYTES", 1 << 20)
    recordings = open_recordings("moabb:Hands", ReadOptions())
    assert hands.n_held == [0, 0, 0]
    assert [recording.subject for recording in recordings] == ["1", "1", "2", "2", "4", "4"]
    assert all(is_on_disk(each.source.data) and each.source.data.dtype == np.float32 for each in recordings)


def test_the_trials_are_those_of_moabbs_runs(hands, monkeypatch):
    monkeypatch.setattr("eegdl.data.recording._READ_AHEAD_VALUES", 1001)
    raw = hands().get_data([2])[2]["0"]["0"]
    expected = eegdl.read(raw, window=(0.5, 3))
    trials = eegdl.read("moabb:Hands:2,2")
    assert len(trials) == 2 * len(expected) and trials.labels[:12].tolist() == expected.labels.tolist()
    np.testing.assert_array_equal(trials.data[:12], expected.data)


def test_left_and_right_find_the_hands(hands):
    trials = eegdl.read("moabb:Hands:1", classes="right,left")
    assert trials.classes == ("right", "left") and len(trials) == 16
    assert eegdl.read("moabb:Hands:1", classes="left_hand,feet").classes == ("left_hand", "feet")


@pytest.mark.parametrize(
    ("markers", "n_left"), [(("Left Hand", "right_hand"), 6), (("left", "left_hand"), 6), (("left_foot", "right"), 0)]
)
def test_left_finds_only_the_hand_and_only_where_no_marker_is_called_left(markers, n_left):
    assert np.sum(eegdl.read(with_pauses(0, markers), classes="left,right").labels == "left") == n_left


@pytest.mark.parametrize(
    ("subjects", "words"),
    [
        ("0", "has no subject 0. Its subjects are 1-2,4"),
        ("1-6", "has no subject 3,5-6"),
        ("1000", "has no subject 1000"),
        ("2-1", "run backwards"),
        ("one", "give subjects as numbers"),
    ],
)
def test_a_wrong_subject_is_named_before_any_is_read(hands, subjects, words):
    with pytest.raises(EegdlError, match=words):
        eegdl.read(f"moabb:Hands:{subjects}")
    assert hands.n_held == []


@pytest.mark.parametrize(("raised", "words"), [(ConnectionError, "the network"), (MemoryError, "Out of memory")])
def test_lack_of_memory_is_not_blamed_on_the_network(hands, monkeypatch, raised, words):
    def fail(self, subject):
        raise raised

    monkeypatch.setattr(hands, "_get_single_subject_data", fail)
    with pytest.raises(EegdlError, match=words):
        eegdl.read("moabb:Hands")
