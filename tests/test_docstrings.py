"""All that the API reference shows has a whole docstring, and its examples run."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import shutil

import pytest

import eegdl
from tests.builders import ROOT

REFERENCE = "\n".join(page.read_text() for page in sorted((ROOT / "docs" / "reference").glob("*.md")))
ENTRIES = dict(re.findall(r"^::: ([\w.]+)(?:\n +options:\n +members: \[(.*)\])?", REFERENCE, re.MULTILINE))
MEMBERS = [f"{name}.{member}" for name, members in ENTRIES.items() for member in members.split(", ") if member]
RESULTS = ("Origin", "Exported", "Command", "Scores", "Explanation")  # which users only read


def documented(heading, docstring):
    section = re.search(rf"^{heading}\n-+\n(.*?)(?:\n\n|\Z)", docstring, re.MULTILINE | re.DOTALL)
    entries = re.findall(r"^(\S[^:\n]*)", section[1], re.MULTILINE) if section else []
    return [name.strip(" *") for entry in entries for name in entry.split(",")]


def test_the_reference_has_every_public_name():
    modules = map(
        importlib.import_module, ["eegdl", "eegdl.layers", "eegdl.classical", "eegdl.optimize", "eegdl.tuning"]
    )
    assert {f"{module.__name__}.{name}" for module in modules for name in module.__all__} <= set(ENTRIES)


def test_a_type_checker_sees_the_names_that_are_imported_on_first_use():
    imports = re.findall(r"^    from ([\w.]+) import (.*)", inspect.getsource(eegdl), re.MULTILINE)
    assert {name: module for module, names in imports for name in names.split(", ")} == eegdl._HOMES
    assert set(eegdl.__all__) == {*eegdl._HOMES, "EegdlError", "EegdlWarning"}


@pytest.mark.parametrize("name", [*ENTRIES, *MEMBERS])
def test_each_parameter_is_explained(name):
    public = pkgutil.resolve_name(name)
    docstring = inspect.cleandoc(public.__doc__)
    assert docstring
    if isinstance(public, property) or name.endswith(("Error", "Warning", ".Trials", ".Evaluation", *RESULTS)):
        return
    parameters = [parameter for parameter in inspect.signature(public).parameters if parameter != "self"]
    assert documented("Parameters", docstring) == parameters


@pytest.mark.parametrize("name", ["eegdl.Evaluation", "eegdl.metrics.scores.Scores"])
def test_each_attribute_of_a_result_is_explained(name):
    result = pkgutil.resolve_name(name)
    attributes = [field.name for field in dataclasses.fields(result)]
    assert sorted(documented("Attributes", inspect.cleandoc(result.__doc__))) == sorted(attributes)


@pytest.mark.parametrize("name", [name for name in ENTRIES if not name.endswith(RESULTS)])
def test_the_examples_run(name):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-2" / "runs" / "self-paced", "control")
    examples = doctest.DocTestFinder().find(pkgutil.resolve_name(name), name, globs={})
    runner = doctest.DocTestRunner()
    report = []
    for example in examples:
        runner.run(example, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
