"""Checks a .pt2 archive against what eegdl writes, before torch sees it.

torch treats the archive as trusted code. It unpickles entries, and `pt2_graph` lists what it does with the graph.
It is given a copy made of the checked entries alone, so its own zip reader cannot find what Python's did not.
"""

import io
import json
import re
import zipfile
from pathlib import Path
from typing import Any

from eegdl import limits
from eegdl.deploy.pt2_graph import Pt2Refusal, check_graph, quoted

_GRAPH = "models/model.json"
_TENSOR_TABLES = ("data/weights/model_weights_config.json", "data/constants/model_constants_config.json")
_SAMPLE_INPUTS = "data/sample_inputs/model.pt"  # a pickle, unless it is empty
_PLAIN_ENTRY = re.compile(
    r"archive_format|archive_version|byteorder|\.data/\w+|extra/\w+|data/weights/weight_\d+|data/constants/tensor_\d+",
    re.ASCII,
)
_TENSOR_FILE = re.compile(r"(weight|tensor)_\d+", re.ASCII)


def archive_entries(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the entries by their names inside the archive's top folder. Refuse any that eegdl does not write."""
    if sum(entry.file_size for entry in archive.infolist()) > limits.MODEL_BYTES:
        raise Pt2Refusal(f"it unpacks to more than the {limits.MODEL_BYTES >> 30} GiB that a model may have")
    entries = {}
    for entry in archive.infolist():
        name = entry.filename.partition("/")[2]
        is_known = name in (_GRAPH, *_TENSOR_TABLES) or _PLAIN_ENTRY.fullmatch(name)
        is_empty_sample = name == _SAMPLE_INPUTS and entry.file_size == 0
        if not (is_known or is_empty_sample):
            raise Pt2Refusal(f"it holds {quoted(name or entry.filename)}, which may be a pickle")
        if name in entries:
            raise Pt2Refusal(f"it holds {quoted(name)} twice")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Pt2Refusal(f"it holds {quoted(name)} in a compression that torch does not use")
        entries[name] = entry
    return entries


def read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """Unpack no more than the entry's stated size."""
    with archive.open(entry) as handle:
        return handle.read(entry.file_size)


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object. A repeated key is refused, as two parsers may keep different values of it."""
    content = {}
    for key, value in pairs:
        if key in content:
            raise Pt2Refusal(f"its JSON has the key {quoted(key)} twice")
        content[key] = value
    return content


def _check_tensor_table(table: dict[str, Any]) -> None:
    """Refuse a table of weights or constants, unless each is raw data in a file that is named as torch does."""
    for name, tensor in table["config"].items():
        if tensor["use_pickle"] is not False or not _TENSOR_FILE.fullmatch(tensor["path_name"]):
            raise Pt2Refusal(f"it stores {quoted(name)} in a form that may be a pickle")


def checked_copy(path: Path) -> io.BytesIO:
    """Return a copy of the archive for `torch.export.load`, or raise `Pt2Refusal`."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: read_entry(archive, entry) for name, entry in archive_entries(archive).items()}

    documents = {}
    for name in (_GRAPH, *_TENSOR_TABLES):
        documents[name] = json.loads(contents[name], object_pairs_hook=_without_repeated_keys)
    tables = [documents[name] for name in _TENSOR_TABLES]
    for table in tables:
        _check_tensor_table(table)
    check_graph(documents[_GRAPH], [table["config"] for table in tables])

    # torch gets the JSON as it was parsed here, and without what `check_graph` has removed.
    for name, document in documents.items():
        contents[name] = json.dumps(document).encode()
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for name, content in contents.items():
            archive.writestr(f"model/{name}", content)
    copy.seek(0)
    return copy
