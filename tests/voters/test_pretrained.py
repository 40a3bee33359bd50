"""braindecode's pretrained models, with weights that these tests save themselves."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import Decoder, simulate
from eegdl.config.catalog import load_config
from eegdl.data.electrodes.positions import channel_info
from eegdl.data.trials import resample
from eegdl.decoder.model_file import save_model
from eegdl.errors import EegdlError, EegdlWarning
from eegdl.models.backbones.backbone import Backbone
from eegdl.models.backbones.signals import montage_matrix
from eegdl.models.braindecode import braindecode_class, import_braindecode
from eegdl.training.module import trained_weights
from tests.builders import SMALL_BACKBONES, backbone, metrics, probabilities, save_backbone

pytestmark = pytest.mark.filterwarnings("ignore")
FROZEN = {"voters.network.pretrained.backbone_lr": 0}


def fit(name, trials, folder="saved", steps=2, settings=None, **more):
    settings = {"training.steps": steps, **(settings or {})}
    return Decoder(f"braindecode:{name}", pretrained=folder, settings=settings).fit(trials, **more)


def voter_of(decoder):
    return decoder.model_.ensemble.members["network"]


def seen_by_the_model(decoder, trials):
    seen = []
    hook = voter_of(decoder).backbone.model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    decoder.predict(trials)
    hook.remove()
    return torch.cat(seen).numpy()


def edit_settings(folder, **changes):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "shape"), [("CBraMod", (11, 600)), ("Labram", (11, 600)), ("BIOT", (18, 600)), ("EEGPT", (11, 768))]
)
def test_the_weights_arrive_and_the_saved_model_stands_alone(name, shape, easy):
    saved = safetensors.torch.load_file(save_backbone(name) / "model.safetensors")
    with pytest.warns(EegdlWarning, match=r"100.0% of braindecode:\w+'s weights come from saved.*public data set"):
        decoder = fit(name, easy[:20], settings=FROZEN)
    for key, weight in voter_of(decoder).backbone.model.named_parameters():
        assert torch.equal(weight, saved[key][:, :4] if key == "temporal_embedding" else saved[key]), key
    assert seen_by_the_model(decoder, easy[20:24]).shape[1:] == shape

    decoder.save("model.eegdl")
    shutil.rmtree("saved")
    np.testing.assert_allclose(eegdl.load("model.eegdl").predict_proba(easy[20:]), decoder.predict_proba(easy[20:]))


def test_the_backbone_gets_the_band_and_scale_that_it_was_trained_on(easy):
    times = np.arange(easy.data.shape[2]) / easy.sfreq
    volts = 30e-6 * np.sin(2 * np.pi * 3 * times) + 20e-6 * np.sin(2 * np.pi * 45 * times)
    volts += np.random.default_rng(0).normal(0, 5e-7, len(times))  # or it would repeat itself, as a dead signal does
    probe = replace(easy[:1], data=np.tile(volts, (1, len(easy.channels), 1)).astype(np.float32))
    with pytest.warns(EegdlWarning, match="slow waves, which carry eye movements"):
        decoder = fit("CBraMod", easy[:20], save_backbone("CBraMod"), settings=FROZEN)
    amplitudes = np.abs(np.fft.rfft(seen_by_the_model(decoder, probe)[0, 0, 200:400])) / 100  # of one second at 200 Hz
    np.testing.assert_allclose(amplitudes[[3, 45]], [0.3, 0.2], rtol=0.05)  # in units of 100 µV


def test_biot_gets_bipolar_pairs_scaled_by_their_95th_percentile(easy):
    decoder = fit("BIOT", easy[:20], save_backbone("BIOT"), settings=FROZEN)
    seen = seen_by_the_model(decoder, easy[20:22])
    row = voter_of(decoder).backbone.rows.index("C3-P3")
    np.testing.assert_allclose(np.quantile(np.abs(seen[:, row]), 0.95, axis=-1), 1, rtol=0.02)
    assert montage_matrix(["C3-P3", "Cz"], ["P3", "Cz", "C3"]).tolist() == [[-1, 0, 1], [0, 1, 0]]


@given(st.lists(st.sampled_from(["F3", "F4", "FC1", "C5", "CP2", "P3", "Pz"]), unique=True))
def test_a_voltage_that_all_electrodes_share_stays_in_each_row_and_leaves_each_pair(further):
    matrix = montage_matrix(["FCz", "C4", "F3-C3", "C4-P4"], ["C3", "Cz", "C4", *further])
    np.testing.assert_allclose(matrix.sum(1), [1, 1, 0, 0], atol=1e-6)


def test_any_other_model_gets_the_rate_and_montage_of_its_files(easy):
    save_backbone("EEGNet", n_chans=3, chs_info=channel_info(["C4", "C1", "C3"]), sfreq=100)
    with pytest.warns(EegdlWarning) as caught:
        decoder = fit("EEGNet", easy[:20], settings=FROZEN)
    told = " ".join(str(warning.message) for warning in caught)
    assert "C1 are interpolated" in told and "Nothing states what saved was trained on in band" in told
    assert seen_by_the_model(decoder, easy[:2]).shape[1:] == (3, 300)
    assert voter_of(decoder).backbone.mix[0].argmax() == easy.channels.index("C4")


def test_labram_leaves_out_an_electrode_that_it_does_not_know(easy):
    trials = replace(easy[:20], channels=("Mine", *easy.channels[1:]))
    with pytest.warns(EegdlWarning, match="It has no place for Mine"):
        decoder = fit("Labram", trials, save_backbone("Labram"), settings=FROZEN)
    assert seen_by_the_model(decoder, trials[:2]).shape[1] == 10


def test_a_frozen_backbone_sees_each_trial_once(easy, monkeypatch):
    save_backbone("CBraMod")
    forward, sizes = Backbone.forward, []
    monkeypatch.setattr(Backbone, "forward", lambda self, x: sizes.append(len(x)) or forward(self, x))
    fit("CBraMod", easy[:20], steps=30, settings=FROZEN)
    assert sum(size for size in sizes if size > 2) == 20  # two made-up trials check each new backbone


def test_fine_tuning_moves_the_backbone_at_a_lower_rate(easy):
    saved = safetensors.torch.load_file(save_backbone("CBraMod") / "model.safetensors")["proj_out.0.weight"]

    def moved(share):
        decoder = fit("CBraMod", easy[:20], steps=3, settings={"voters.network.pretrained.backbone_lr": share})
        return float((voter_of(decoder).backbone.model.proj_out[0].weight - saved).abs().mean())

    assert moved(0.1) == pytest.approx(10 * moved(0.01), rel=0.1) and moved(0.1) > 0


def test_pretrained_weights_help_with_few_trials():
    others = simulate(160, seed=5)

    x = torch.from_numpy(resample(others.data, others.sfreq, 100)).float()
    x, targets = x / x.std(), torch.from_numpy(others.targets)
    torch.manual_seed(0)
    shape = {"n_chans": 11, "chs_info": channel_info(others.channels), "sfreq": 100, "n_times": 300, "n_outputs": 2}
    network = backbone("EEGNet", **shape)
    network.save_pretrained("untrained")
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(120):
        batch = torch.randperm(len(x))[:32]
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x[batch]), targets[batch]).backward()
        optimizer.step()
    network.save_pretrained("trained")

    mine = simulate(110, seed=6)
    scores = {name: fit("EEGNet", mine[:10], name, 40, FROZEN).score(mine[10:]) for name in ("trained", "untrained")}
    assert scores["trained"] > scores["untrained"] + 0.1


def test_the_run_repeats_and_goes_on_only_with_the_same_weights(cli, runs):
    save_backbone("CBraMod")
    flags = ["--model", "braindecode:CBraMod", "--pretrained", "saved", "--set", "training.steps=2"]
    cli("train", runs[0], "--test", runs[1], *flags, "--set", "filterbank.bands=[[8,30]]", "--out", "first")
    config = load_config(file=Path("first/config.yaml"))
    assert config.filterbank.bands == [(8, 30)] and config.networks["network"].rate == 200
    cli("train", "--config", "first/config.yaml", "--out", "again")
    assert np.array_equal(probabilities("first/predictions.csv"), probabilities("again/predictions.csv"))

    cli("evaluate", runs[0], "--folds", 2, "--model", "csp-lda", *flags, "--out", "compared")
    assert set(metrics("compared")["models"]) == {"csp-lda", "braindecode:CBraMod"}
    cli("evaluate", "--resume", "--pretrained", "saved", "--out", "compared")
    assert Path.cwd().name not in eegdl.load("again").model_.config.model_dump_json()
    save_backbone("CBraMod")
    assert "pretrained.digest" in cli("evaluate", "--resume", "--out", "compared", code=2).err


def test_it_exports_and_is_fine_tuned_again_without_its_folder(easy):
    first = fit("CBraMod", easy[:20], save_backbone("CBraMod"))
    shutil.rmtree("saved")
    assert eegdl.export(first, "model.onnx").path.exists()
    second = Decoder(settings={"training.steps": 2}).fit(easy[20:40], init=first)
    assert second.model_.config.networks["network"].pretrained == first.model_.config.networks["network"].pretrained
    assert not np.allclose(second.predict_proba(easy[40:]), first.predict_proba(easy[40:]))


def test_a_name_is_fetched_from_hugging_face(easy, monkeypatch):
    folder, asked = save_backbone("CBraMod"), []

    def download(repository, file):
        asked.append((repository, file))
        return folder / file

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    fit("CBraMod", easy[:20], "lab/cbramod", settings=FROZEN)
    assert set(asked) == {("lab/cbramod", "config.json"), ("lab/cbramod", "model.safetensors")}


@pytest.mark.parametrize("name", ["planted.Layer", "os.system", "torch.nn.functional.torch", "torch.hub.load"])
def test_no_other_code_is_imported_for_a_config_or_a_model_file(name, easy, monkeypatch):
    Path("planted.py").write_text("from torch.nn import GELU as Layer")
    monkeypatch.syspath_prepend(".")
    model = fit("CBraMod", easy[:20], save_backbone("CBraMod"), settings=FROZEN).model_
    edit_settings("saved", activation=name)
    with pytest.raises(EegdlError, match="Only layers of torch.nn and braindecode"):
        fit("CBraMod", easy[:20])
    model.config.networks["network"].pretrained.settings["activation"] = name
    save_model(model, Path("edited.eegdl"))
    with pytest.raises(EegdlError, match="Only layers of torch.nn and braindecode"):
        eegdl.load("edited.eegdl")
    assert "planted" not in sys.modules


def test_what_cannot_work_is_refused(easy):
    save_backbone("BIOT")
    with pytest.raises(EegdlError, match="Only 0% of braindecode:CBraMod's weights are in saved"):
        fit("CBraMod", easy[:20])
    with pytest.raises(EegdlError, match="needs the model that the weights belong to"):
        Decoder(pretrained="saved").fit(easy)
    with pytest.raises(EegdlError, match="cannot take standardise"):
        fit("BIOT", easy[:20], settings={"voters.network.standardise": True})
    with pytest.raises(EegdlError, match="neither a folder nor a repository"):
        fit("BIOT", easy[:20], "./absent")
    Path("saved/model.safetensors").unlink()
    with pytest.raises(EegdlError, match="opens no pickled weights"):
        fit("BIOT", easy[:20])


def test_init_keeps_the_signal_and_training_unless_they_are_given(cli, runs):
    flags = ["--model", "braindecode:CBraMod", "--pretrained", save_backbone("CBraMod"), "--set", "training.steps=2"]
    cli("train", runs[0], *flags, "--set", "voters.network.pretrained.backbone_lr=0", "--out", "first")
    cli("train", runs[1], "--init", "first", "--set", "training.steps=2", "--set", "training.augment=0.5", "--out", "b")
    cli("train", "--resume", "--out", "b")
    config = load_config(file=Path("b/config.yaml"))
    assert (config.align.mode, config.training.finetune_lr, config.training.augment) == ("none", 0.001, 0.5)

    frozen = ["--set", "voters.network.pretrained.backbone_lr=0"]
    cli("evaluate", runs[0], "--folds", 2, "--model", "csp-lda", *flags, *frozen, "--out", "compared")
    save_backbone("CBraMod", sfreq=250)
    assert "a model of 250 Hz" in cli("train", "--config", "first/config.yaml", code=2).err
    Path("space.yaml").write_text("voters.network.pretrained.source: [saved, other]")
    assert "cannot be tuned" in cli("tune", runs[0], *flags, "--space", "space.yaml", code=2).err


def test_weights_that_the_file_lacks_learn_as_fast_as_the_head(easy):
    voter = voter_of(fit("EEGNet", easy[:20], save_backbone("EEGNet")))
    fast, slow = trained_weights(voter)
    spatial = next(voter.backbone.model.conv_spatial.parameters())
    assert any(weight is spatial for weight in fast["params"]) and slow["lr_share"] == 0.1
    with pytest.warns(EegdlWarning, match="they stay random"):
        fit("EEGNet", easy[:20], settings=FROZEN)


def test_arrays_in_microvolts_are_refused(easy):
    with pytest.raises(EegdlError, match="Give arrays in volts"):
        fit("CBraMod", replace(easy[:20], data=1e6 * easy.data[:20]), save_backbone("CBraMod"))


def test_only_two_electrodes_make_a_bipolar_pair():
    assert montage_matrix(["EEG C3-REF", "EEG-C4"], ["C4", "C3"]).tolist() == [[0, 1], [1, 0]]
    assert montage_matrix(["FP1-F7", "F7-T7"], ["F7-T7", "Fp1-F7"]).tolist() == [[0, 1], [1, 0]]


def test_tensors_under_their_authors_names_arrive(easy):
    model = braindecode_class("CodeBrain")(n_outputs=2, n_chans=4, n_times=800, sfreq=200, num_res_layers=1)
    model.save_pretrained("saved")
    saved = safetensors.torch.load_file("saved/model.safetensors")
    renamed = {"module." + key.replace(".sgconv.", ".S41."): tensor.clone() for key, tensor in saved.items()}
    safetensors.torch.save_file(renamed, "saved/authors.safetensors")
    Path("saved/authors.safetensors").replace("saved/model.safetensors")
    weights = dict(voter_of(fit("CodeBrain", easy[:8], settings=FROZEN)).backbone.model.named_parameters())
    convolutions = [key for key in weights if ".sgconv." in key]
    assert convolutions and all(torch.equal(weights[key], saved[key]) for key in convolutions)


def test_an_interpolated_variant_gets_the_montage_that_its_weights_belong_to(easy):
    variant = import_braindecode("models.util").interpolated_models_dict["InterpolatedBIOT"]
    inputs = channel_info(["C3", "Cz", "C4", "Pz"])
    variant(chs_info=inputs, n_outputs=2, n_times=800, sfreq=200, **SMALL_BACKBONES["BIOT"]).save_pretrained("saved")
    with pytest.warns(EegdlWarning, match="100.0% of"):
        decoder = fit("InterpolatedBIOT", easy[:8], settings=FROZEN)
    assert seen_by_the_model(decoder, easy[20:24]).shape[1] == 18
