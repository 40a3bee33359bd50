"""An export of the user's code succeeds or is refused; the process lives."""

from pathlib import Path

import pytest

import eegdl
from eegdl import Decoder, EegdlError

LAB = """
import os, signal, torch
from torch import nn

class Bounded(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.spatial, self.out = nn.Conv1d(n_chans, 4, 1), nn.utils.weight_norm(nn.Linear(4, n_outputs))
    def forward(self, x):
        self.spatial.weight.data = self.spatial.weight.data.renorm(2, 0, 0.1)
        self.spatial.bias.data.clamp_(-0.01, 0.01)
        return self.out(self.spatial(x).var(-1).log())

class Crashing(Bounded):
    def forward(self, x):
        if torch.compiler.is_exporting():
            os.kill(os.getpid(), signal.SIGTERM)
        return super().forward(x)
"""


def fitted(name, trials):
    Path("lab.py").write_text(LAB)
    return Decoder(f"lab.py:{name}", settings={"training.steps": 2}).fit(trials[:20])


def test_a_network_that_bounds_its_weights_exports(easy):
    assert eegdl.export(fitted("Bounded", easy), "m.pt2").difference < 1e-4


def test_a_crash_of_the_exporter_is_an_error(easy):
    with pytest.raises(EegdlError, match="exporter crashed"):
        eegdl.export(fitted("Crashing", easy), "m.onnx", stateful=True)
    assert not list(Path().glob("*.onnx"))
