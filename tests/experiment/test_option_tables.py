"""Runs what the manual's two tables "Which options go together" promise, at the shortest training.

The first table runs with the default model, as some faults show only with built-in networks.
"""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import eegdl
from benchmarks.simulated_time import InstantWorker
from eegdl import Decoder, EegdlError
from eegdl.config.yaml_text import read_yaml
from eegdl.deploy.runtime import open_predictor
from tests.builders import EEGDL, ROOT, free_port, metrics, probabilities, save_backbone, with_pauses, write_raw
from tests.live.test_practice import recorder_on_a_simulated_clock

pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")

SHORTEST = {"training.epochs": 1, "training.pretrain_steps": 2}
SHORTEST_FLAGS = [word for key, value in SHORTEST.items() for word in ("--set", f"{key}={value}")]
COMMANDS = {"train": [], "evaluate": ["--protocol", "runs"], "tune": ["--trials", 2, "--folds", 2]}
BRIEF_RECORDING = "--source demo --display terminal --trials 2 --rest 1 --cross 0.2 --imagery 1.5 --pause 0.1 0.2"
BACKBONE = "braindecode:CBraMod"
VOTERS = {  # a model of each row's voters
    "Networks": "scs-cnn",
    "Ridge classifiers": "tangent-space",
    "The prior": "prior",
    "Classical, such as csp-lda": "csp-lda",
    "A scikit-learn pipeline": "sklearn",
}


def tables():
    """Return the two tables, each as {(row, column): cell}."""
    manual = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8").replace("`", "")
    section = manual.partition("## Which options go together")[2].partition("\n## ")[0]
    for text in section.split("\n\n"):
        if text.startswith("|"):
            header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
            yield {(row[0], column): cell for row in rows for column, cell in zip(header[1:], row[1:], strict=True)}


OPTION_TABLE, VOTER_TABLE = tables()
TRIED = set()


def for_each_yes(option):
    """Run a test for each of `train`, `evaluate` and `tune` that has a Yes in the option's row."""
    commands = [command for command in COMMANDS if OPTION_TABLE[option, command] == "Yes"]
    TRIED.update((option, command) for command in commands)
    return pytest.mark.parametrize("command", commands)


def tries(column, *options):
    """Note which cells of a column a test stands for."""
    TRIED.update((option, column) for option in options)
    return lambda test: test


def test_every_cell_that_is_no_refusal_is_tried():
    assert {place for place, cell in OPTION_TABLE.items() if cell != "No"} == TRIED
    assert {row for row, _ in VOTER_TABLE} == set(VOTERS)
    assert {column for _, column in VOTER_TABLE} == {"--pool", "--init", "partial_fit", "export"}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A person's two runs in `data`, a third in `later`, and two other people in `others`."""
    folder = tmp_path_factory.mktemp("tables")
    names = ("data/sub-1_run-1", "data/sub-1_run-2", "later/sub-1_run-3", "others/sub-2_run-1", "others/sub-3_run-1")
    for seed, name in enumerate(names):
        write_raw(folder / f"{name}_raw.fif", with_pauses(seed, cues=8))
    return folder


def words_of(home, command, *flags):
    own_flags = [] if command == "evaluate" and "--test" in flags else COMMANDS[command]
    return [command, home / "data", *own_flags, *SHORTEST_FLAGS, "--out", "run", *flags]


@pytest.fixture
def run(cli, home):
    """Run a command into the folder `run`, and return the config that it stored."""

    def run(command, *flags):
        cli(*words_of(home, command, *flags))
        assert Path("run/report.html").exists()
        if command == "tune":
            assert "fail" not in {trial["state"] for trial in metrics("run")["tuning"]["history"]}
        return read_yaml(Path("run/config.yaml"))

    return run


@for_each_yes("--test")
def test_test_files_are_scored(run, home, command):
    assert "network" in run(command, "--test", home / "later")["voters"]
    assert Path("run/predictions.csv").read_text().count("run-3") == metrics("run")["n_trials"] == 8


@for_each_yes("--pool")
def test_a_pool_brings_in_the_pooled_network(run, home, command):
    assert "pooled" in run(command, "--pool", home / "others")["voters"]


@for_each_yes("--init")
def test_a_saved_model_is_fine_tuned(run, home, command):
    Decoder(settings=SHORTEST).fit(eegdl.read(home / "others")).save("start.eegdl")
    config = run(command, "--init", "start.eegdl")
    assert config["data"]["init"].endswith("start.eegdl") and "network" in config["voters"]


@for_each_yes("--pretrained")
def test_a_pretrained_backbone_is_loaded(run, command):
    config = run(command, "--model", BACKBONE, "--pretrained", save_backbone("CBraMod"))
    assert config["voters"]["network"]["pretrained"]["digest"]


@for_each_yes("--self-paced")
@pytest.mark.parametrize("model", [(), ("--model", "default")], ids=["its own default", "default"])
def test_a_self_paced_model_is_scored_on_its_commands(run, command, model):
    run(command, "--self-paced", *model)
    assert 0 <= metrics("run")["commands"]["right"] <= 1 and Path("run/commands.csv").exists()


@for_each_yes("Several --model")
def test_several_models_each_get_their_results(run, command):
    run(command, "--model", "default", "--model", "scs-cnn")
    assert metrics("run/models/default")["n_trials"] == metrics("run/models/scs-cnn")["n_trials"] == 16


@for_each_yes("--seeds, --vary")
def test_seeds_and_variants_take_a_pool(run, home, command):
    run(command, "--seeds", 2, "--vary", "voters.prior.weight=6,0", "--pool", home / "others")
    assert [len(model["per_seed"]) for model in metrics("run")["models"].values()] == [2, 2]


@for_each_yes("--resume")
def test_a_resumed_run_gives_the_same_predictions(run, command):
    run(command)
    before = probabilities("run/predictions.csv")
    for name in ("metrics.json", "predictions.csv", "report.html"):
        Path("run", name).unlink()
    run(command, "--resume")
    np.testing.assert_allclose(probabilities("run/predictions.csv"), before, atol=1e-5)


@tries("train", "--devices N")
def test_two_devices_share_one_fit(home, monkeypatch):
    for name, value in {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "GLOO_SOCKET_IFNAME": "lo"}.items():
        monkeypatch.setenv(name, str(value))
    words = words_of(home, "train", "--pool", home / "others", "--device", "cpu", "--devices", 2)
    done = subprocess.run([*EEGDL, *map(str, words)], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    assert "pooled" in eegdl.load("run").model_.config.voters


@tries("evaluate", "--devices N", "--jobs, --cluster")
def test_devices_jobs_and_a_cluster_give_the_results_of_one_process(run, home):
    distributed = pytest.importorskip("distributed")

    def predictions(*flags):
        run("evaluate", "--pool", home / "others", "--overwrite", *flags)
        return probabilities("run/predictions.csv")

    alone = predictions()
    np.testing.assert_allclose(predictions("--jobs", 2), alone, atol=1e-3)
    np.testing.assert_allclose(predictions("--device", "cpu", "--devices", 2), alone, atol=1e-3)
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **on_loopback) as cluster:
        np.testing.assert_allclose(predictions("--cluster", cluster.scheduler_address), alone, atol=1e-3)


@tries("tune", "--devices N", "--jobs, --cluster")
def test_two_devices_share_one_study(run, home):
    run("tune", "--pool", home / "others", "--device", "cpu", "--devices", 2)
    assert len(metrics("run")["tuning"]["history"]) >= 2


@tries("Decoder.fit", "--pool", "--init", "--pretrained")
def test_fit_takes_a_pool_a_start_and_a_backbone(home):
    trials, later = eegdl.read(home / "data"), eegdl.read(home / "later")
    pooled = Decoder(settings=SHORTEST).fit(trials, pool=eegdl.read(home / "others"))
    fine_tuned = Decoder(settings=SHORTEST).fit(later, init=pooled)
    assert "pooled" in pooled.model_.config.voters and "pooled" in fine_tuned.model_.config.voters
    assert not np.allclose(fine_tuned.predict_proba(trials), pooled.predict_proba(trials))
    pretrained = Decoder(BACKBONE, pretrained=save_backbone("CBraMod"), settings=SHORTEST).fit(trials)
    assert np.isfinite(pretrained.predict_proba(later)).all()


@pytest.fixture
def record(cli, monkeypatch):
    """Record a few trials, and return the config of the model that is trained on them."""
    monkeypatch.setattr("eegdl.live.workers.ProcessWorker", InstantWorker)  # this process has torch already

    def record(*flags):
        cli("record", *BRIEF_RECORDING.split(), *SHORTEST_FLAGS, *flags)
        return eegdl.load("data").model_.config

    return record


@tries("record", "--init", "--pool")
def test_a_recording_starts_from_a_pooled_model(record, easy):
    trials = easy.crop(0, 1.5)
    Decoder(settings=SHORTEST).fit(trials[:20], pool=trials[20:]).save("start.eegdl")
    assert "pooled" in record("--init", "start.eegdl").voters


@tries("record", "--self-paced")
def test_practice_takes_the_default_model(cli, monkeypatch):
    record = recorder_on_a_simulated_clock(cli, monkeypatch)
    record("--trials", 4, "--rest", 8, "--no-feedback", "--classes", "right")
    cli("train", "data", "--self-paced", "--model", "default", *SHORTEST_FLAGS[:2], "--out", "control")
    record("--init", "control", "--trials", 2, "--rest", 1, "--pause", 5, 6, seed=1)
    model = eegdl.load("data").model_
    assert model.info.commands and "network" in model.config.voters and model.config.training.epochs == 1


@tries("record", "--pretrained")
def test_a_recording_starts_from_a_backbone(record):
    source = f"voters.network.pretrained.source={save_backbone('CBraMod')}"
    assert record("--model", BACKBONE, "--set", source).voters["network"].pretrained.digest


def decoder_of(row):
    settings = {"Networks": SHORTEST, "Classical, such as csp-lda": {"csp.betas": [0.3]}}  # else the data may choose 0
    return Decoder(VOTERS[row], settings=settings.get(row, {}))


@pytest.fixture(scope="module")
def hard():
    """Trials of which no model is sure: a person's first and later ones, and another person's."""
    trials = eegdl.simulate(60, depth=0.3, seed=2)
    return trials[:30], trials[30:], eegdl.simulate(40, depth=0.3, seed=3)


def answer_alike(first, second, trials):
    return np.allclose(*(decoder.predict_proba(trials, align="none") for decoder in (first, second)), atol=1e-6)


@pytest.mark.parametrize("row", VOTERS)
def test_a_pool_changes_the_voters_that_take_one(row, hard):
    first, later, others = hard
    is_alike = answer_alike(decoder_of(row).fit(first, pool=others), decoder_of(row).fit(first), later)
    assert is_alike == (VOTER_TABLE[row, "--pool"] == "No effect")


@pytest.mark.parametrize("row", VOTERS)
def test_a_start_model_changes_the_voters_that_take_one(row, hard):
    first, later, others = hard
    start = decoder_of(row).fit(others)
    if VOTER_TABLE[row, "--init"] == "No":
        with pytest.raises(EegdlError, match="cannot be fine-tuned"):
            decoder_of(row).fit(first, init=start)
        return
    is_alike = answer_alike(decoder_of(row).fit(first, init=start), decoder_of(row).fit(first), later)
    assert is_alike == (VOTER_TABLE[row, "--init"] == "Passes nothing on")


@pytest.mark.parametrize("row", VOTERS)
def test_partial_fit_changes_the_voters_that_learn(row, hard):
    first, later, _ = hard
    decoder = decoder_of(row).fit(first)
    (name,) = decoder.model_.config.voters
    banded, _ = decoder.model_.filter(later.data)
    before = decoder.model_.ensemble.members[name](banded)
    stays = torch.equal(before, decoder.partial_fit(later).model_.ensemble.members[name](banded))
    assert stays == VOTER_TABLE[row, "partial_fit"].startswith("Stay")


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
@pytest.mark.parametrize("row", VOTERS)
def test_an_export_answers_as_its_model(row, suffix, hard):
    pytest.importorskip("onnxruntime")
    first, later, _ = hard
    decoder = decoder_of(row).fit(first)
    if VOTER_TABLE[row, "export"] == "No":
        with pytest.raises(EegdlError, match="export"):
            eegdl.export(decoder, f"model{suffix}")
        return
    eegdl.export(decoder, f"model{suffix}")
    exported = open_predictor(Path(f"model{suffix}"))
    np.testing.assert_allclose(exported.predict_proba(later), decoder.predict_proba(later), atol=1e-3)
