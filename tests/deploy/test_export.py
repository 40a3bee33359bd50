import json
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import eegdl
from eegdl import EegdlError
from eegdl.config.catalog import load_config
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.model_file import save_model
from eegdl.deploy import export as exporting
from eegdl.deploy.export import export_model
from eegdl.deploy.runtime import open_predictor
from tests.builders import QUICK, ROOT, probabilities


@pytest.fixture(scope="module")
def exported(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    for name in ("model.onnx", "model.pt2"):
        export_model(model, folder / name)
    return folder


@pytest.fixture(scope="module")
def linear(easy):
    return fit_model(load_config("csp-lda", settings={"notch": 50, "reference": "average"}), easy[:60])


def test_run_onnx_and_pt2_agree_on_real_recordings_in_every_mode(real):
    train, test = (eegdl.read(real / "physionet" / name) for name in ("S007/S007R04.edf", "S008/S008R12.edf"))
    model = fit_model(load_config(settings=QUICK), train)
    for path in (Path("m.onnx"), Path("m.pt2")):
        export_model(model, path)
        predictor = open_predictor(path)
        for align in ("none", "online", "session"):
            np.testing.assert_allclose(
                predictor.predict_proba(test, align), model.predict_proba(test, align), atol=1e-4
            )


def test_plain_runtimes_need_only_eeg(exported, model, easy):
    session, expected = onnxruntime.InferenceSession(exported / "model.onnx"), model.predict_proba(easy[:7], "none")
    described = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    assert [described[key] for key in ("channels", "sfreq", "window", "classes")] == [
        list(easy.channels),
        125,
        [0, 3],
        ["left", "right"],
    ]
    assert [i.name for i in session.get_inputs()] == ["eeg"]
    np.testing.assert_allclose(session.run(None, {"eeg": easy.data[:7]})[0], expected, atol=1e-4)
    program = torch.export.load(exported / "model.pt2").module()
    np.testing.assert_allclose(program(torch.tensor(easy.data[:7])).detach(), expected, atol=1e-4)
    assert str(ROOT).encode() not in (exported / "model.onnx").read_bytes() + (exported / "model.pt2").read_bytes()


def test_predicting_from_onnx_imports_neither_torch_nor_lightning(exported, runs):
    command = [sys.executable, "-X", "importtime", "-m", "eegdl", "predict", exported / "model.onnx", runs[3]]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (
        "onnxruntime.capi" in imported and not imported & {"torch", "lightning"} and len(done.stdout.splitlines()) == 21
    )


@pytest.mark.parametrize(
    "name", ["formula-net", "fbcsp", "an-lstm-cnn", "braindecode:EEGNet", "braindecode:FBCNet", "braindecode:ATCNet"]
)
def test_other_models_export(easy, name):
    settings = {"training.epochs": 1} | ({"network.options": {"n_windows": 2}} if "ATC" in name else {})
    model = fit_model(load_config(name, settings=settings), easy[:20])
    export_model(model, Path("m.onnx"))
    np.testing.assert_allclose(
        open_predictor(Path("m.onnx")).predict_proba(easy[70:]), model.predict_proba(easy[70:]), atol=1e-4
    )


def test_calibration_bakes_in_a_new_sessions_reference(cli, linear, runs):
    save_model(linear, Path("model.eegdl"))
    cli("export", "model.eegdl", "--out", "m.pt2", "--calibrate", runs[3])
    cli("predict", "m.pt2", runs[3], "--align", "none", "--out", "baked.csv")
    for align in ("session", "none"):
        cli("predict", "model.eegdl", runs[3], "--align", align, "--out", f"{align}.csv")
    assert np.abs(probabilities("baked.csv") - probabilities("session.csv")).max() < 1e-4
    assert np.abs(probabilities("baked.csv") - probabilities("none.csv")).max() > 1e-3


def test_an_export_that_differs_is_not_written(linear, monkeypatch):
    graph = exporting.FixedEnsemble
    other = replace(linear.info.reference, mean=linear.info.reference.mean + 0.3 * np.eye(11))
    monkeypatch.setattr(
        exporting, "FixedEnsemble", lambda model: graph(replace(model, info=replace(model.info, reference=other)))
    )
    with pytest.raises(EegdlError, match="differs from the model"):
        export_model(linear, Path("out/m.pt2"))
    assert not list(Path("out").iterdir())


def test_what_cannot_export_says_why(easy):
    with pytest.raises(EegdlError, match=r"svm.*not one linear map"):
        export_model(fit_model(load_config("an-svm"), easy[:20]), Path("m.onnx"))


def test_a_missing_extra_gives_its_install_line(linear, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(EegdlError, match=r"pip install -e \"\.\[onnx\]\""):
        export_model(linear, Path("m.onnx"))


def test_foreign_and_damaged_exports_are_refused(exported):
    with zipfile.ZipFile(exported / "model.pt2") as ours, zipfile.ZipFile("foreign.pt2", "w") as foreign:
        for name in ours.namelist():
            foreign.writestr(name, ours.read(name).replace(b'"use_pickle": false', b'"use_pickle": true'))
    with pytest.raises(EegdlError, match="pickle"):
        open_predictor(Path("foreign.pt2"))
    Path("cut.onnx").write_bytes((exported / "model.onnx").read_bytes()[:999])
    with pytest.raises(EegdlError, match="damaged"):
        open_predictor(Path("cut.onnx"))
