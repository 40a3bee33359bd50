"""Decoding works with only the packages that the manual lists, and a missing one is named with its install line."""

import importlib.metadata
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import eegdl
from tests.builders import ROOT

RUNS = ROOT / "tests" / "fixtures" / "format-3" / "runs"
PUSH = """
import sys, numpy, eegdl
decoder = eegdl.CommandDecoder(sys.argv[1], sfreq=float(sys.argv[2]))
decoder.push(numpy.random.default_rng(0).normal(0, 1e-5, (len(decoder.channels), 1000)))
print(decoder.fault_code, len(decoder.state))
"""


def link(package, folder):
    """Make an installed package, and all that it requires, appear in `folder`."""
    distribution = importlib.metadata.distribution(package)
    for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
        if not (folder / top).exists():
            (folder / top).symlink_to(distribution.locate_file(top))
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            link(requirement.name, folder)


def run_with(packages, *words):
    folder = Path("packages").resolve()
    folder.mkdir(exist_ok=True)
    for package in packages.split():
        link(package, folder)
    environment = {"PYTHONPATH": f"{folder}:{ROOT}", "HOME": str(Path.cwd())}
    return subprocess.run([sys.executable, "-S", *map(str, words)], env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def stateful(tmp_path_factory):
    return eegdl.export(RUNS / "self-paced", tmp_path_factory.mktemp("small") / "m.onnx", stateful=True).path


def test_the_command_decoder_needs_numpy_and_onnxruntime(stateful):
    assert "pip install onnxruntime" in run_with("numpy", "-c", PUSH, stateful, 100).stderr
    for model in (stateful, RUNS / "self-paced.onnx"):
        assert run_with("onnxruntime", "-c", PUSH, model, 100).stdout.startswith("0 ")
    assert "pip install scipy" in run_with("", "-c", PUSH, stateful, 250).stderr


def test_stream_needs_typer_too_and_a_replay_mne(stateful):
    words = "-m", "eegdl", "stream", stateful, "--publish", ""
    replay = *words, "--replay", RUNS / "paced-test_raw.fif", "--speed", 0
    for packages, missing in (("numpy onnxruntime", "typer"), ("typer", "mne")):
        done = run_with(packages, *replay)
        assert done.returncode == 2 and f"pip install {missing}" in done.stderr and "Traceback" not in done.stderr
    assert '"command": "left"' in run_with("mne", *replay).stdout
    assert '"fault": null' in run_with("", *replay, "--json").stdout
    assert "pip install aiohttp" in run_with("", *replay, "--serve", 0).stderr
