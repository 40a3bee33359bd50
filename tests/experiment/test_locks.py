"""One command at a time writes to a run folder, and a killed one leaves neither a lock nor temporary files."""

import errno
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import filelock
import pytest

import eegdl
from eegdl import EegdlError, EegdlWarning
from eegdl.config.training import Training
from eegdl.experiment.folder import RunFolder
from eegdl.locks import remove_leftovers
from tests.builders import FAST, metrics

WRITER = """
from pathlib import Path
from eegdl.experiment.folder_lock import as_writer
from eegdl.files import atomic
from eegdl.locks import scratch_folder

with (
    as_writer(Path("run"), "evaluate"),
    atomic(Path("run/folds/0.npy")) as fold,
    atomic(Path(".cache/pool.f32")) as pool,
    scratch_folder() as scratch,
):
    for file in (fold, pool, scratch / "study.journal"):
        file.write_text("half")
    print("writing", flush=True)
    input()
"""


@contextmanager
def another_process_writing():
    """Keep a process in the middle of its writes during the block, and then kill it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WRITER], **pipes) as process:
        try:
            assert process.stdout.readline() == "writing\n"
            yield
        finally:
            process.kill()


@pytest.fixture(autouse=True)
def _own_temporary_folder(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", None)


def hidden_files():
    return sorted(Path().rglob(".eegdl-*"))


def claim(command, study_key=None, **flags):
    return RunFolder.choose(Path("run"), command, **flags).claim(Training(), study_key)


@pytest.mark.parametrize("command", ["train", "evaluate", "tune"])
@pytest.mark.parametrize("flags", [(), ("--resume",), ("--overwrite",)], ids=str)
def test_a_folder_in_use_is_refused(cli, runs, command, flags):
    with claim("evaluate"):
        before = sorted(Path("run").iterdir())
        assert "Another eegdl command is writing" in cli(command, *runs, *FAST, "--out", "run", *flags, code=2).err
        assert sorted(Path("run").iterdir()) == before


def test_a_folder_in_use_is_refused_in_python_and_under_another_name(easy):
    with claim("train"), pytest.raises(EegdlError, match="Another eegdl command is writing"):
        eegdl.evaluate(easy, "tangent-space", out=Path("run", "..", "run").absolute(), overwrite=True)


def test_a_killed_command_leaves_no_lock_and_its_temporary_files_go_with_the_next(cli, runs):
    cli("evaluate", *runs, *FAST, "--out", "run")
    words = "evaluate", *runs, *FAST, "--out", "run", "--resume"
    with another_process_writing():
        in_use = hidden_files()
        assert {path.parts[0] for path in in_use} == {"run", ".cache", "tmp"}
        assert "Another eegdl command" in cli(*words, code=2).err
        assert hidden_files() == in_use
    cli(*words)
    assert hidden_files() == []


def test_files_of_other_names_are_no_leftovers():
    files = [Path(name) for name in (".eegdl-notes.txt", ".eegdl", "eegdl-0123abcd.new.txt")]
    for file in files:
        file.touch()
    remove_leftovers(Path())
    assert all(file.exists() for file in files)


@pytest.mark.parametrize(("study_key", "flags"), [("other", {}), ("same", {"overwrite": True})])
def test_a_running_study_is_not_replaced(study_key, flags):
    with (
        claim("tune", "same"),
        pytest.raises(EegdlError, match="Another eegdl command"),
        claim("tune", study_key, **flags),
    ):
        pass


def test_a_second_worker_joins_a_running_study_and_another_study_is_refused(cli, runs, monkeypatch):
    from eegdl.tuning import study

    words = "tune", *runs[:2], *FAST, "--out", "run", "--trials"
    run_workers = study._run_workers

    def let_others_come_first(*arguments):
        monkeypatch.setattr(study, "_run_workers", run_workers)
        assert "Another eegdl command" in cli(*words, 1, "--study", "second", code=2).err
        cli(*words, 2)
        run_workers(*arguments)

    monkeypatch.setattr(study, "_run_workers", let_others_come_first)
    out = cli(*words, 3).out
    assert "Trial 2" in out and "Trial 1" not in out
    assert len(metrics("run")["tuning"]["history"]) == 3 and hidden_files() == []


def test_a_drive_without_locks_is_written_to_with_a_warning(easy, monkeypatch):
    def refuse(*arguments, **keywords):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(EegdlWarning, match="has no file locks"):
        eegdl.evaluate(easy, "tangent-space", out="run")
    assert metrics("run")["n_trials"] == 80
