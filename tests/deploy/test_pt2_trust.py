"""An edited .pt2 file runs no code. Each edit here only tries to create a marker file in the test's own folder."""

import json
import subprocess
import sys
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch

import eegdl
from eegdl import EegdlError
from eegdl.deploy.runtime import open_predictor
from tests.builders import ROOT

FIRST_RELEASE = ROOT / "tests" / "fixtures" / "format-1" / "runs"
SECOND_RELEASE = ROOT / "tests" / "fixtures" / "format-2" / "runs"
EXPORT = SECOND_RELEASE / "ensemble.pt2"
GRAPH = "models/model.json"
WEIGHTS = "data/weights/model_weights_config.json"
MARKER = Path("marker")  # each test runs in its own temporary folder
CREATE_MARKER = "open('marker', 'w').close()"
PICKLE_THAT_CREATES_MARKER = b"cbuiltins\nopen\n(Vmarker\nVw\ntR."


def read_entries():
    with zipfile.ZipFile(EXPORT) as archive:
        return {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}


def write_archive(entries, path="edited.pt2"):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(f"edited/{name}", content)
    return Path(path)


def edited_entries(edit):
    """`edit` changes the parsed graph, or the archive's other entries, in place."""
    entries = read_entries()
    program = json.loads(entries[GRAPH])
    edit(program, entries)
    entries[GRAPH] = json.dumps(program).encode()
    return entries


def graph_of(program):
    return program["graph_module"]["graph"]


def call(target, **arguments):
    inputs = [{"name": name, "arg": value, "kind": 1} for name, value in arguments.items()]
    return {"name": "added", "target": target, "inputs": inputs, "outputs": [{"as_none": True}], "metadata": {}}


def map_marker_file():
    return call(
        "torch.ops.aten.from_file.default",
        filename={"as_string": "marker"},
        shared={"as_bool": True},
        size={"as_int": 1},
    )


def without_gradients(*nodes, name="submod_1"):
    """A call of a subgraph that holds `nodes`."""
    graph = {
        "inputs": [],
        "outputs": [],
        "nodes": nodes,
        "tensor_values": {},
        "sym_int_values": {},
        "sym_bool_values": {},
    }
    return call(
        "torch.ops.higher_order.wrap_with_set_grad_enabled",
        enabled={"as_bool": False},
        body={"as_graph": {"name": name, "graph": graph}},
    )


def run_in_plain_torch(path):
    """Without eegdl's check. An edited graph may fail after it has had its effect."""
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.export.load(path).module()(torch.ones(2, 3, 375))


def code_as_a_size(program, entries):
    size = graph_of(program)["tensor_values"]["eeg"]["sizes"][0]["as_expr"]
    size["expr_str"] = f"{CREATE_MARKER} or {size['expr_str']}"


def code_as_a_string_that_sympy_parses(program, entries):
    graph_of(program)["tensor_values"]["eeg"]["sizes"][0]["as_expr"]["expr_str"] = f'Max(2, "{CREATE_MARKER} or 1")'


def an_operator_that_maps_a_file(program, entries):
    graph_of(program)["nodes"].insert(0, map_marker_file())


def that_operator_in_a_subgraph(program, entries):
    graph_of(program)["nodes"].insert(0, without_gradients(map_marker_file()))


def that_operator_as_an_argument(program, entries):
    node = call(
        "torch.ops.higher_order.wrap_with_set_grad_enabled",
        enabled={"as_bool": False},
        body={"as_operator": "torch.ops.aten.from_file.default"},
    )
    node["inputs"] += map_marker_file()["inputs"]
    graph_of(program)["nodes"].insert(0, node)


def code_as_a_keyword(program, entries):
    node = without_gradients()
    node["inputs"].append({"name": f"first={CREATE_MARKER}, second", "arg": {"as_int": 0}, "kind": 2})
    graph_of(program)["nodes"].insert(0, node)


def code_as_the_name_of_an_input(program, entries):
    renamed = json.dumps(program).replace('"eeg"', json.dumps(f"eeg={CREATE_MARKER}"))
    program.update(json.loads(renamed))


def rename_tensor(program, entries, name):
    old = '"ensemble.vote.weights"'
    program.update(json.loads(json.dumps(program).replace(old, json.dumps(name))))
    entries[WEIGHTS] = entries[WEIGHTS].replace(old.encode(), json.dumps(name).encode())


def code_as_the_name_of_a_tensor(program, entries):
    rename_tensor(program, entries, "ensemble.vote.weights\", open('marker', 'w') and \"")


def a_module_to_import_in_the_layout(program, entries):
    Path("creates_marker.py").write_text(CREATE_MARKER)
    sys.modules.pop("creates_marker", None)
    context = json.dumps({"__enum__": True, "fqn": "creates_marker:Kind", "name": "A"})
    layout = {"type": "builtins.tuple", "context": context, "children_spec": []}
    program["graph_module"]["module_call_graph"][0]["signature"]["out_spec"] = json.dumps([1, layout])


def a_pickle_as_sample_inputs(program, entries):
    entries["data/sample_inputs/model.pt"] = PICKLE_THAT_CREATES_MARKER


def a_pickle_as_a_weight(program, entries):
    entries["data/weights/weight_0"] = PICKLE_THAT_CREATES_MARKER
    entries[WEIGHTS] = entries[WEIGHTS].replace(b'"use_pickle": false', b'"use_pickle": true', 1)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (code_as_a_size, "shape expression"),
        (code_as_a_string_that_sympy_parses, "shape expression"),
        (an_operator_that_maps_a_file, "aten.from_file"),
        (that_operator_in_a_subgraph, "aten.from_file"),
        (that_operator_as_an_argument, "aten.from_file"),
        (code_as_a_keyword, "plain name"),
        (code_as_the_name_of_an_input, "plain name"),
        (code_as_the_name_of_a_tensor, "names a tensor"),
        (a_module_to_import_in_the_layout, "not plain tensors"),
        (a_pickle_as_sample_inputs, "pickle"),
        (a_pickle_as_a_weight, "pickle"),
    ],
)
def test_what_torch_would_run_is_refused(cli, monkeypatch, tmp_path, edit, cause):
    monkeypatch.syspath_prepend(tmp_path)
    path = write_archive(edited_entries(edit))
    assert cause in cli("predict", path, SECOND_RELEASE / "test_raw.fif", code=2).err
    assert not MARKER.exists()
    if cause == "aten.from_file" and torch.__version__ < "2.14":
        return  # torch 2.9 fails on these edited nodes before it calls them
    run_in_plain_torch(path)
    assert MARKER.exists()


@pytest.mark.parametrize(
    "target",
    [
        "torch.ops.aten._print.default",
        "torch.ops.aten.save.default",
        "torch.ops.aten.manual_seed.default",
        "torch.ops.higher_order.print",
        "torch.ops.mylab.own_operator.default",
        "torch.export.custom_ops._call_custom_autograd_function_in_pre_dispatch",
        "_operator.attrgetter",
    ],
)
def test_an_operator_that_does_more_than_compute_is_named(target):
    entries = edited_entries(lambda program, _: graph_of(program)["nodes"].insert(0, call(target)))
    with pytest.raises(EegdlError, match=f"calls '{target}'"):
        open_predictor(write_archive(entries))


@pytest.mark.parametrize(
    "name", ["to_folder", "ensemble.__class__", "ensemble.\uff43ompile", "ensemble.voters.classical-2.bias.numpy"]
)
def test_the_name_of_a_tensor_cannot_lead_to_a_method(name):
    entries = edited_entries(lambda program, entries: rename_tensor(program, entries, name))
    with pytest.raises(EegdlError, match="names a tensor"):
        open_predictor(write_archive(entries))


def test_the_name_of_a_subgraph_cannot_lead_to_a_method():
    node = without_gradients(name="to_folder")
    entries = edited_entries(lambda program, _: graph_of(program)["nodes"].insert(0, node))
    with pytest.raises(EegdlError, match="names a subgraph"):
        open_predictor(write_archive(entries))


def test_a_repeated_entry_is_refused():
    path = write_archive(edited_entries(code_as_a_size))
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate name"):
        archive.writestr(f"edited/{GRAPH}", read_entries()[GRAPH])
    with pytest.raises(EegdlError, match="model.json' twice"):
        open_predictor(path)
    assert not MARKER.exists()


def test_a_repeated_key_is_refused():
    entries = read_entries()
    entries[GRAPH] = entries[GRAPH].replace(b'"expr_str"', f'"expr_str": "{CREATE_MARKER}", "expr_str"'.encode(), 1)
    with pytest.raises(EegdlError, match="'expr_str' twice"):
        open_predictor(write_archive(entries))


def test_torchs_older_format_is_refused():
    entries = edited_entries(code_as_a_size)
    with zipfile.ZipFile("older.pt2", "w") as archive:
        archive.writestr("version", "8.0")
        archive.writestr("serialized_exported_program.json", entries[GRAPH])
        for part in ("state_dict", "constants", "example_inputs"):
            archive.writestr(f"serialized_{part}.pt", b"")
    with pytest.raises(EegdlError, match="holds 'version'"):
        open_predictor(Path("older.pt2"))
    assert not MARKER.exists()
    run_in_plain_torch("older.pt2")
    assert MARKER.exists()


def test_torch_reads_only_what_was_checked():
    """Of two archives in one file, Python reads the second. torch's own reader follows the offsets into the first."""
    edited = edited_entries(code_as_a_size)
    unedited = read_entries()
    unedited[GRAPH] = unedited[GRAPH].ljust(len(edited[GRAPH]))
    both = Path("both.pt2")
    both.write_bytes(write_archive(edited).read_bytes() + write_archive(unedited).read_bytes())
    open_predictor(both)
    assert not MARKER.exists()
    run_in_plain_torch(both)
    assert MARKER.exists()


def test_guards_notes_and_unknown_plain_fields_do_no_harm():
    def edit(program, entries):
        program["guards_code"] = [CREATE_MARKER]
        program["added_by_a_later_torch"] = {"count": 1, "mode": "plain"}
        graph_of(program)["nodes"][0]["metadata"]["custom"] = "not JSON, so torch would fail if it were given this"

    open_predictor(write_archive(edited_entries(edit))).predict_proba(eegdl.read(SECOND_RELEASE / "test_raw.fif"))
    assert not MARKER.exists()


def test_inspect_reads_exports_without_torch_or_a_runtime():
    files = [write_archive(edited_entries(code_as_a_size)), FIRST_RELEASE / "default.pt2"]
    files += [FIRST_RELEASE / "default.onnx", SECOND_RELEASE / "default.onnx"]
    command = [sys.executable, "-X", "importtime", "-m", "eegdl", "inspect", "--json", *files]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert [facts["channels"] for facts in json.loads(done.stdout)] == [["C3", "Cz", "C4"]] * 4
    assert not imported & {"torch", "sympy", "onnx", "onnxruntime"}
    assert not MARKER.exists()


@pytest.mark.parametrize("export", [EXPORT, SECOND_RELEASE / "default.onnx"], ids=["pt2", "onnx"])
@pytest.mark.parametrize("length", [0, 999, -99])
def test_inspect_says_that_a_cut_export_is_damaged(cli, export, length):
    Path(export.name).write_bytes(export.read_bytes()[:length])
    assert "damaged" in cli("inspect", export.name, code=2).err


@pytest.mark.parametrize(("export", "key"), [(FIRST_RELEASE / "default.pt2", "finished"), (EXPORT, "ensemble")])
def test_the_exports_of_both_releases_predict_the_same(export, key):
    found = open_predictor(export).predict_proba(eegdl.read(export.parent / "test_raw.fif"))
    with np.load(export.parent / "expected.npz") as expected:
        np.testing.assert_allclose(found, expected[key], atol=1e-4)


OWN_NETWORKS = """
import torch
from torch import nn
from torch.nn import functional


class Varied(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.graph = nn.ModuleDict({"8-12 Hz": nn.Conv1d(n_chans, 4, 75, stride=75)})
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)
        self.gru = nn.GRU(4, n_outputs, batch_first=True)

    def forward(self, x):
        x = functional.pad(self.graph["8-12 Hz"](x), (1, 1), mode="reflect")
        x = functional.interpolate(x, scale_factor=0.5, mode="linear").mT
        with torch.enable_grad():
            x = x.clamp(min=-torch.inf) + torch.tensor([1.0]) + 0 * (x.shape[0] / 2)
        if not self.training:
            x = torch.cond(x.abs().sum() >= 0, torch.sin, torch.cos, (x,))
        return self.gru(self.attention(x, x, x)[0])[0][:, -1]


class Printing(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.head = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        torch.ops.aten._print("forward")
        return self.head(x.mean(-1))
"""


def train_own(cli, name):
    Path("own.py").write_text(OWN_NETWORKS)
    data = SECOND_RELEASE / "train_raw.fif"
    test = SECOND_RELEASE / "test_raw.fif"
    cli("train", data, "--test", test, "--model", f"own.py:{name}", "--set", "training.steps=2", "--out", "run")


def test_a_network_of_ordinary_operators_exports_and_opens(cli):
    train_own(cli, "Varied")
    cli("export", "run", "--trust", "--out", "own.pt2")
    cli("predict", "own.pt2", SECOND_RELEASE / "test_raw.fif")
    assert str(Path.cwd()).encode() not in Path("own.pt2").read_bytes()


def test_a_network_that_would_be_refused_is_not_exported(cli):
    train_own(cli, "Printing")
    message = cli("export", "run", "--trust", "--out", "own.pt2", code=2).err
    assert "cannot be exported to .pt2: it calls 'torch.ops.aten._print" in message
    assert not Path("own.pt2").exists()
