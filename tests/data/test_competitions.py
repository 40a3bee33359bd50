"""The competitions' layouts, on files built here: the originals cannot be shipped."""

import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import eegdl
from eegdl import EegdlError, EegdlWarning
from eegdl.data.opening.known_sets import identify
from eegdl.data.recording import from_continuous
from tests.builders import ROOT, metrics, read_csv, write_gdf

RNG = np.random.default_rng(0)


def gdf(name, names, cues, extra=()):
    signal = 10 * RNG.standard_normal((len(names), 250 * (6 * len(cues) + 2)))
    events = sorted([*((6 * i + t, code) for i, cue in enumerate(cues) for t, code in ((0, 768), (2, cue))), *extra])
    return write_gdf(Path(name), signal, names, 250, events), signal


def test_2a_gets_its_names_and_loses_rejected_trials():
    path, signal = gdf(
        "A03T.gdf",
        ["EEG-Fz", *["EEG"] * 21, "EOG-left", "EOG-central", "EOG-right"],
        [769, 770, 771, 772, 769],
        [(6, 1023)],
    )
    with pytest.warns(EegdlWarning, match="1 marked as rejected"):
        trials = eegdl.read(path)
    assert trials.labels.tolist() == ["left", "feet", "tongue", "left"] and (
        trials.origin.subject[0],
        trials.origin.session[0],
    ) == ("A03", "1")
    assert len(trials.channels) == 22 and trials.channels[7] == "C3" and trials.window == (0.5, 4)
    np.testing.assert_allclose(trials.data[0] * 1e6, signal[:22, 625:1500], atol=1e-3)
    assert len(eegdl.read(path, keep_rejected=True)) == 5


def test_2a_evaluation_file_takes_the_official_labels(real):
    signal = 10 * RNG.standard_normal((25, 250 * 292))
    path = write_gdf(Path("A01E.gdf"), signal, ["EEG"] * 25, 250, [(i, 783) for i in range(288)])
    assert set(eegdl.read(path, window=(0, 1)).labels) == {""}
    trials = eegdl.read(path, labels=real / "formats" / "A01E.mat", window=(0, 1))
    assert trials.describe().startswith("288 trials (feet 72, left 72, right 72, tongue 72)")
    assert trials.labels[:4].tolist() == ["left", "right", "right", "left"]


def test_2b_folder_with_its_label_files():
    names = ["EEG:C3", "EEG:Cz", "EEG:C4", "EOG:ch01", "EOG:ch02", "EOG:ch03"]
    gdf("B0101T.gdf", names, [769, 770])
    gdf("B0104E.gdf", names, [783] * 3)
    savemat("B0104E.mat", {"classlabel": [[2], [2], [1]]})
    trials = eegdl.read(".")
    assert trials.labels.tolist() == ["left", "right", "right", "right", "left"] and trials.channels == (
        "C3",
        "Cz",
        "C4",
    )
    assert trials.origin.session.tolist() == list("11444")
    savemat("B0104E.mat", {"classlabel": [[2], [2]]})
    with pytest.raises(EegdlError, match="2 labels, but .* 3 cues"):
        eegdl.read(".")


def test_iiia_mixes_known_and_unknown_cues():
    path, _ = gdf("k3b.gdf", [f"# {i + 1}" for i in range(60)], [769, 783, 772, 783])
    Path("true_label_k3b.txt").write_text("1\n3\n4\n2\n")
    assert eegdl.read(path).labels.tolist() == ["left", "feet", "tongue", "right"]
    Path("true_label_k3b.txt").write_text("2\n3\n4\n2\n")
    with pytest.raises(EegdlError, match="contradicts"):
        eegdl.read(path)


def test_iva():
    counts = RNG.integers(-200, 200, (2000, 3)).astype(np.int16)
    mrk = {"pos": [101, 601, 1101], "y": [1, 2, np.nan], "className": np.array(["right", "foot"], object)}
    savemat(
        "data_set_IVa_aa.mat",
        {"cnt": counts, "mrk": mrk, "nfo": {"fs": 100, "clab": np.array(["C3", "Cz", "C4"], object)}},
    )
    trials = eegdl.read("data_set_IVa_aa.mat")
    assert trials.labels.tolist() == ["right", "foot", ""]
    np.testing.assert_allclose(trials.data[0], counts[150:450].T * 1e-7, rtol=1e-6)
    savemat("true_labels_aa.mat", {"true_y": [1, 2, 2], "test_idx": [3]})
    assert eegdl.read(".").labels.tolist() == ["right", "foot", "foot"]


def test_ii_iii():
    train, test = 0.1 * RNG.standard_normal((2, 1152, 3, 4))
    savemat("dataset_BCIcomp1.mat", {"x_train": train, "x_test": test, "y_train": [[1], [2], [2], [1]]})
    savemat("labels_data_set_iii.mat", {"y_test": [[2], [2], [1], [1]]})
    trials = eegdl.read("dataset_BCIcomp1.mat")
    assert "".join(label[0] for label in trials.labels) == "lrrlrrll" and trials.origin.session[-1] == "test"
    np.testing.assert_allclose(trials.data[5], test[448:1024, :, 1].T * 1e-4, rtol=1e-6)


@pytest.mark.parametrize(
    ("runs", "classes"), [((3, 4, 7, 8, 11, 12), ["left", "right"]), ((5, 6, 9, 10, 13, 14), ["hands", "feet"])]
)
def test_each_physionet_run_has_its_classes_and_real_movements_are_pointed_out(runs, classes):
    for run in runs:
        recording = from_continuous(Path(f"S001R{run:02}.edf"), np.zeros((1, 160)), 160.0, ["C3"])
        identify(recording)
        assert [recording.events["T1"], recording.events["T2"]] == classes
        assert any("real movements" in warning for warning in recording.warnings) == (run % 2 == 1)


@pytest.mark.filterwarnings("ignore")
def test_moabb_by_name(monkeypatch, tmp_path):
    pytest.importorskip("moabb")
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    trials = eegdl.read("moabb:FakeDataset:1-2")
    assert (
        set(trials.origin.subject) == {"1", "2"} and len(trials.classes) == 3 and trials.channels == ("C3", "Cz", "C4")
    )
    with pytest.raises(EegdlError, match="bnci2014_001"):
        eegdl.read("moabb:BNCI2014_01")


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_the_command_for_the_tables_of_an_et_al_runs_on_the_2a_layout(cli):
    for subject in (1, 2):
        gdf(f"A0{subject}T.gdf", ["EEG"] * 25, [769, 770, 771, 772] * 2)
    small = (
        "--folds 2 --set filterbank.bands=[[8,30]] --set filterbank.rate=62 --set csp.filters=1 --set training.epochs=1"
    )
    recipe = subprocess.check_output(["make", "-n", "-C", ROOT, "an-2023", "DATA=.", f"FLAGS={small}"], text=True)
    words = shlex.split(recipe[recipe.index("eegdl evaluate") :].replace("\\\n", "").splitlines()[0])[1:]
    assert words[words.index("--model") + 1].count(",") == 9
    words[words.index("--model") + 1] = "an-d-acsp,an-svm"
    cli(*words)
    assert {m["n_trials"] for m in metrics("runs/an-2023")["models"].values()} == {16}


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_the_commands_for_the_competitions_tables_run_on_their_layouts(cli):
    Path("true_labels").mkdir()
    files = {"A01T": 25, "A01E": 25} | {f"B010{session}{'TE'[session > 3]}": 6 for session in range(1, 6)}
    for name, n_channels in files.items():
        classes = np.resize([1, 2, 3, 4] if name[0] == "A" else [1, 2], 8)
        gdf(f"{name}.gdf", ["EEG"] * n_channels, 768 + classes if name[-1] == "T" else [783] * 8, extra=[(6, 1023)])
        savemat(f"true_labels/{name}.mat", {"classlabel": classes[:, None]})
    recipe = subprocess.check_output(["make", "-n", "-C", ROOT, "competitions", "DATA=."], text=True)
    assert recipe.count("default,eegnet,shallow-convnet,atcnet,tcformer") == 2
    Path("runs/2a").mkdir(parents=True)
    Path("runs/2b").mkdir()
    for line in recipe.replace(",shallow-convnet,atcnet,tcformer", " --set training.epochs=1").splitlines():
        if "bin/eegdl " in line:
            cli(*shlex.split(line)[1:])
    assert [fold["fold"] for run in ("2a", "2b") for fold in metrics(f"runs/{run}")["per_fold"]] == [
        "session 2",
        "session 4, 5",
    ]
    rows = [(row["data"], row["model"], row["n_trials"]) for row in read_csv("runs/competitions.csv")]
    assert rows[1:3] == [("BCI Competition IV 2a", "eegnet", "8"), ("BCI Competition IV 2b", "default", "16")]
