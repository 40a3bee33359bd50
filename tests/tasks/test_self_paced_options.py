"""Self-paced is a task like the cued one: with a pool, a model to start from, comparisons, resuming and tuning."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.tasks.self_paced import stretches
from eegdl.tasks.self_paced.traces import Trace
from tests.builders import FAST, metrics, with_pauses, write_raw


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paced")
    names = "sub-1_run-1", "sub-1_run-2", "sub-1_run-3", "sub-2_run-1"
    return [write_raw(folder / f"{name}_raw.fif", with_pauses(k, cues=8)) for k, name in enumerate(names)]


def test_each_subject_has_their_own_cap_on_windows(files, monkeypatch):
    def counts(paths):
        recordings = stretches.find_stretches(open_recordings(paths, ReadOptions()), ReadOptions())
        return np.unique(stretches.windows_of(recordings, 2, ReadOptions()).origin.subject, return_counts=True)[
            1
        ].tolist()

    monkeypatch.setattr(stretches, "_MOST_WINDOWS", 200)
    together = counts(files)
    assert together == counts(files[:3]) + counts(files[3:]) and max(together) <= 200


def test_a_pool_is_learnt_from_without_the_tested_person(files):
    alone = eegdl.train(files[0], "self-paced", test=files[1]).fitted.info
    result = eegdl.train(files[0], "self-paced", test=files[1], pool=[*files[:2], files[3]])
    assert 1.7 < result.fitted.info.n_trials / alone.n_trials < 2.3 and result.commands["right"] >= 0.75
    assert not result.fitted.info.seen.knows(eegdl.read(files[1])).any()
    assert result.fitted.info.seen.knows(eegdl.read(files[3])).all()


def test_init_passes_on_its_window_and_rule_and_is_never_tested_on_what_it_knows(cli, files):
    words = "--self-paced", "--set", "commands.seconds=1.5", "--set", "commands.smooth=0.4"
    cli("train", files[0], "--test", files[1], *words, "--out", "base")
    start = "--self-paced", "--init", "base"
    err = cli("train", *files[:2], *start, "--false-per-minute", 3, "--set", "commands.seconds=3", "--out", "run").err
    rule = eegdl.load("run").model_.config.commands
    assert (rule.seconds, rule.smooth, rule.false_per_minute) == (1.5, 0.4, 3)
    assert "commands.seconds has no effect" in err and "neither tested on" in err
    assert metrics("run")["tested_on"].startswith("sub-1_run-2_raw.fif from")
    cli("train", files[2], "--test", files[1], *start, "--set", "commands.smooth=0.6", "--out", "usual")
    cli("train", "--resume", "--out", "usual")
    assert eegdl.load("usual").model_.config.commands.smooth == 0.6
    assert "inflated" in cli("train", files[1], "--test", files[0], *start, code=2).err
    assert "all these recordings" in cli("train", files[0], *start, code=2).err
    assert "Add --self-paced" in cli("train", files[1], "--init", "base").err
    cli("train", files[3], *FAST, "--out", "cued")
    assert "knows no idle time" in cli("train", files[1], "--self-paced", "--init", "cued", code=2).err


@pytest.mark.figures
def test_models_are_compared_on_the_same_cues_and_a_killed_comparison_goes_on(cli, files):
    blind = eegdl.Decoder("self-paced", settings={"data.channels": ["Fp1"], "commands.seconds": 1})
    result = eegdl.evaluate(files[:2], {"all": "self-paced", "blind": blind}, protocol="runs", out="run")
    assert result.commands == eegdl.evaluate(files[:2], "self-paced", protocol="runs").commands
    (test,) = result.comparisons
    assert (test["n"], test["unit"]) == (16, "cues") and test["difference"] > 0.5 and test["p_holm"] < 0.01
    assert "<td>blind</td>" in Path("run/report.html").read_text()
    before, table = metrics("run")["models"], Path("run/models/blind/commands.csv").read_text()
    for name in ("metrics.json", "folds/model1-fold0.json"):
        Path("run", name).unlink()
    done = cli("evaluate", "--resume", "--out", "run")
    assert "3 of 4 folds are done" in done.err and "models/all/config.yaml" in done.out
    assert metrics("run")["models"] == before and Path("run/models/blind/commands.csv").read_text() == table

    Path("run/metrics.json").unlink()
    moved = [shutil.copy(file, ".") for file in files[:2]]
    cli("evaluate", *moved, "--resume", "--config", "run/config.yaml", "--out", "run")
    assert metrics("run")["comparisons"] == [test]


@pytest.mark.figures
def test_tuning_repairs_a_bad_band_within_the_budget(cli, files):
    Path("space.yaml").write_text("filterbank.bands: [[[30, 45]], [[8, 13]]]\ncommands.seconds: [1.5]")
    words = "--self-paced", *FAST, "--set", "filterbank.bands=[[30, 45]]", "--false-per-minute", 2
    out = cli("tune", *files[:3], *words, "--space", "space.yaml", "--trials", 2, "--out", "run").out
    scores, untuned = metrics("run")["commands"], metrics("run")["untuned"]["commands"]
    assert scores["right"] >= 0.75 > 0.4 > untuned["right"] and scores["false_per_minute"] < 4
    assert scores["budget"] == 2 and "Untuned" in out and "Untuned" in Path("run/report.html").read_text()
    cli("train", "--config", "run/best.yaml", "--out", "again")
    assert Path("again/commands.csv").read_text() == Path("run/commands.csv").read_text()
    Path("space.yaml").write_text("commands.false_per_minute: [1, 20]")
    assert "cannot be tuned" in cli("tune", *files[:3], *words, "--space", "space.yaml", code=2).err


def test_the_default_space_tunes_without_seeing_the_test_recording(files):
    def history(test):
        return eegdl.tune(files[0], "self-paced", test=test, trials=4, folds=2).tuning["history"]

    first = history(files[1])
    assert [row["state"] for row in first] == ["complete"] * 4 and first == history(files[2])


def test_evidence_is_computed_once_for_each_trace(files, monkeypatch):
    traces, evidence = [], Trace.evidence
    monkeypatch.setattr(Trace, "evidence", lambda self, *rest: traces.append(self) or evidence(self, *rest))
    eegdl.train(files[0], "self-paced", test=files[1], out="run")
    assert [trace.name for trace in traces[1:]] == [files[1].name]
