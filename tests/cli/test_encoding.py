"""Output that is redirected under a Windows code page, which a stream in cp1252 imitates."""

import io
import os
import sys

import pytest

from eegdl.cli import main

NAME = "\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}左"


def printed_under_cp1252(monkeypatch, environment):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "argv", ["eegdl", "predict"])
    monkeypatch.setattr(main, "_tune_process", lambda: None)
    monkeypatch.setattr(main, "app", lambda words, prog_name: sys.stdout.write(NAME))
    main.main()
    return stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("environment", "encoding"), [({}, "utf-8"), ({"PYTHONIOENCODING": "cp1252"}, "cp1252")], ids=["usual", "chosen"]
)
def test_redirected_output_is_utf8_unless_another_encoding_is_chosen(monkeypatch, environment, encoding):
    environment = dict(environment)
    assert printed_under_cp1252(monkeypatch, environment) == NAME.encode(encoding, "replace")
    assert environment["PYTHONIOENCODING"] == f"{encoding}:replace"
