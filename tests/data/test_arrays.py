from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import eegdl
from eegdl import EegdlError, limits

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_any_axis_order(easy, order, name):
    content = {
        "EEG": easy.data[:20].transpose(order),
        "Labels": easy.labels[:20].astype(object if name == "a.mat" else str),
        "fs": 125,
    }
    savemat(name, content, do_compression=True) if name == "a.mat" else np.savez(name, **content)
    trials = eegdl.read(name)
    np.testing.assert_array_equal(trials.data, easy.data[:20])
    assert trials.labels.tolist() == easy.labels[:20].tolist() and trials.sfreq == 125


def test_doubtful_axes_are_asked_for(easy):
    np.savez("a.npz", x=easy.data[:11].transpose(1, 0, 2), y=np.eye(2)[easy.targets[:11]], sfreq=125)
    with pytest.raises(EegdlError, match="--axes"):
        eegdl.read("a.npz")
    np.testing.assert_array_equal(eegdl.read("a.npz", axes="channels,trials,samples").data, easy.data[:11])


def test_a_bare_array_with_a_label_file(easy):
    np.save("a.npy", easy.data[:20])
    Path("y.txt").write_text("label\n" + "\n".join(easy.labels[:20]))
    assert eegdl.read("a.npy", sfreq=125, labels="y.txt").labels.tolist() == easy.labels[:20].tolist()
    Path("a.npy").rename("X.npy")
    assert eegdl.read(".", sfreq=125).labels.tolist() == easy.labels[:20].tolist()


def test_channels_names_an_array_without_names_or_picks_from_it(easy):
    np.savez("a.npz", x=easy.data[:20, :2], y=easy.targets[:20], fs=125)
    assert eegdl.read("a.npz", channels=["C3", "C4"]).channels == ("C3", "C4")
    np.testing.assert_array_equal(eegdl.read("a.npz", channels=["EEG2", "EEG1"]).data, easy.data[:20, [1, 0]])


def test_a_continuous_array_with_a_label_for_each_sample(easy):
    np.savez("a.npz", data=np.concatenate(list(easy.data[:4]), 1).T, labels=np.repeat([0, 1], 750), fs=125)
    trials = eegdl.read("a.npz", window=(0, 3))
    np.testing.assert_array_equal(trials.data, easy.data[:4])
    assert trials.origin.block.tolist() == [0, 0, 1, 1]


def test_pickles_wild_headers_and_huge_archives_are_refused(easy, monkeypatch):
    np.save("a.npy", np.array([{}], object))
    with pytest.raises(EegdlError, match="pickled"):
        eegdl.read("a.npy")
    with Path("a.npy").open("wb") as handle:
        np.lib.format.write_array_header_1_0(handle, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(EegdlError, match="more than the file holds"):
        eegdl.read("a.npy")
    monkeypatch.setattr(limits, "ARRAY_BYTES", 100_000)
    np.savez_compressed("a.npz", x=np.zeros(100_000))
    savemat("a.mat", {"x": np.zeros(100_000)}, do_compression=True)
    for name in ("a.npz", "a.mat"):
        with pytest.raises(EegdlError, match="unpacks to"):
            eegdl.read(name)
