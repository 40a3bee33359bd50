import os
import warnings
from pathlib import Path
from types import SimpleNamespace

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the suite runs one process on each core
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["LSLAPICFG"] = str(Path(__file__).parent / "fixtures" / "lsl_api.cfg")

import pytest
from hypothesis import settings

from eegdl import EegdlWarning, simulate
from tests.builders import QUICK, write_recording

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EEGDL_CACHE", str(tmp_path / ".cache"))


@pytest.fixture(autouse=True)
def _figures(request, monkeypatch):
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("eegdl.report.page._draw", lambda _: [])


@pytest.fixture(scope="session")
def real():
    if "EEGDL_TEST_DATA" not in os.environ:
        pytest.skip("set EEGDL_TEST_DATA to the folder of real recordings")
    return Path(os.environ["EEGDL_TEST_DATA"])


@pytest.fixture(scope="session")
def easy():
    """80 simulated trials in four runs, which any sound model decodes."""
    return simulate(80, depth=0.7, seed=1)


@pytest.fixture(scope="session")
def model(easy):
    """The default model, briefly trained on the first three runs of `easy`."""
    from eegdl.config.catalog import load_config
    from eegdl.decoder.fitting import fit_model

    return fit_model(load_config(settings=QUICK), easy[:60])


@pytest.fixture(scope="session")
def runs(tmp_path_factory, easy):
    """The four runs of `easy` as continuous FIF files."""
    folder = tmp_path_factory.mktemp("runs")
    return [write_recording(folder / f"run{i + 1}_raw.fif", easy[20 * i : 20 * i + 20]) for i in range(4)]


@pytest.fixture
def cli(capsys):
    """Run a command in this process."""
    from eegdl.cli.main import main

    def run(*words, code=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EegdlWarning)
        yield
