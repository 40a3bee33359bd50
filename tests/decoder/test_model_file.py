import json
import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import eegdl
from eegdl import EegdlError
from eegdl.decoder.model_file import load_model, pack, save_model
from tests.builders import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"


@pytest.mark.parametrize("name", ["default", "lip-sync"])
def test_models_of_format_1_open_and_answer_as_they_did(name):
    with np.load(FIXTURES / "expected.npz") as stored:
        np.testing.assert_allclose(
            eegdl.load(FIXTURES / f"{name}.eegdl").predict_proba(stored["eeg"]), stored[name], atol=1e-4
        )


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:],
        lambda b: b.replace(b"left", b"lift"),
        lambda b: b"",
    ],
    ids=["cut short", "a flipped bit", "edited", "empty"],
)
def test_a_damaged_file_is_refused(model, damage):
    save_model(model, path := Path("model.eegdl"))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(EegdlError, match="damaged"):
        load_model(path)


def test_a_newer_format_is_refused(model):
    packed = pack(model)
    packed["metadata"]["eegdl"] = json.dumps({"format": 99})
    safetensors.torch.save_file(packed["tensors"], "new.eegdl", packed["metadata"])
    with pytest.raises(EegdlError, match="version 99.*Upgrade"):
        load_model(Path("new.eegdl"))


def test_a_checkpoint_is_never_unpickled_freely():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("made",)

    torch.save({"eegdl": MakesAFolder()}, "foreign.ckpt")
    with pytest.raises(EegdlError, match="only tensors"):
        load_model(Path("foreign.ckpt"))
    assert not Path("made").exists()


def test_a_failed_write_leaves_the_old_model(model, monkeypatch):
    save_model(model, path := Path("out/model.eegdl"))
    before = path.read_bytes()

    def half(self, data):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(EegdlError, match="No space"):
        save_model(model, path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
