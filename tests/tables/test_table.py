"""Runs become a tidy frame and a paper's table."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch import nn

import eegdl
from eegdl import EegdlError, simulate
from eegdl.data.trials import concatenate
from eegdl.tables.blocks import blocks_of
from eegdl.tables.runs import FinishedRun
from tests.builders import FAST, with_origin, write_recording

pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")


def people(count, first_seed=0):
    parts = [simulate(24, runs=2, depth=0.35, seed=first_seed + k).pick(["C3", "Cz", "C4"]) for k in range(count)]
    return concatenate([with_origin(part, subject=f"{k + 1:02}") for k, part in enumerate(parts)])


def run(trials, model="csp-lda", seed=0, **settings):
    return eegdl.evaluate(trials, eegdl.Decoder(model, settings={"seed": seed, **settings}), folds=2)


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table") / "run"
    models = ["tangent-space", "csp-lda", "prior"]
    return eegdl.evaluate(people(6), models, folds=2, seeds=2, out=folder), folder


def test_the_frame_is_tidy_and_the_same_from_a_folder(compared, cli):
    result, folder = compared
    frame = eegdl.table(result)
    assert list(frame)[:5] == ["data", "model", "subject", "seed", "accuracy"]
    assert len(frame) == len(frame.drop_duplicates(["model", "subject", "seed"])) == 3 * 6 * 2
    for name, own in result.models.items():
        assert frame[frame.model == name].accuracy.mean() == pytest.approx(own.accuracy)
    cli("table", folder, folder, "--out", "table.csv")
    stored = pd.read_csv("table.csv", dtype={"subject": str})
    pd.testing.assert_frame_equal(stored.drop(columns="run"), frame.drop(columns="run"))


def test_the_papers_table_has_means_and_corrected_tests(compared, cli):
    result, folder = compared
    text = cli("table", folder).out
    accuracy = 100 * result.models["csp-lda"].subjects.accuracy
    cells = [cell.strip() for cell in re.search(r"^\| csp-lda .*", text, re.MULTILINE)[0].split("|")[2:]]
    assert cells[:7] == [*(f"{each:.1f}" for each in accuracy), f"{accuracy.mean():.1f} ± {accuracy.std():.1f}"]
    assert "Holm's correction for 3" in text
    (block,) = blocks_of([FinishedRun.read(folder)])
    for ours, the_runs in zip(block.tests(), result.comparisons, strict=True):
        assert ours["models"] == the_runs["models"] and ours["p_holm"] == pytest.approx(the_runs["p_holm"])


def test_models_of_several_runs_are_tested_against_each_other():
    trials = people(6)
    first, second = run(trials), run(trials, "tangent-space", **{"data.window": (0.5, 2.5)})
    (block,) = blocks_of([FinishedRun.of(first, "a"), FinishedRun.of(second, "b")])
    (test,) = block.tests()
    assert test["p_t_test"] == pytest.approx(stats.ttest_rel(first.subjects.accuracy, second.subjects.accuracy).pvalue)


def test_only_the_same_model_on_the_same_data_is_joined():
    trials = people(2)
    plain = run(trials)
    assert eegdl.table(plain, run(trials, seed=1)).groupby("model").seed.nunique().to_dict() == {"csp-lda": 2}
    other_settings = eegdl.table(plain, run(trials, seed=1, **{"csp.filters": 1}))
    assert other_settings.model.unique().tolist() == ["csp-lda (result 1)", "csp-lda (result 2)"]
    assert eegdl.table([plain, run(people(2, first_seed=9), seed=1)]).data.unique().tolist() == ["data", "data (2)"]
    assert eegdl.table(plain, eegdl.evaluate(trials, "csp-lda", protocol="runs")).protocol.nunique() == 2


def test_data_sets_are_named_by_their_folders_and_a_loop_over_people_is_one_block(cli):
    for seed, name in enumerate(["graz/data/sub-1", "graz/data/sub-2", "seoul/data/sub-1"]):
        write_recording(Path(f"{name}/a_raw.fif"), simulate(16, seed=seed))
        cli("evaluate", name, *FAST, "--folds", 2, "--out", f"run{seed}")
    frame = eegdl.table("run0", "run1", "run2")
    assert frame[["data", "subject"]].values.tolist() == [["graz/data", "1"], ["graz/data", "2"], ["seoul/data", "1"]]
    assert set(frame.model) == {"tangent-space"}


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.out = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        return self.out(x.var(-1).log())


def test_parameters_are_the_networks_own():
    frame = eegdl.table(run(people(1), Net, **{"training.steps": 2}), run(people(1)))
    assert frame.parameters.tolist() == [3 * 2 + 2, 0] and np.all(frame.train_seconds > 0)


def test_names_stay_text():
    name, subject = "=a|b_c & \\input{x} <b>100%", "@$1#"
    result = eegdl.evaluate(with_origin(people(1), subject=subject), {name: "csp-lda", "b": "prior"}, folds=2)
    for suffix in ("csv", "md", "tex"):
        eegdl.table(result, out=f"table.{suffix}")
    assert pd.read_csv("table.csv").loc[0, ["model", "subject"]].tolist() == [f"'{name}", f"'{subject}"]
    markdown, latex = Path("table.md").read_text(), Path("table.tex").read_text()
    rows = [line for line in markdown.splitlines() if line.startswith("|")][:4]
    assert "<b>" not in markdown and len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
    assert r"=a\textbar{}b\_c \& \textbackslash{}input" in latex and r"\input" not in latex and r"@\$1\#" in latex


def test_nothing_but_an_earlier_table_is_replaced(compared, cli):
    _, folder = compared
    for file in ("paper.tex", "README.md", "recording.csv"):
        Path(file).write_text("mine")
        assert "not a table" in cli("table", folder, "--out", file, code=2).err and Path(file).read_text() == "mine"
        cli("table", folder, "--out", file, "--overwrite")
        cli("table", folder, "--out", file)
    assert ".csv, .md, .tex" in cli("table", folder, "--out", "table.xlsx", code=2).err
    assert "not a finished run" in cli("table", "nowhere", code=2).err
    with pytest.raises(EegdlError, match="not a DataFrame"):
        eegdl.table(pd.DataFrame())


def test_the_report_shows_the_table_and_every_model_by_subject(compared, cli):
    result, folder = compared
    page = (folder / "report.html").read_text()
    assert "Mean ± SD" in page and "p (Holm)" in page and "over 6 people" in page and "over 2 seeds" in page
    cli("report", folder, "--out", "again.html", "--figures", "svg")
    assert "Mean ± SD" in Path("again.html").read_text()
    figure = Path("again-figures/scores-by-subject.svg").read_text()
    assert all(name in figure for name in result.models)


def test_a_runs_own_methods_are_replaced_and_the_users_are_not(cli, runs):
    words = ["train", *runs[:2], *FAST, "--out", "run"]
    cli(*words)
    assert json.loads(Path("run/run.json").read_text())["versions"]["eegdl"] == eegdl.__version__
    edited = Path("run/references.bib").read_text() + "@article{mine}"
    Path("run/references.bib").write_text(edited)
    assert "your own file" in cli(*words, "--seed", 7, "--overwrite").err
    assert Path("run/references.bib").read_text() == edited and "seed was 7" in Path("run/methods.md").read_text()


def test_runs_that_overlap_in_a_seed_are_one_row_and_unequal_training_is_said():
    trials = people(3)
    assert len(eegdl.table(run(trials), eegdl.evaluate(trials, "csp-lda", folds=2, seeds=2))) == 3 * 2
    results = [eegdl.evaluate(trials[:count], "csp-lda", protocol="subjects") for count in (48, 72)]
    eegdl.table(results, out="table.md")
    assert "differ in their numbers of training trials" in Path("table.md").read_text()


def test_arrays_of_other_people_are_other_data():
    def as_array(trials, subject):
        return eegdl.Trials.from_array(trials.data, trials.labels, sfreq=125, subject=subject)

    frame = eegdl.table(run(as_array(people(1), "a")), run(as_array(people(1, first_seed=5), "b")))
    assert frame.data.tolist() == ["data", "data (2)"]
