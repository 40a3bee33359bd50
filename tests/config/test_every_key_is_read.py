"""Every key of the schema is read by the code that does the work, and not only checked, stored or warned of."""

import sys
from contextlib import contextmanager
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

import eegdl
import eegdl.experiment.resolve
from eegdl import Decoder
from eegdl.config.base import Settings
from eegdl.config.schema import Config, Data
from tests.builders import ROOT, save_backbone, with_pauses, write_raw

PACKAGE = ROOT / "eegdl"
# Reading a key in these does not use it.
BOOKKEEPING = ("unused.py", "training_length.py", "identity.py", "start_run.py", "comparison.py")
CHECKS = ("is_usual", "_refuse_what_cannot_work", "_decisions")


def sections(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from sections(inner)


def keys_of(section):
    """As (class, field), with those of every section within."""
    for name, field in section.model_fields.items():
        yield section.__name__, name
        for inner in sections(field.annotation):
            yield from keys_of(inner)


def does_the_work(frame):
    """Whether the package itself reads it, and neither as bookkeeping nor through one of pydantic's validators."""
    if not frame.f_code.co_filename.startswith(str(PACKAGE)):
        return False
    while frame.f_code.co_filename.startswith((str(PACKAGE / "config"), __file__)):  # a property, for its caller
        frame = frame.f_back
    file = Path(frame.f_code.co_filename)
    is_check = any(name in frame.f_code.co_qualname for name in CHECKS)
    is_cache = file == PACKAGE / "decoder" / "pretraining_cache.py"
    return file.is_relative_to(PACKAGE) and file.name not in BOOKKEEPING and not is_check and not is_cache


@contextmanager
def watching():
    read = set()

    def get(self, name):
        key = type(self).__name__, name
        if key not in read and name[0] != "_" and does_the_work(sys._getframe(1)):
            read.add(key)
        return object.__getattribute__(self, name)

    Settings.__getattribute__ = get
    try:
        yield read
    finally:
        del Settings.__getattribute__


@pytest.mark.filterwarnings("ignore")
def test_no_key_is_left_unread(cli, runs):
    paced = write_raw(Path("paced_raw.fif"), with_pauses(0, cues=8))
    brief = ["--set", "training.steps=2", "--set", "training.pretrain_steps=2"]
    with watching() as read:
        cli("models")
        cli("train", runs[0], "--test", runs[1], "--pool", runs[2], *brief, "--set", "select.channels=10")
        cli("evaluate", runs[0], "--folds", 2, "--model", "combination-lagrange,sklearn")
        cli("tune", *runs[:2], "--model", "csp-lda", "--trials", 1, "--folds", 2)
        cli("train", runs[0], "--model", "braindecode:CBraMod", "--pretrained", save_backbone("CBraMod"), *brief)
        eegdl.train(paced, Decoder("self-paced"))
    assert set(keys_of(Config)) - read == set()


def test_a_key_that_is_only_stored_is_noticed(runs):
    class Wider(Data):
        forgotten: int = 0

    data = Wider(files=[str(runs[0])])
    request = Decoder("tangent-space").request()
    with watching() as read:
        eegdl.experiment.resolve.resolve("train", [request.with_config(request.config.replacing(data=data))])
    assert ("Wider", "window") in read and ("Wider", "forgotten") in set(keys_of(Wider)) - read
