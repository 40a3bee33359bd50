"""Real files, as users bring them."""

import json

import numpy as np
import pytest

import eegdl
from eegdl import EegdlError

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize(
    ("name", "channels", "sfreq", "markers", "warning"),
    [
        ("graz_cues.gdf", 4, 256, {"769": 20, "770": 20}, "unit"),
        ("status_channel.bdf", 3, 500, {"1": 7, "2": 1, "4": 1}, None),
        ("stim_channel_raw.fif", 16, 125, {"1": 10, "2": 10, "3": 10}, None),
        ("csd-epo.fif", 16, 125, {"Right": 10, "Left": 10, "Idle": 9}, None),
        ("openbci_markers.xdf", 16, 125, {"1": 10, "2": 10, "3": 10}, "5 flat"),
        ("brainvision/test.vhdr", 26, 1000, {"Stimulus/S255": 5}, None),
        ("eeglab/eeglab_data.set", 30, 128, {"square": 80, "rt": 74}, None),
        ("bids", 63, 5000, {"start_experiment": 1, "show_stimulus": 1}, None),
        ("label_column.csv", 8, 231, {"Rest": 4, "Left": 4, "Right": 4}, "3 flat"),
        ("openbci/left", 8, 250, {"left": 1}, "5 railed"),
        ("brainflow/right", 8, 250, {"right": 1}, "5 railed"),
        ("openvibe.csv", 1, 512, {"33024": 11}, None),
    ],
)
def test_inspect(cli, real, name, channels, sfreq, markers, warning):
    (found,) = json.loads(cli("inspect", real / "formats" / name, "--json").out)
    assert (len(found["channels"]), found["sfreq"]) == (channels, sfreq) and markers.items() <= found["markers"].items()
    assert warning is None or warning in " ".join(found["warnings"])


def test_graz_cues_are_scaled_and_only_classes_count(cli, real):
    path = real / "formats" / "graz_cues.gdf"
    assert 3 < json.loads(cli("inspect", path, "--json").out)[0]["amplitude_uv"] < 5
    trials = eegdl.read(path)
    assert trials.describe().startswith("40 trials (left 20, right 20)") and 3e-6 < trials.data.std() < 6e-6


def test_an_unreadable_file_is_named_with_its_format(real):
    with pytest.raises(EegdlError, match=r"unreadable\.gdf as GDF"):
        eegdl.read(real / "formats" / "unreadable.gdf")


def test_markers_without_a_mapping_are_listed(real):
    path = real / "formats" / "openbci_markers.xdf"
    with pytest.raises(EegdlError, match=r"(?s)1111 x30.*--events 1=1,2=2,3=3"):
        eegdl.read(path)
    assert eegdl.read(path, events={"2": "left", "3": "right"}).shape == (20, 16, 375)


def test_a_matlab_array_with_samples_first(real):
    path = real / "formats" / "samples_channels_trials.mat"
    with pytest.raises(EegdlError, match="--sfreq"):
        eegdl.read(path)
    assert eegdl.read(path, sfreq=250).describe() == "120 trials (1 60, 2 60), 3 channels, 250 Hz, 0 to 4 s"


@pytest.mark.parametrize("name", ["openbci", "brainflow"])
def test_the_folder_is_the_label(real, name):
    assert eegdl.read(real / "formats" / name).labels.tolist() == ["left", "right"]


def test_windows_of_one_stretch_share_a_block(real):
    trials = eegdl.read(real / "formats" / "label_column.csv", sfreq=250, classes=["left", "right"])
    assert trials.sfreq == 250 and len(np.unique(trials.origin.block)) == 8 < len(trials)


def test_physionet_classes_follow_the_run(real):
    trials = eegdl.read(real / "physionet" / "S007")
    assert {run: set(trials.labels[trials.origin.run == run]) for run in ("04", "06")} == {
        "04": {"left", "right"},
        "06": {"hands", "feet"},
    }
    assert trials.shape == (90, 64, 480) and "C3" in trials.channels and "PhysioNet" in trials.notes[0]


def test_physionet_by_name_uses_the_local_copy(real, tmp_path, monkeypatch):
    folder = tmp_path / "MNE-eegbci-data" / "files" / "eegmmidb" / "1.0.0"
    folder.mkdir(parents=True)
    (folder / "S007").symlink_to(real / "physionet" / "S007")
    monkeypatch.setenv("MNE_DATASETS_EEGBCI_PATH", str(tmp_path))
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("tried to download"))
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: pytest.fail("tried to download"))
    assert len(eegdl.read("physionet:7")) == 45
