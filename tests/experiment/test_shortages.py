"""A full disk and a lack of memory are called that, wherever they strike, and the run goes on afterwards."""

import errno
import itertools
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl import EegdlError
from eegdl.shortage import ShortageError, naming_shortages
from tests.builders import EEGDL, FAST, metrics, probabilities

FAILING_THREAD = """
import threading
import eegdl.cli.main

def write():
    raise {}

def command(*words, **keywords):
    thread = threading.Thread(target=write)
    thread.start()
    thread.join()

eegdl.cli.main.app = command
eegdl.cli.main.main()
"""


@contextmanager
def files_of_at_most(n_bytes):
    """A write beyond that size is cut short and fails, as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.MonkeyPatch.context() as patch:  # Python would leave the bytecode of an import cut short, for good
        patch.setattr(sys, "dont_write_bytecode", True)
        patch.setenv("PYTHONDONTWRITEBYTECODE", "1")
        resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


@pytest.mark.parametrize(
    "command",
    [
        ("train", "--model", "log-power", "--set", "training.epochs=1"),
        ("evaluate", *FAST, "--folds", 2),
        ("tune", *FAST, "--trials", 1),
    ],
    ids=lambda command: command[0],
)
def test_a_disk_that_fills_at_any_file_gives_a_plain_error_and_the_run_resumes(cli, runs, monkeypatch, command):
    words = *command, *runs[:2]
    replace, written = Path.replace, []
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", lambda draft, path: written.append(path) or replace(draft, path))
        cli(*words, "--out", "whole")
    assert len(written) > 5

    for n_written in range(len(written)):
        calls, out = itertools.count(), Path(f"run{n_written}")

        def replace_while_there_is_room(draft, path, calls=calls, n_written=n_written):
            if next(calls) >= n_written:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return replace(draft, path)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace_while_there_is_room)
            assert "The disk is full" in cli(*words, "--out", out, code=2).err
        assert not list(out.rglob(".eegdl-*"))
        cli(*words, "--out", out, "--resume")
        assert (out / "report.html").exists()
        np.testing.assert_array_equal(probabilities(out / "predictions.csv"), probabilities("whole/predictions.csv"))


@pytest.mark.parametrize(("storage", "n_bytes"), [((), 6000), (("--storage", "sqlite:///study.db"), 20_000)])
def test_a_study_goes_on_after_a_write_was_cut_short(cli, runs, storage, n_bytes):
    words = "tune", *runs[:2], *FAST, "--trials", 6, "--out", "run", *storage
    with files_of_at_most(n_bytes):
        error = cli(*words, code=2).err
    assert "disk" in error and "study." in error
    cli(*words)
    assert sum(trial["state"] in ("complete", "pruned") for trial in metrics("run")["tuning"]["history"]) == 6


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_an_export_onto_a_full_disk_leaves_no_file(easy, suffix):
    """In a process of its own, as torch's writer aborts it when a write fails."""
    pytest.importorskip("onnxruntime")
    eegdl.Decoder("csp-lda").fit(easy).save("model.eegdl")
    with files_of_at_most(2000):
        command = [*EEGDL, "export", "model.eegdl", "--out", f"out/model{suffix}"]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "The disk is full" in done.stderr
    assert not list(Path("out").iterdir())


@pytest.mark.parametrize(
    ("error", "code", "start"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 2, "Error: The disk is full"),  # as in TensorBoard's
        (RuntimeError("can't start new thread"), 2, "Error: Out of memory"),  # as in loky's
        (KeyError("other"), 0, "Exception in thread"),
    ],
)
def test_a_shortage_in_a_librarys_thread_ends_the_run_with_a_plain_error(error, code, start):
    script = FAILING_THREAD.format(repr(error))
    done = subprocess.run([sys.executable, "-c", script, "train"], capture_output=True, text=True)
    assert done.returncode == code and done.stderr.startswith(start)


@pytest.mark.parametrize(
    "place",
    [
        "mne.io.read_raw_fif",
        "eegdl.data.recording.Recording._read",
        "eegdl.voters.covariance.CovarianceVoter.fit",
        "eegdl.decoder.model.Model.vote",
    ],
)
@pytest.mark.parametrize("command", ["train", "evaluate", "tune"])
def test_a_lack_of_memory_blames_neither_a_file_nor_a_network(cli, runs, monkeypatch, place, command):
    monkeypatch.setattr(place, failing(MemoryError("Unable to allocate 9 GiB")))
    error = cli(command, *runs[:2], *FAST, code=2).err
    assert "Out of memory" in error
    assert not any(word in error for word in ("damaged", "Cannot read", "network", "batch_size"))


def test_a_lack_of_memory_blames_no_file_in_python(runs, easy, monkeypatch):
    decoder = eegdl.Decoder("tangent-space").fit(easy)
    decoder.save("model.eegdl")
    monkeypatch.setattr("eegdl.data.recording.Recording._read", failing(MemoryError()))
    monkeypatch.setattr("eegdl.decoder.model_file.unpack", failing(MemoryError()))
    with pytest.raises(EegdlError, match="^Out of memory"):
        eegdl.read(runs)
    with pytest.raises(EegdlError, match="^Out of memory"):
        eegdl.load("model.eegdl")


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "Out of memory"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "Out of memory"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"), "Out of memory"),
        (ImportError("libtorch_cpu.so: failed to map segment from shared object"), "Out of memory"),
        (OSError(errno.EDQUOT, "Disk quota exceeded"), "The disk is full"),
        (OSError("800 requested and 500 written"), "The disk is full"),
    ],
)
def test_a_shortage_is_found_behind_another_error(error, message):
    with pytest.raises(ShortageError, match=message), naming_shortages():
        raise EegdlError("The file is damaged.") from error


@pytest.mark.parametrize("error", [EegdlError("There is no class 'out of memory'."), OSError(errno.EIO, "I/O error")])
def test_other_errors_stay_as_they_are(error):
    with pytest.raises(type(error)) as caught, naming_shortages():
        raise error
    assert caught.value is error
