import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest.mock import Mock

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend

from eegdl import simulate
from tests.builders import EEGDL, FAST, free_port, metrics, shuffled, wait_for, write_recording

SPACE = "covariance.gamma: {low: 1e-2, high: 0.5, log: true}\nfilterbank.bands: [[[8, 30]], [[40, 55]], [[8, 13]]]\n"
PASSWORD = "s3cr3t-word"


@pytest.fixture
def tune(runs):
    Path("space.yaml").write_text(SPACE)
    return ["tune", *runs, *FAST, "--space", "space.yaml"]


def journal(folder="run"):
    return optuna.storages.JournalStorage(JournalFileBackend(f"{folder}/study.journal"))


def finished(storage):
    return [t for t in optuna.load_study(study_name="eegdl", storage=storage).trials if t.state.is_finished()]


@pytest.mark.parametrize("sampler", ["bga", "tpe", "cmaes", "random"])
def test_a_study_starts_untuned_and_resumes_without_repeats(cli, tune, sampler):
    for trials in (3, 7):
        cli(*tune, "--sampler", sampler, "--trials", trials, "--out", "run")
    trials = finished(journal())
    assert trials[0].params == {"covariance.gamma": 0.05, "filterbank.bands": "[[8, 30]]"}
    assert len(trials) == len({tuple(t.params.values()) for t in trials}) == 7


@pytest.mark.figures
def test_tuning_repairs_a_bad_band_and_best_yaml_trains(cli, tune):
    out = cli(*tune, "--set", "filterbank.bands=[[40, 55]]", "--trials", 6, "--out", "run").out
    result = metrics("run")
    assert result["accuracy"] >= 0.85 > 0.75 >= result["untuned"]["accuracy"] and "Untuned" in out
    cli("train", "--config", "run/best.yaml", "--out", "again")
    assert Path("again/predictions.csv").read_text() == Path("run/predictions.csv").read_text()
    assert "Tuning history" in Path("run/report.html").read_text()


def test_the_default_space_tunes_the_default_model(cli, runs):
    cli("tune", *runs, "--set", "training.steps=2", "--trials", 3, "--out", "run")
    searched = {"data.window", "filterbank.bands", "training.augment", "voters.power.weight", "voters.covariance.sees"}
    assert searched <= set(finished(journal())[-1].params)
    assert all(trial.state.name == "COMPLETE" for trial in finished(journal()))


def test_the_untuned_config_competes_after_trial_0_was_interrupted(cli, tune, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("eegdl.tasks.cued.task.fit_models", Mock(side_effect=KeyboardInterrupt))
        cli(*tune, "--trials", 3, "--out", "run", code=130)
    cli(*tune, "--trials", 3, "--out", "run")
    *_, last = trials = finished(journal())
    assert len(trials) == 3 and last.state.name == "COMPLETE" and last.params["covariance.gamma"] == 0.05


def test_cma_es_warns_of_a_space_of_choices(cli, tune):
    Path("space.yaml").write_text("covariance.gamma: [0.1, 0.2]")
    assert "only lists of choices" in cli(*tune, "--sampler", "cmaes", "--trials", 1, "--out", "run").err


def test_tuning_on_shuffled_labels_reports_chance(cli):
    trials = shuffled(simulate(260, depth=0.7))
    train, test = write_recording(Path("a_raw.fif"), trials[:60]), write_recording(Path("b_raw.fif"), trials[60:])
    cli("tune", train, "--test", test, *FAST, "--trials", 12, "--out", "run")
    assert 0.4 < metrics("run")["accuracy"] < 0.6


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ("covariance.gama: [0.1]", "Did you mean 'covariance.gamma'"),
        ("covariance.gamma: {low: 0.5, high: 0.1}", "empty"),
        ("covariance.gamma: []", "list of choices"),
        ("covariance.gamma: {low: 0.1, high: 7}", "less than or equal to 1"),
        ("data.window: [[0, 9]]", "outside the trials"),
        ("data.files: [[a]]", "cannot be tuned"),
    ],
)
def test_a_bad_space_is_refused_before_any_trial(cli, tune, space, message):
    Path("space.yaml").write_text(space)
    assert message in cli(*tune, "--out", "run", code=2).err and not Path("run").exists()


def test_a_diverging_trial_fails_alone(cli, runs):
    Path("space.yaml").write_text("training.lr: [0.01, 1e30]")
    cli(
        "tune",
        *runs,
        "--model",
        "scs-cnn",
        "--set",
        "training.steps=4",
        "--space",
        "space.yaml",
        "--trials",
        2,
        "--sampler",
        "bga",
        "--out",
        "run",
    )
    assert [t.state.name for t in finished(journal())] == ["COMPLETE", "FAIL"] and Path("run/model.eegdl").exists()


def test_a_changed_space_or_data_set_is_explained(cli, tune, runs):
    cli(*tune, "--timeout", 0, "--out", "run")
    assert len(finished(journal())) == 1
    assert "trials are different" in cli(*[word for word in tune if word != runs[0]], "--out", "run", code=2).err
    Path("space.yaml").write_text(SPACE.replace("0.5", "0.9"))
    assert "space differs in covariance.gamma" in cli(*tune, "--out", "run", code=2).err


def test_the_dashboard_opens_the_study(cli, tune):
    dashboard = pytest.importorskip("optuna_dashboard")
    cli(*tune, "--trials", 2, "--out", "run")
    request = {"REQUEST_METHOD": "GET", "PATH_INFO": "/api/studies/0", "wsgi.errors": None}
    assert b"covariance.gamma" in b"".join(dashboard.wsgi(journal())(request, lambda *_: None))


@pytest.fixture(scope="module")
def postgres():
    binaries = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if binaries is None:
        pytest.skip("PostgreSQL is not installed (Debian: apt-get install postgresql)")
    pytest.importorskip("psycopg")
    folder, port, user = Path(tempfile.mkdtemp()), free_port(), "postgres" if os.geteuid() == 0 else None
    (folder / "password").write_text(PASSWORD)
    if user:
        shutil.chown(folder, user)

    def run(program, *words):
        subprocess.run(
            [binaries / program, "-D", folder / "data", *words],
            user=user,
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
        )

    run("initdb", "-U", "tuner", "-A", "scram-sha-256", "--pwfile", folder / "password", "--no-sync")
    run("pg_ctl", "-w", "-l", folder / "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F", "start")
    yield f"postgresql+psycopg://tuner:{PASSWORD}@127.0.0.1:{port}/postgres"
    run("pg_ctl", "-m", "immediate", "stop")
    shutil.rmtree(folder)


@pytest.mark.parametrize("kind", ["journal", "postgres"])
def test_workers_share_a_study_and_a_kill_loses_only_the_running_trial(tune, kind, request):
    url = request.getfixturevalue("postgres") if kind == "postgres" else None
    command = [
        *EEGDL,
        *tune,
        "--trials",
        "60",
        "--sampler",
        "bga",
        "--out",
        "run",
        *(["--storage", url] if url else []),
    ]
    with Path("a.log").open("w") as first, Path("b.log").open("w") as second:
        workers = [subprocess.Popen(command, stdout=log, stderr=log) for log in (first, second)]
    try:
        wait_for(
            lambda: (
                all("Trial" in Path(name).read_text() for name in ("a.log", "b.log")) or workers[1].poll() is not None
            )
        )
        workers[0].kill()
        assert workers[1].wait(200) == 0, Path("b.log").read_text()
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    trials = finished(url or journal())
    assert len(trials) == len({tuple(t.params.values()) for t in trials}) == 60
    assert "Trial" in Path("a.log").read_text() and "Error" not in Path("a.log").read_text()
    assert not any(PASSWORD.encode() in file.read_bytes() for file in Path().rglob("*") if file.is_file())


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:{}@127.0.0.1:{}/db",
        "nonsense://me:{}@127.0.0.1:{}/db",
        "postgresql://me@127.0.0.1:{1}/db?password={0}",
    ],
)
def test_a_storage_password_is_never_shown(cli, tune, url):
    done = cli(*tune, "--storage", url.format(PASSWORD, free_port()), code=2)
    assert "***" in done.err and PASSWORD not in done.err + done.out
