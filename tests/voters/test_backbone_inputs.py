"""What pretrained models are given, and how their files are found."""

from pathlib import Path

import pytest
import safetensors.torch
import torch

import eegdl
from eegdl.errors import EegdlError, EegdlWarning
from eegdl.models.backbones import signals
from eegdl.models.backbones.files import find_files
from tests.builders import backbone, save_backbone
from tests.voters.test_pretrained import FROZEN, fit, seen_by_the_model, voter_of

pytestmark = pytest.mark.filterwarnings("ignore")


class FourierInputs(torch.overrides.TorchFunctionMode):
    """Notes the type of each FFT's input, before the CPU's autocast raises it to float32. CUDA's does not."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function in (torch.fft.rfft, torch.stft):
            self.dtypes.add(arguments[0].dtype)
        return function(*arguments, **(keywords or {}))


@pytest.mark.parametrize("name", ["CBraMod", "BIOT", "EEGDINO", "LUNA"])
def test_under_mixed_precision_a_backbone_gets_the_same_float32_signal(name, easy):
    voter = voter_of(fit(name, easy[:8], save_backbone(name), steps=1, settings=FROZEN))
    seen = []
    voter.backbone.model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    x = torch.randn(2, *voter.spec.shape)
    voter.features(x)
    with torch.autocast("cpu", torch.bfloat16), FourierInputs() as transforms:
        voter.features(x)
    assert transforms.dtypes == {torch.float32}
    torch.testing.assert_close(seen[1], seen[0], rtol=0, atol=0)


def test_eegpt_gets_millivolts_and_a_stored_model_keeps_its_scale(easy, monkeypatch):
    folder = save_backbone("EEGPT")
    with monkeypatch.context() as earlier:
        earlier.setitem(signals._TRAINED_ON, "EEGPT", signals.TrainedOn(256, signals.WIDE_BAND, None, None, True))
        fit("EEGPT", easy[:8], folder, steps=1, settings=FROZEN).save("stored.eegdl")
    assert seen_by_the_model(eegdl.load("stored.eegdl"), easy[:8]).std() == pytest.approx(1, rel=0.2)

    seen = seen_by_the_model(fit("EEGPT", easy[:8], folder, steps=1, settings=FROZEN), easy[:8])
    assert seen.std() == pytest.approx(1e3 * easy.data[:8].std(-1).mean(), rel=0.3)


def test_eegdino_says_that_its_channels_go_by_position(easy):
    with pytest.warns(EegdlWarning, match="knows channels by their order alone"):
        fit("EEGDINO", easy[:8], save_backbone("EEGDINO", n_chans=19), steps=1, settings=FROZEN)
    folder = save_backbone("EEGDINO", "narrow", n_channel_embeddings=4)
    with pytest.raises(EegdlError, match="takes up to 4 channels, not 11"):
        fit("EEGDINO", easy[:8], folder)
    named = FROZEN | {"voters.network.pretrained.montage": ["C3", "C4"]}
    assert seen_by_the_model(fit("EEGDINO", easy[:8], folder, steps=1, settings=named), easy[:2]).shape[1] == 2


def test_lunas_file_needs_no_config(easy, monkeypatch):
    Path("luna").mkdir()
    safetensors.torch.save_model(backbone("LUNA", depth=8), "luna/LUNA_base.safetensors")
    asked = []
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *names: asked.append(names) or f"luna/{names[1]}")
    with pytest.warns(EegdlWarning, match="100.0% of"):
        decoder = fit("LUNA", easy[:8], "lab/LUNA/LUNA_base.safetensors", steps=1, settings=FROZEN)
    assert set(asked) == {("lab/LUNA", "LUNA_base.safetensors")}
    assert seen_by_the_model(decoder, easy[:2]).shape[2] == 760  # 3 s at 256 Hz, in patches of 40

    Path("luna/LUNA_large.safetensors").touch()
    assert find_files("luna/LUNA_large.safetensors").read_settings()["depth"] == 10
    with pytest.raises(EegdlError, match="one of its files: LUNA_base.safetensors"):
        find_files("luna")
