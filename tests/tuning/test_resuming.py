"""A study keeps what it was given, and replaces nothing of another's."""

from pathlib import Path

import numpy as np
import pytest
import torch

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.config.catalog import load_config
from eegdl.config.yaml_text import read_yaml
from eegdl.data.opening import dataset
from eegdl.decoder.model import Model
from eegdl.tuning.selection import Choice
from eegdl.tuning.space import Space
from eegdl.voters.covariance import CovarianceVoter
from tests.builders import FAST, metrics, noise, write_raw

SPACE = "voters.covariance.gamma: {low: 0.01, high: 0.5}"


@pytest.fixture
def tune(runs):
    Path("space.yaml").write_text(SPACE)
    return ["tune", *runs[:2], *FAST, "--out", "run"]


@pytest.mark.parametrize("storage", ["sqlite:///elsewhere.db", "elsewhere.journal"])
@pytest.mark.parametrize("with_data", [False, True])
def test_resume_remembers_the_storage_the_space_and_the_rest(cli, tune, storage, with_data):
    words = "--space", "space.yaml", "--storage", storage, "--study", "mine", "--folds", 2, "--sampler", "random"
    cli(*tune, *words, "--trials", 2)
    Path("space.yaml").unlink()
    resume = [*(tune if with_data else ["tune", "--out", "run"]), "--resume"]
    out = cli(*resume, "--trials", 3).out
    assert "Trial 2" in out and "Trial 0" not in out and "with random" in out and not Path("run/study.journal").exists()
    assert "Trial" not in cli(*resume).out
    next(Path().glob("elsewhere*")).unlink()
    assert "no longer in" in cli(*resume, code=2).err and not list(Path().glob("elsewhere*"))


def test_config_yaml_repeats_the_study_and_best_yaml_names_none(cli, tune):
    cli(*tune, "--space", "space.yaml", "--trials", 3, "--folds", 2)
    cli("tune", "--config", "run/config.yaml", "--out", "again")
    assert metrics("again")["tuning"] == metrics("run")["tuning"]
    assert read_yaml(Path("run/best.yaml"))["tuning"]["space"] is None
    assert cli("train", "--config", "run/config.yaml").err == ""


def test_a_password_is_asked_for_again_and_stored_code_needs_trust(cli, tune):
    cli(*tune, "--trials", 1)
    config = Path("run/config.yaml")
    text = config.read_text()
    config.write_text(text.replace("storage: null", "storage: 'postgresql://me:***@127.0.0.1:1/db'"))
    assert "Give --storage again" in cli(*tune, "--resume", code=2).err
    Path("theirs.py").write_text("open('imported', 'w')")
    config.write_text(text.replace("space: null", "space: {training.loss: ['theirs.py:loss']}"))
    for words in (tune, ["tune", "--out", "run"]):
        assert "--trust" in cli(*words, "--resume", code=2).err and not Path("imported").exists()


def test_a_stored_trial_may_name_no_code_that_the_user_has_not(easy):
    space = Space({"training.loss": ["cross-entropy"]}, load_config(), easy)
    Path("theirs.py").write_text("open('imported', 'w')")
    with pytest.raises(EegdlError, match="The study names the code"):
        space.apply({"training.loss": '"theirs.py:loss"'})
    assert not Path("imported").exists()


@pytest.mark.parametrize("other", [["--study", "second"], ["--storage", "other.journal"]])
def test_a_second_study_replaces_no_model_unasked(cli, tune, other):
    cli(*tune, "--trials", 1)
    before = {name: Path("run", name).read_bytes() for name in ("model.eegdl", "config.yaml", "study.journal")}
    assert "another study" in cli(*tune, "--trials", 1, "--align", "none", *other, code=2).err
    assert "align.mode" in cli(*tune, "--trials", 1, "--align", "none", code=2).err
    assert before == {name: Path("run", name).read_bytes() for name in before}
    cli(*tune, "--trials", 1, "--align", "none", *other, "--overwrite")
    assert metrics("run")["align"] == "none"


@pytest.mark.parametrize("role", ["test", "pool"])
def test_trials_beside_files_are_kept_when_the_window_is_widened(role, monkeypatch):
    files = [write_raw(Path(f"sub-{k}_raw.fif"), noise(k, trials=24)) for k in range(2)]
    cut_trials, opened, open_files = eegdl.read(files[1], window=(0, 4.5)), [], dataset.open_recordings
    monkeypatch.setattr(dataset, "open_recordings", lambda *words: opened.append(words) or open_files(*words))
    windows = []

    def latest(search, study, single):
        windows.extend(
            search.space.apply({"data.window": w}) for w in search.space.distributions["data.window"].choices
        )
        return max(windows, key=lambda config: config.data.window[1]), Choice({0: 1.0}, 0, 0)

    monkeypatch.setattr("eegdl.tuning.search.Search.best", latest)
    result = eegdl.tune(files[0], "tangent-space", trials=1, **{role: cut_trials})
    assert result.fitted.info.signal.window[1] == pytest.approx(4.5, abs=0.01) and len(opened) == 1
    assert (result.n_trials, result.fitted.info.n_trials) == {"test": (24, 24), "pool": (6, 48)}[role]


@pytest.mark.parametrize("broken", [0.05, 0.5], ids=["the untuned config", "another"])
def test_a_trial_whose_value_is_nan_fails_alone(cli, tune, monkeypatch, broken):
    vote = Model.vote

    def with_nan(self, *arguments):
        return vote(self, *arguments) * (np.nan if self.config.voters["covariance"].gamma == broken else 1)

    monkeypatch.setattr(Model, "vote", with_nan)
    Path("space.yaml").write_text("voters.covariance.gamma: [0.05, 0.5]")
    assert "failed. Its predictions hold NaN" in cli(*tune, "--space", "space.yaml", "--trials", 5).out
    assert eegdl.load("run").model_.config.voters["covariance"].gamma != broken
    assert ("predicts NaN" in str(metrics("run")["warnings"])) == (broken == 0.05)


@pytest.mark.figures
def test_settings_are_ranked_only_in_a_study_that_is_large_enough(cli, tune, monkeypatch):
    monkeypatch.setattr("optuna.Trial.should_prune", lambda _: False)
    for trials, is_ranked in ((5, False), (20, True)):
        cli(*tune, "--space", "space.yaml", "--folds", 2, "--trials", trials)
        page = Path("run/report.html").read_text()
        assert bool(metrics("run")["tuning"]["importances"]) == ('alt="Hyperparameter importance"' in page) == is_ranked
        assert ("too small to tell" in page) != is_ranked


def test_a_key_of_the_space_that_nothing_reads_is_named(easy):
    space = {"training.lr": [0.1, 0.2], "csp.filters": np.array([2, 4])}
    with pytest.warns(EegdlWarning, match="Search space: training.lr has no effect") as caught:
        eegdl.tune(easy, Decoder("csp-lda"), trials=1, space=space)
    assert "csp.filters" not in str([str(warning.message) for warning in caught])


def test_a_timeout_is_not_resumed_and_new_data_gets_a_study_of_its_own(cli, tune, runs):
    cli(*tune, "--space", "space.yaml", "--storage", "first.journal", "--trials", 3, "--timeout", 0)
    assert "Trial 2" in cli("tune", "--resume", "--out", "run").out
    assert "Trial 0" in cli("tune", *runs[1:3], "--config", "run/config.yaml", "--trials", 1, "--out", "other").out


def test_a_devices_error_stops_the_study_and_uses_up_no_trial(cli, tune, monkeypatch):
    def fail(*arguments, **keywords):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")

    words = [*tune, "--space", "space.yaml", "--folds", 2, "--trials", 2]
    with monkeypatch.context() as patch:
        patch.setattr(CovarianceVoter, "fit", fail)
        assert "Tuning stopped in trial 0" in cli(*words, code=2).err
        patch.undo()
        patch.setattr(Model, "vote", fail)
        assert "Tuning stopped in trial 1" in cli(*words, code=2).err
    cli(*words, "--device", "cpu")
    assert [row["state"] for row in metrics("run")["tuning"]["history"]] == ["complete", "complete"]
