import json
import shlex
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import typer

from eegdl import __version__, simulate
from eegdl.cli.main import app
from eegdl.cli.words import repeat_list_flags
from eegdl.config.yaml_text import read_yaml
from tests.builders import (
    EEGDL,
    FAST,
    ROOT,
    as_raw,
    metrics,
    probabilities,
    read_csv,
    wait_for,
    write_raw,
    write_recording,
)


@pytest.mark.figures
def test_s007_trains_and_a_new_process_predicts_the_same(cli, real):
    first, second, test = (real / "physionet" / "S007" / f"S007R{run}.edf" for run in ("04", "08", "12"))
    done = cli("train", first, second, "--test", test, "--out", "run")
    assert metrics("run")["accuracy"] >= 0.85 and "PhysioNet" in done.out and done.err == ""
    subprocess.run([*EEGDL, "predict", "run", test, "--out", "again.csv"], check=True)
    assert Path("again.csv").read_text() == Path("run/predictions.csv").read_text()


def test_four_class_epochs_train_and_predict(cli, real):
    file = real / "graz-2a" / "sub-01-epo.fif"
    cli("train", file, "--set", "training.steps=20", "--out", "run")
    assert metrics("run")["accuracy"] > metrics("run")["chance_threshold"] and len(metrics("run")["classes"]) == 4
    assert len(cli("predict", "run", file).out.splitlines()) == 73


def test_without_data_it_simulates_and_says_so(cli):
    assert "simulated" in cli("train", *FAST).out and 0.62 < metrics("runs/train-1")["accuracy"] < 0.97


def test_the_run_folder_and_repeating_a_run(cli, runs):
    out = cli("train", *runs, "--set", "training.steps=4", "--seed", 3, "--out", "run").out
    assert "held-out run run4_raw.fif" in out and "all 80 trials" in out and "Chance" in out
    assert {"model.eegdl", "config.yaml", "metrics.json", "predictions.csv", "report.html"} <= {
        p.name for p in Path("run").iterdir()
    }
    assert {
        "accuracy",
        "balanced_accuracy",
        "kappa",
        "n_trials",
        "protocol",
        "per_class",
        "per_fold",
        "per_subject",
    } <= set(metrics("run"))
    assert list(read_csv("run/predictions.csv")[0]) == [
        "file",
        "trial",
        "onset",
        "label",
        "predicted",
        "p_left",
        "p_right",
    ]
    assert b"run1_raw" not in Path("run/model.eegdl").read_bytes()
    assert out.splitlines()[-1].endswith("eegdl predict run NEW_RECORDING")
    cli("train", "--config", "run/config.yaml", "--out", "again")
    np.testing.assert_array_equal(probabilities("again/predictions.csv"), probabilities("run/predictions.csv"))
    cli(
        "train",
        runs[0],
        "--init",
        "run/checkpoints/last.ckpt",
        "--test",
        write_recording(Path("new_raw.fif"), simulate(20, depth=0.7, seed=9)),
        "--set",
        "training.steps=2",
        "--out",
        "tuned",
    )
    assert metrics("tuned")["accuracy"] >= 0.85


def test_an_existing_folder_is_never_overwritten_unasked(cli, runs):
    cli("train", *runs, *FAST, "--out", "run")
    before, _ = Path("run/model.eegdl").read_bytes(), Path("run/notes.txt").write_text("mine")
    assert "--overwrite" in cli("train", *runs[:2], *FAST, "--out", "run", code=2).err
    assert "other trials" in cli("train", *runs[:2], *FAST, "--out", "run", "--resume", code=2).err
    assert "seed" in cli("train", "--seed", 1, "--out", "run", "--resume", code=2).err
    cli("train", "absent.edf", "--out", "run", "--overwrite", code=2)
    assert Path("run/model.eegdl").read_bytes() == before
    cli("train", *runs[:2], *FAST, "--out", "run", "--overwrite")
    assert Path("run/model.eegdl").read_bytes() != before and Path("run/notes.txt").read_text() == "mine"
    assert "not a file of predictions" in cli("predict", "run", runs[0], "--out", "run/notes.txt", code=2).err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_or_a_kill_leaves_a_checkpoint_that_resumes(cli, runs, stop):
    words = [runs[0], "--test", runs[1], "--model", "log-power", "--set", "training.epochs=80", "--out", "run"]
    process = subprocess.Popen(
        [sys.executable, ROOT / "train.py", *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_for(lambda: Path("run/checkpoints/last.ckpt").exists() or process.poll() is not None)
    process.send_signal(stop)
    err = process.communicate()[1]
    assert stop == signal.SIGKILL or (process.returncode == 130 and "--resume" in err and "Traceback" not in err)
    assert 0 < len(torch.load("run/checkpoints/last.ckpt", weights_only=True)["history"]) < 80
    assert "--resume" in cli("predict", "run", runs[1], code=2).err
    cli("train", "--resume", "--out", "run")
    assert [row["epoch"] for row in json.loads(Path("run/findings.json").read_text())["history"]] == list(range(1, 81))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere.edf", "nowhere.edf does not exist"),
        ("junk.edf", "junk.edf"),
        ("{0} --set training.epoks=1", "Did you mean 'training.epochs'"),
        ("{0} --set seed", "KEY=VALUE"),
        ("{0} --model csp-ldx", "Did you mean 'csp-lda'"),
        ("{0} --classes left", "Only one class"),
        ("{0} --classes left,rihgt", "rihgt"),
        ("{0} --events a=left,b=right,c", "MARKER=CLASS"),
        ("{0} --events a=up,b=down", "Markers found: left x10, right x10"),
        ("{0} --set filterbank.bands.0=[8,90]", "Nyquist"),
        ("{0} --window 500 503", "No trial is left"),
        ("{0} --window 3 1", "smaller than the second"),
        ("{0} --channels C3,C9", "Missing channel C9"),
        ("{0} --align sometimes", "'none', 'online' or 'session'"),
        ("{0} --test copy_raw.fif", "also training trials"),
        ("{0} --pool {0}", "other people's"),
        ("{0} --init junk.edf", "not an eegdl model"),
        ("--test {0}", "need DATA"),
        ("{0} --device cuda --devices 99", "--device auto"),
    ],
)
def test_mistakes_exit_2_with_their_cause_and_leave_nothing(cli, runs, words, message):
    Path("junk.edf").write_text("not a recording")
    shutil.copy(runs[0], "copy_raw.fif")
    err = cli("train", *words.format(runs[0]).split(), code=2).err
    assert message in err and len(err.splitlines()) <= 4 and not Path("runs").exists()


def test_a_window_outside_the_epochs_is_refused(cli, real):
    assert "span 0.5 to 2.5 s" in cli("train", real / "graz-2a" / "sub-01-epo.fif", "--window", 0, 4, code=2).err


def test_one_block_for_each_class_trains_but_claims_no_score(cli, easy):
    for name in easy.classes:
        write_raw(Path(name, "a_raw.fif"), as_raw(easy[easy.labels == name][:6]).set_annotations(None))
    assert "no honest score" in cli("train", "left", "right", *FAST, "--out", "run").err
    assert metrics("run")["accuracy"] is None and "No score" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("train a --test b c --seed 1 d", "train a --test b --test c --seed 1 d"),
        ("train --test b a1 a2", "train --test b a1 a2"),
        ("train --window -1 2 --pool p a", "train --window -1 2 --pool p a"),
        ("evaluate a --model x y", "evaluate a --model x --model y"),
    ],
)
def test_a_shell_glob_after_test_stays_test_data(typed, meant):
    assert repeat_list_flags(typed.split()) == meant.split()


def test_no_switch_before_test_turns_a_test_file_into_training_data():
    commands = typer.main.get_command(app).commands.values()
    parameters = [parameter for command in commands for parameter in command.params]
    switches = {parameter.opts[0] for parameter in parameters if getattr(parameter, "is_flag", False)}
    assert "--fill-missing" in switches
    for switch in sorted(switches):
        for before_test in (["train", "a", switch], ["train", switch, "a"]):
            words = repeat_list_flags([*before_test, "--test", "b", "c"])
            assert words == [*before_test, "--test", "b", "--test", "c"]


def test_a_flag_wins_over_set_which_wins_over_a_config_file(cli, runs):
    Path("my.yaml").write_text("seed: 1\nalign: {mode: none}\n")
    settings = ["--set", "seed=2", "--set", "align.mode=session"]
    cli("train", runs[0], "--test", runs[1], *FAST, "--config", "my.yaml", "--seed", 3, *settings, "--out", "run")
    config = read_yaml(Path("run/config.yaml"))
    assert config["seed"] == 3
    assert config["align"]["mode"] == "session"


def test_predict_moves_the_window_but_does_not_resize_it(cli, runs, easy):
    cli("train", runs[0], "--test", runs[1], *FAST, "--out", "run")
    raw = as_raw(easy[60:70])
    write_raw(Path("on_time_raw.fif"), raw)
    raw.annotations.onset += 0.4
    write_raw(Path("late_cues_raw.fif"), raw)

    cli("predict", "run", "on_time_raw.fif", "--window", 0.48, 3.48, "--out", "on_time.csv")
    cli("predict", "run", "late_cues_raw.fif", "--window", 0.08, 3.08, "--out", "moved.csv")
    np.testing.assert_allclose(probabilities("moved.csv"), probabilities("on_time.csv"), atol=1e-6)
    assert "not resize" in cli("predict", "run", "on_time_raw.fif", "--window", 0.5, 2.5, code=2).err


def test_evaluate_compares_models_and_its_config_repeats_that(cli, runs):
    out = cli("evaluate", *runs, "--protocol", "runs", *FAST, "--model", "band-network", "--out", "run").out
    result = metrics("run")
    assert result["accuracy"] >= 0.85 and result["comparisons"][0]["p_holm"] < 0.01 and len(result["per_fold"]) == 4
    assert len(read_csv("run/models/band-network/predictions.csv")) == 80
    cli("evaluate", "--config", "run/config.yaml", "--out", "again")
    assert metrics("again") == result
    assert "Training tangent-space" in cli(*shlex.split(out.splitlines()[-1])[2:]).out


def test_repeats_do_not_narrow_the_interval(cli, runs):
    cli("evaluate", runs[0], *FAST, "--folds", 2, "--repeats", 3, "--out", "run")
    assert (metrics("run")["n_trials"], metrics("run")["n_independent"], len(read_csv("run/predictions.csv"))) == (
        20,
        20,
        60,
    )


def test_inspect_offers_a_command_that_trains_and_predict_remembers_its_events(cli, easy):
    write_recording(Path("my data/a b_raw.fif"), replace(easy[:20], labels=(easy.targets[:20] + 7).astype(str)))
    offered = shlex.split(cli("inspect", "my data").out.splitlines()[-1])
    assert offered == ["eegdl", "train", "my data", "--events", "7=7,8=8"]
    cli(*offered[1:-1], "7=left,8=right", *FAST, "--out", "run")
    assert "20 of 20 match" in cli("predict", "run", "my data").err
    assert "10 of 10 match" in cli("predict", "run", "my data", "--classes", "left").err
    assert Path(read_yaml(Path("run/config.yaml"))["data"]["files"][0]).is_absolute()
    assert json.loads(cli("inspect", "run", "--json").out)[0]["classes"] == ["left", "right"]


def test_models_lists_the_recommended_first(cli):
    lines = cli("models").out.splitlines()
    assert lines[1].split()[0] == "default" and len(lines) > 35


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "eegdl", "--help"], capture_output=True, text=True, check=True
    )
    assert "train" in done.stdout and not {"torch", "mne", "scipy"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_the_version_is_shown(cli):
    assert cli("--version").out == f"eegdl {__version__}\n"


def test_no_summary_is_cut_off_in_a_narrow_terminal(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    summaries = cli("--help").out.partition("Commands:")[2]
    assert "check-device" in summaries
    assert "..." not in summaries
