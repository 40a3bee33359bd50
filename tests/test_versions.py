"""The versions that a model was trained with stay with it, and decide nothing."""

import json
import pickle
import platform
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

import eegdl
from eegdl.decoder.identity import Identity
from eegdl.decoder.model_file import load_info, save_model
from eegdl.versions import installed_versions
from tests.builders import ROOT

EARLIER = {"eegdl": "0.0.1", "torch": "1.0"}


@pytest.fixture(scope="module")
def trained(easy):
    return eegdl.Decoder("tangent-space").fit(easy[:40]).model_


@pytest.fixture
def trained_earlier(trained):
    return replace(trained, info=replace(trained.info, versions=EARLIER))


def test_they_are_read_without_importing_a_library():
    code = "import sys, eegdl.versions as v; v.installed_versions(); assert not {'torch', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_new_model_has_the_installed_ones(trained):
    expected = {"eegdl": eegdl.__version__, "python": platform.python_version(), "numpy": np.__version__}
    assert trained.info.versions == installed_versions()
    assert trained.info.versions.items() >= expected.items() and "torch" in trained.info.versions


def test_they_stay_through_loading_pickling_updating_and_saving(trained_earlier, easy, cli):
    save_model(trained_earlier, Path("first.eegdl"))
    pickle.loads(pickle.dumps(eegdl.load("first.eegdl"))).partial_fit(easy[40:44]).save("again.eegdl")
    assert "Versions   eegdl 0.0.1, torch 1.0\n" in cli("inspect", "again.eegdl").out
    assert json.loads(cli("inspect", "again.eegdl", "--json").out)[0]["versions"] == EARLIER


def test_a_fine_tuned_model_has_the_installed_ones(trained_earlier, easy):
    tuned = eegdl.Decoder("tangent-space").fit(easy[40:], init=eegdl.Decoder.of(trained_earlier))
    assert tuned.model_.info.versions == installed_versions()


def test_a_file_without_them_is_given_none(cli):
    eegdl.load(ROOT / "tests" / "fixtures" / "format-1" / "default.eegdl").save("again.eegdl")
    assert load_info(Path("again.eegdl")).versions == {}
    assert "Versions" not in cli("inspect", "again.eegdl").out


def test_they_are_no_part_of_an_identity(trained, trained_earlier):
    assert Identity.of(trained.config, [], trained).key() == Identity.of(trained.config, [], trained_earlier).key()


def test_the_citation_file_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == eegdl.__version__
    assert citation["authors"][0]["name"] in (ROOT / "LICENSE").read_text()
