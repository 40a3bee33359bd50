import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import eegdl
from eegdl.config.catalog import load_config
from eegdl.decoder.fitting import fit_model
from eegdl.report import score_plots, signal_plots
from eegdl.report.changes import cronbach_alpha, spectral_changes
from eegdl.report.patterns import spatial_patterns
from tests.builders import FAST, read_csv, write_recording

AWKWARD = {"left": "<script>alert(1)</script>", "right": "=1+$x_$"}

pytestmark = pytest.mark.figures


def test_s007s_patterns_lie_over_the_opposite_motor_cortex(real):
    trials = eegdl.read(real / "physionet" / "S007", classes=["left", "right"])
    patterns = spatial_patterns(fit_model(load_config("tangent-space", settings={"focus": "motor"}), trials), trials)
    peaks = {name: trials.channels[np.argmax(values)] for name, values in patterns["classes"].items()}
    assert re.fullmatch("(C|CP)[246]", peaks["left"]) and re.fullmatch("(C|CP)[135]", peaks["right"])
    assert signal_plots.plot_patterns(patterns).axes[0].images


def test_erd_shows_on_the_opposite_side(easy):
    changes = spectral_changes(easy)
    c3, _, c4 = np.mean(changes["classes"]["left"]["erd"], 1)
    assert changes["channels"] == ["C3", "Cz", "C4"] and c4 < min(-20, c3 - 15)


def test_half_the_amplitude_of_the_rest_is_a_drop_of_6_db_and_of_75_percent(easy):
    rest = easy.baseline[:20]
    changes = spectral_changes(replace(easy[:20], data=rest / 2, baseline=rest, labels=np.full(20, "left")))
    left = changes["classes"]["left"]
    assert changes["against"] == "the rest before the cue"
    np.testing.assert_allclose(np.mean(left["erd"], -1), -75, atol=0.1)
    power_ratios = 10 ** (np.array(left["ersp"]) / 10)
    np.testing.assert_allclose(power_ratios.mean(-1), 0.25, atol=0.001)


def test_cronbachs_alpha():
    items = np.random.default_rng(0).standard_normal((5, 30)) + np.arange(30) / 10
    covariance = np.cov(items)
    between = covariance[~np.eye(5, dtype=bool)].mean()
    assert cronbach_alpha(items) == pytest.approx(5 * between / (covariance.trace() / 5 + 4 * between))


def test_channels_without_positions_get_bars():
    figure = signal_plots.plot_patterns({"channels": list("uvwxyz"), "classes": {"a": [1, 0.5, 0, 0, 0, 0]}})
    assert isinstance(figure, Figure) and len(figure.axes[0].patches) == 6 and not figure.axes[0].images


def test_pooled_runs_show_quality_information_and_bands(cli, runs):
    words = "--model log-power --set training.steps=2 --set training.pretrain_steps=2 --set csp.quality=0.1 --out run"
    assert cli("train", *runs[:2], "--pool", *runs[2:], *words.split()).err == ""
    titles = re.findall(r'<img alt="([^"]+)"', Path("run/report.html").read_text())
    assert set(titles) >= {"Trial quality", "CSP regularisation", "Learned bands", "Learning curves", "ERSP", "ERD/ERS"}


@pytest.fixture
def awkward_run(cli, easy):
    path = write_recording(
        Path("@a_raw.fif"), replace(easy[:40], labels=np.array([AWKWARD[name] for name in easy.labels[:40]]))
    )
    assert cli("train", path, "--classes", ",".join(AWKWARD.values()), *FAST, "--out", "run").err == ""
    return Path("run")


def test_names_stay_text_in_the_page_and_the_csv(awkward_run):
    page, rows = (awkward_run / "report.html").read_text(), read_csv(awkward_run / "predictions.csv")
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and "http" not in re.sub(r'base64,[^"]+|http-equiv', "", page)
    )
    assert {row["label"] for row in rows} == {AWKWARD["left"], "'=1+$x_$"} and rows[0]["file"] == "'@a_raw.fif"


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_in_a_browser_every_figure_loads_and_nothing_overflows(awkward_run, tmp_path):
    shutil.copy(awkward_run / "report.html", "report.html")
    Path("frame.html").write_text(
        """<iframe src="report.html" width="360"></iframe><iframe src="report.html" width="1200"></iframe><script>
        const pages = [...document.querySelectorAll("iframe")]
        onload = () => document.title = JSON.stringify(pages.map(({contentDocument: d}) =>
          [d.documentElement.scrollWidth - d.documentElement.clientWidth, [...d.images].map(i => i.naturalWidth > 0),
           d.querySelector("h1").innerText]))</script>"""
    )
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    done = subprocess.run(
        ["chromium", *flags, "--dump-dom", (tmp_path / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=90,
    )
    for overflow, loaded, headline in json.loads(re.search("<title>(.*)</title>", done.stdout)[1]):
        assert overflow == 0 and loaded == [True] * 7 and re.match(r"\d+\.\d% ", headline)


def test_a_failure_to_draw_never_costs_the_model(cli, runs, monkeypatch):
    monkeypatch.setattr(score_plots, "plot_confusion", lambda _: 1 / 0)
    assert "'Confusion matrix' could not be drawn" in cli("train", *runs, *FAST, "--out", "a").err
    monkeypatch.setattr("eegdl.experiment.results.spatial_patterns", lambda *_: 1 / 0)
    assert "report could not be drawn" in cli("train", *runs, *FAST, "--out", "b").err
    assert Path("a/report.html").exists() and eegdl.load("b").classes_.tolist() == ["left", "right"]


def test_runs_are_compared_and_unlike_ones_flagged(cli, runs):
    cli("train", *runs, *FAST, "--out", "a")
    cli("train", *runs[:2], *FAST, "--out", "b")
    cli("report", "a", "b")
    assert "differ in their data" in Path("comparison.html").read_text()
    before = Path("a/report.html").read_text()
    cli("report", "a", "--out", "again.html")
    assert Path("again.html").read_text() == before and "not a finished run" in cli("report", "c", code=2).err
