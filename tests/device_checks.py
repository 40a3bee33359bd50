"""The whole pipeline on a second device. `test_device.py` runs these apart, as the stand-in changes torch."""

import copy
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import eegdl
from eegdl import Decoder, EegdlError
from eegdl.config.catalog import load_config
from eegdl.config.training import Training
from eegdl.data.splits import make_splits
from eegdl.decoder.fitting import Fit, fit_model, fit_models
from eegdl.layers import FilterBank, FormulaPooling, RegularisedCSP, TangentSpace
from eegdl.training.batches import Batches
from eegdl.training.recipe import Recipe, augment
from eegdl.training.trainer import Trainer
from eegdl.training.workspace import Workspace
from eegdl.voters.training_set import TrainingSet
from tests import standin
from tests.builders import metrics, probabilities, save_backbone, with_origin

THERE = {"training.device": "standin"}


def test_a_default_fit_and_its_predictions_stay_on_the_device(real):
    class Waits(lightning.Callback):
        def on_train_batch_start(self, *_):
            self.before = fitting.waits

        def on_train_batch_end(self, *_):
            steps.append(fitting.waits - self.before)

    folder, steps = real / "physionet" / "S007", []
    train, test = eegdl.read(folder / "*R0[48].edf"), eegdl.read(folder / "S007R12.edf")
    with standin.counting() as fitting:
        decoder = Decoder(settings=THERE).fit(train, callbacks=[Waits()])
    assert fitting.share >= 0.97 and len(steps) == 30 and not any(steps)
    decoder.save("m.eegdl")
    for align in ("none", "online", "session"):
        with standin.counting() as predicting:
            found = eegdl.load("m.eegdl", device="standin").predict_proba(test, align=align)
        assert predicting.share >= 0.9
        np.testing.assert_allclose(found, eegdl.load("m.eegdl").predict_proba(test, align=align), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("default", {"training.pretrain_steps": 2, "training.validation": 0.2, "training.class_weights": "balanced"}),
        ("tangent-space", {"select.channels": 4, "select.generations": 1}),
        ("an-svm", {}),
        ("end-to-end", {"training.pretrain_steps": 2}),
    ],
)
def test_other_models_learn_there_what_they_learn_here(easy, name, settings):
    pool = with_origin(eegdl.simulate(20, depth=0.7, seed=5), subject="5")
    here, there = (
        Decoder(name, settings={"training.steps": 2} | settings | device)
        .fit(easy[:40], pool=pool)
        .predict_proba(easy[60:])
        for device in ({}, THERE)
    )
    np.testing.assert_allclose(there, here, atol=0.05)


def test_data_beyond_the_devices_memory_go_through_in_chunks(easy, monkeypatch):
    config = load_config(settings=THERE | {"training.batch_size": 16, "training.epochs": 1})
    whole = fit_model(config, easy).predict_proba(easy[60:])
    monkeypatch.setattr("eegdl.training.devices.free_memory", lambda _: 1 << 20)
    with standin.counting() as ledger:
        np.testing.assert_allclose(fit_model(config, easy).predict_proba(easy[60:]), whole, atol=1e-3)
    assert ledger.most_trials < 80


def test_gradients_reach_the_band_edges_through_the_csp_solve_and_formula_pooling(easy):
    def gradient(device):
        bank = copy.deepcopy(start).to(device)
        bands, targets = bank(torch.tensor(1e5 * easy.data[:16]).to(device)), torch.tensor(easy.targets[:16]).to(device)
        rows = RegularisedCSP(2, 2)(bands, targets) @ bands
        energy = FormulaPooling(5).to(device)(rows).square().mean((-1, -2)).log()
        (energy * (2 * targets[:, None, None] - 1)).abs().mean().backward()
        return bank.shift.grad.cpu()

    start = FilterBank([(8, 13), (16, 26)], 125, stride=2, learnable=True)
    assert gradient("cpu").abs().min() > 1e-4
    torch.testing.assert_close(gradient("standin"), gradient("cpu"), rtol=1e-2, atol=1e-4)


def test_five_folds_launch_at_most_twice_the_operations_of_one_fit(easy):
    config, splits = load_config(settings=THERE | {"training.steps": 40}), make_splits(easy[:45], "kfold")
    with standin.counting() as one:
        fit_model(config, easy[splits[0].train])
    with standin.counting() as five:
        fit_models([Fit.alone(config, easy[split.train]) for split in splits])
    assert five.launches <= 2 * one.launches


def test_the_commands_take_the_device(cli, runs):
    cli("train", runs[0], "--test", runs[1], "--set", "training.steps=2", "--device", "standin", "--out", "run")
    cli("predict", "run", runs[1], "--device", "standin:0", "--out", "p.csv")
    np.testing.assert_allclose(probabilities("p.csv"), probabilities("run/predictions.csv"), atol=1e-5)
    assert cli(
        "stream", "run", "--replay", runs[1], "--speed", 0, "--step", 30, "--publish", "", "--device", "standin"
    ).out
    assert not metrics("run")["warnings"] and Path("run/report.html").exists()
    assert "finds 1" in cli("predict", "run", runs[1], "--device", "standin:1", code=2).err
    with pytest.raises(EegdlError, match="knows no device"):
        eegdl.load("run", device="abacus")
    assert "standin" in cli("check-device", "--device", "standin", "--trials", 20, "--steps", 1).out


def test_check_device_fine_tunes_a_pretrained_model_there(cli):
    model = ["--model", "braindecode:CBraMod", "--pretrained", save_backbone("CBraMod")]
    shown = cli("check-device", "--device", "standin", "--trials", 20, "--steps", 1, *model).out
    assert "Fitting braindecode:CBraMod on 20 trials" in shown


def test_a_fit_seeds_its_own_device_alone_and_puts_its_generator_back(easy, monkeypatch):
    states = ["the caller's"]
    seeds_of_other_devices = []
    monkeypatch.setattr(torch.standin, "manual_seed_all", states.append)
    monkeypatch.setattr(torch.standin, "get_rng_state", lambda device: states[-1], raising=False)
    monkeypatch.setattr(torch.standin, "set_rng_state", lambda state, device: states.append(state), raising=False)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds_of_other_devices.append)
    fit_model(load_config("log-power", settings=THERE | {"training.steps": 1}), easy[:20])
    assert isinstance(states[1], int)
    assert states[-1] == "the caller's"
    assert not seeds_of_other_devices


def test_braindecodes_augmentations_need_no_float64_there(easy):
    mixup = {"name": "Mixup", "alpha": 0.5}
    settings = Training(augmentations=["FTSurrogate", "SmoothTimeMask", "FrequencyShift", mixup])
    recipe = Recipe(settings, easy.classes, torch.ones(2), easy.channels, easy.sfreq)
    x = torch.tensor(1e5 * easy.data[:8, None])
    targets = torch.tensor(easy.targets[:8])
    here = augment(recipe.augmentations(0), x, targets)
    there = augment(recipe.augmentations(0), x.to("standin"), targets.to("standin"))
    assert {tensor.device.type for tensor in tree_leaves(there)} == {"standin"}
    torch.testing.assert_close(tree_map(torch.Tensor.cpu, there), here, check_dtype=False)


class Transposing(torch.nn.Module):
    """Gives a transposed tensor to a batch norm and to an LSTM, which note whether it arrives contiguous."""

    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(6)
        self.lstm = torch.nn.LSTM(4, 2, batch_first=True)
        self.lstm.forward = lambda input: input  # the stand-in has no kernel for it
        self.arrived_contiguous = []
        for layer in (self.norm, self.lstm):
            layer.register_forward_hook(self.note, with_kwargs=True)

    def note(self, layer, arguments, keywords, output):
        self.arrived_contiguous.append([*arguments, *keywords.values()][0].is_contiguous())

    def forward(self, x):
        rows = self.norm(x.mT).contiguous()
        return self.lstm(input=rows.mT)[:, :1, :2]


def train_there(network):
    settings = Training(device="standin", epochs=1)
    targets = torch.arange(8) % 2
    batches = Batches(torch.randn(8, 4, 6), targets, torch.zeros_like(targets), settings, seed=0)
    Trainer(Recipe(settings, ("a", "b"), torch.ones(2), (), 1.0), Workspace()).fit(network, batches)


def test_batch_norm_and_lstm_train_on_contiguous_input():
    network = Transposing()
    train_there(network)
    assert network.arrived_contiguous and all(network.arrived_contiguous)
    assert not network.norm._forward_pre_hooks


def test_batches_from_the_host_are_awaited(monkeypatch):
    monkeypatch.setattr("eegdl.training.devices.free_memory", lambda _: 0)
    with standin.counting() as ledger:
        train_there(Transposing())
    assert ledger.unawaited_copies == 0


def test_chunks_leave_room_for_what_is_made_of_them(monkeypatch):
    def largest_chunk(function):
        sizes = []
        data.each(lambda x: sizes.append(len(x)) or function(x))
        return max(sizes)

    monkeypatch.setattr("eegdl.training.devices.free_memory", lambda _: 32 << 20)
    labels = torch.zeros(100)
    data = TrainingSet.of(torch.randn(100, 1, 4, 100), labels, labels, labels, torch.device("standin"))
    assert largest_chunk(torch.square) == 100
    assert 16 < largest_chunk(TangentSpace(1, 4, lags=8).to("standin")) < 50
