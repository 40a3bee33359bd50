import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn.decomposition import PCA

import eegdl
from eegdl.data.trials import concatenate
from eegdl.report import model_findings
from eegdl.report.model_plots import plot_sensitivity
from tests.api.test_explain import LinearDiscriminantAnalysis, on_log_power
from tests.builders import FAST, ROOT, with_origin


def findings(folder):
    return json.loads(Path(folder, "findings.json").read_text())


def test_the_maps_are_those_of_the_tested_model_on_the_test_trials(easy):
    eegdl.train(easy, "tangent-space", out="run")
    maps = findings("run")["sensitivity"]
    expected = eegdl.Decoder("tangent-space").fit(easy[:60]).explain(easy[60:]).signed_bands["left"]
    np.testing.assert_allclose(np.ravel(maps["classes"]["left"]), expected, atol=0.02)
    assert maps["bands"] == ["8-13 Hz", "13-20 Hz", "20-30 Hz"] and "embeddings" not in findings("run")


def test_a_voter_without_a_gradient_predicts_a_bounded_number_of_trials_on_a_dense_cap(real, monkeypatch):
    trials = eegdl.read(real / "physionet" / "S007", classes=["left", "right"])
    decoder = eegdl.Decoder(on_log_power(LinearDiscriminantAnalysis("lsqr", 0.5))).fit(trials[:30])
    estimator = decoder.model_.ensemble.members["sklearn"].estimator
    predict, counts = estimator.predict_proba, []
    monkeypatch.setattr(estimator, "predict_proba", lambda x: counts.append(len(x)) or predict(x))
    maps = model_findings.sensitivity_maps(decoder.model_, trials[30:])
    assert sum(counts) < 300 and maps["is_grouped"] and np.shape(maps["classes"]["left"]) == (3, 64)


def test_principal_components_agree_with_scikit_learns():
    features = np.random.default_rng(0).standard_normal((20, 50)).cumsum(1)
    points, variance = model_findings._principal_components(features)
    pca = PCA(2)
    np.testing.assert_allclose(abs(points), abs(pca.fit_transform(features)), atol=1e-8)
    np.testing.assert_allclose(variance, pca.explained_variance_ratio_)


def test_four_classes_get_a_row_each_and_few_channels_get_bars():
    classes = {name: [[1, -2], [0, 0]] for name in "abcd"}
    figure = plot_sensitivity({"channels": ["x", "y"], "bands": ["mu", "beta"], "classes": classes})
    assert len(figure.axes) == 8 and [bar.get_width() for bar in figure.axes[0].patches] == [1, -2]


def test_a_failure_to_explain_leaves_the_rest_of_the_report(cli, runs, monkeypatch):
    monkeypatch.setattr("eegdl.experiment.results.sensitivity_maps", lambda *_: 1 / 0)
    assert "sensitivity could not be found" in cli("train", *runs[:2], *FAST, "--out", "run").err
    assert "patterns" in findings("run") and "Signal quality" in Path("run/report.html").read_text()


@pytest.mark.figures
def test_several_people_get_embeddings_and_every_figure_becomes_a_file_with_its_text(cli, quietly, monkeypatch):
    people = [with_origin(eegdl.simulate(16, depth=0.8, seed=seed), subject=f"_$s{seed}$") for seed in range(3)]
    trials = concatenate(people)
    trials = replace(trials, labels=np.where(trials.labels == "left", "<b>&\x01", "$x_$"), classes=())
    eegdl.train(trials, eegdl.Decoder("log-power", settings={"training.steps": 2}), out="run")
    embeddings = findings("run")["embeddings"]
    assert np.shape(embeddings["points"]) == (48, 2)
    assert embeddings["is_test"] == [subject == "_$s2$" for subject in embeddings["subjects"]]

    page = Path("run/report.html").read_text()
    assert "sensitivity, not a source" in page and "Not from the model" in page
    monkeypatch.setattr("eegdl.report.page._draw", lambda _: [])
    cli("report", "run", "--figures", "svg")
    files = {file.stem: ElementTree.parse(file) for file in Path("run/report-figures").glob("*.svg")}
    assert len(files) == len(re.findall("<img", page)) and {"what-the-model-uses", "erd-ers"} <= set(files)
    texts = {text.strip() for text in files["embeddings"].getroot().itertext()}
    assert {"<b>&", "$x_$", "_$s0$"} <= texts


def test_runs_of_earlier_releases_are_drawn_and_compared_as_pdf(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-1/runs/finished", "old")
    Path("old/findings.json").write_text(json.dumps({"patterns": findings("old")["patterns"]}))
    assert cli("report", "old", "--out", "page.html", "--figures", "pdf").err == ""
    pdf = Path("page-figures/confusion-matrix.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    cli("report", "old", ROOT / "tests/fixtures/format-2/runs/prior", "--figures", "pdf")
    assert [file.name for file in Path("comparison-figures").iterdir()] == ["accuracy.pdf"]
    assert "not 'jpg'" in cli("report", "old", "--figures", "jpg", code=2).err
